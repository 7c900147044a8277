"""Errors that take more than the solve: from a Hessian, and from profiles."""
