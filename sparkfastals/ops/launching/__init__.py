"""Starting a cluster for one job, on this machine or on EMR."""
