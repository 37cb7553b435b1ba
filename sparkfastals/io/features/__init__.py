"""Side information: its table, what the cells say, and their encoding as numbers."""
