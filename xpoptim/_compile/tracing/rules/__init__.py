"""What each library's functions do to symbols. Importing this fills the registry."""

from . import numpy_shapes, numpy_sums, ufuncs  # noqa: F401
