"""Ladder dual fermions: a self-energy that depends on momentum, for one orbital (docs/dual_fermions.md)."""
