"""Sparse recovery: the quick route, the ladder behind it, and batches."""
