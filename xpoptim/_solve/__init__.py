"""How a batch is run: in tiles of arrays or in kernels, with its observers and its result."""
