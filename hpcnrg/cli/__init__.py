"""The hpcnrg command."""
