"""Post-processing: each table of the input becomes one group of result.h5."""
