"""The graph of one problem's scalar operations: building, checking, printing and ordering it."""
