"""Partial spectral functions (PSFs) as histograms."""
