"""Compiled loops over one CSR block. They allocate nothing: callers pass the arrays to fill."""
