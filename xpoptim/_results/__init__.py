"""What the solvers return, and the names of the entries of x."""
