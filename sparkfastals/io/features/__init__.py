"""Feature tables: how they are read, joined by their ids, and sampled."""
