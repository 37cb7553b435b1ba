"""What solvers are made of: the problem, the loop, and the passes over the entries."""
