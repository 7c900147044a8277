"""From array code to machine code. Nothing here knows about optimisation."""
