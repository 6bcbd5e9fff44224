"""The input file, parsed once into frozen, typed objects."""
