"""Benchmarks, long validations and the manual's pictures. See tools/bench, tools/validate and tools/figures."""
