"""What every floor above shares: ids, entries, locations, memory and threads."""
