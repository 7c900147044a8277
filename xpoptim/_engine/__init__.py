"""The one loop that every solver runs: rounds, stopping, tiles, and the result."""
