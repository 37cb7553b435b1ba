"""Fitting again on a schedule, and publishing to a store."""
