"""NumPy's back end with parts of the engine compiled."""
