"""The global search: a population of local minima, which is bred and then moved by values."""
