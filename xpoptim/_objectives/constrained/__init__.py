"""Constraints, and the objectives that turn them into a sequence of unconstrained problems."""
