"""Symmetry groups, and operators as irreducible tensors."""
