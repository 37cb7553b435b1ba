"""Choosing λ, judging a fit, and keeping its progress."""
