"""The kinds of cost: a scalar, squares, curves, a log-density, or a sum over blocks."""
