"""Lists that follow what is popular now: the counts, their blend with a fit, and its choice."""
