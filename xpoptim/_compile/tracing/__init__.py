"""From a function that a user wrote for NumPy to a graph, or to the reason why there is none."""
