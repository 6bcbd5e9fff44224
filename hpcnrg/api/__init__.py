"""The Python interface. Only the names in `hpcnrg.__all__` are public."""
