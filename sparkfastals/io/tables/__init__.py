"""Typed columns, matrices and wide tables."""
