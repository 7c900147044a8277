"""Finishing the problems whose functions have corners, walls, stairs or noise."""
