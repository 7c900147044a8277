"""The user's functions: rows of data, checked calls, derivatives, bounds and constraints."""
