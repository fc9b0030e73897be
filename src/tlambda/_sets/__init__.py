"""Sets, each with its projection."""
