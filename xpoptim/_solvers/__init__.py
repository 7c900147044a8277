"""What users call: each solver turns its arguments into an objective and runs the engine."""
