"""Arrays of nodes, and the back end on which the engine's own code builds a graph."""
