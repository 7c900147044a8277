"""The user's functions: checked calls, and derivatives by differences."""
