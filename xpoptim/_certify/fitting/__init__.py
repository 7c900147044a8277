"""The evidence for a fit, whose Jacobian already gives a model of the curvature."""
