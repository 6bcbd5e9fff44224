"""How large the errors of a run are, and which settings make them small enough."""
