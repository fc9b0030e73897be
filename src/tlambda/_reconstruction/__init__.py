"""`reconstruct`: signals that are compressible, and not exactly sparse."""
