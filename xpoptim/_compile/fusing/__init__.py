"""NumPy's back end with parts of the engine compiled, which changes no bit of a result."""
