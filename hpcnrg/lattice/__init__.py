"""Lattices, their local functions, and the self-consistency of dynamical mean-field theory."""
