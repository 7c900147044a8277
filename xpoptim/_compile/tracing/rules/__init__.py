"""What each library's functions do to symbols. Importing this fills the registry."""

from . import (  # noqa: F401
    higher_order,
    indexing,
    interpolation,
    linear_algebra,
    numpy_shapes,
    numpy_sums,
    odes,
    pandas,
    signals,
    special,
    stats,
    ufuncs,
)
