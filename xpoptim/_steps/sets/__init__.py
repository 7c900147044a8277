"""Sets of curves that share parameters."""
