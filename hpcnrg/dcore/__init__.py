"""hpcnrg as the impurity solver of DCore (docs/dcore.md)."""
