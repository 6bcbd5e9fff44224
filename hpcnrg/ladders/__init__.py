"""Bethe-Salpeter equations: the irreducible vertices, and the susceptibilities of a lattice."""
