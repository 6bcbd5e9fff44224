"""DMFT: the self-consistency, its mixing, its start and its checkpoint. `driver.lattice` solves the impurities."""
