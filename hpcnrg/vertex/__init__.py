"""Self-energy and vertex estimators."""
