"""Sets of problems that share parameters."""
