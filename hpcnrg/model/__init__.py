"""Impurities: their Hamiltonians and local operators."""
