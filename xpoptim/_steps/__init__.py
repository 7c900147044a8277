"""The one driver, and the steps by which it improves a solver's answers and finds their errors."""
