"""Benchmarks. Run them from the root of a clone, one at a time."""
