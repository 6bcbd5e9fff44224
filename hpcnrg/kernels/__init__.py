"""The heavy loops of the sweeps, on a CPU or a GPU."""
