"""Using a model on Spark's executors, on classic and Connect sessions."""
