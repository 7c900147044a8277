"""Rolled code for work on matrices that is too large to unroll."""
