"""The user's function as a graph of whole arrays: its nodes, derivatives, loops and interpreter."""
