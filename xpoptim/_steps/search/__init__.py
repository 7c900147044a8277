"""Finding a start for the fits that were given none, and that failed from the usual one."""
