"""Tests that run on all ranks at once: mpiexec -n P python -m mpi4py -m pytest -x --with-mpi tests/mpi/FILE."""
