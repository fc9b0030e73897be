"""Sparse least squares on tables, behind `tlambda.sklearn`."""
