"""From PSFs to correlators, in the three formalisms."""
