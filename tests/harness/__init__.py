"""Running the command, chains, hosts and a SLURM for the tests."""
