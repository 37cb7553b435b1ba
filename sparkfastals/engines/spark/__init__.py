"""The two Spark engines, RDD and Connect, and the shuffle that builds their blocks."""
