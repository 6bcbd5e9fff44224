"""Iterative diagonalization and the full density matrix."""
