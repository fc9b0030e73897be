"""The step in Python."""
