"""The evidence that a point is a minimum: refined derivatives, probes, noise and thresholds."""
