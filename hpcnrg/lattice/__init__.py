"""Bands, and sums over their momenta."""
