"""Measurement operators, with the plans and factorisations that they own."""
