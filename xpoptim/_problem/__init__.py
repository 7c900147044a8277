"""From a solver's arguments to a problem: options, SciPy's spellings, parameters and curves."""
