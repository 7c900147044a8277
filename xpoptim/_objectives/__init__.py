"""What is minimised: a value and a gradient for rows, and the fields of a result."""
