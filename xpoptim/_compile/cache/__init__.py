"""Compiled code that is kept between solves."""
