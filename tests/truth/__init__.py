"""Physics that shares no code with hpcnrg: closed forms, exact diagonalization and perturbation theory."""
