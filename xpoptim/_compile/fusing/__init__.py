"""NumPy's and CuPy's back ends, with parts of the engine compiled."""
