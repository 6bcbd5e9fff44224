"""Spectral functions, susceptibilities and x-ray spectra."""
