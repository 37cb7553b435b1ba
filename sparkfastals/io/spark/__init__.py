"""Reading and writing on Spark's executors."""
