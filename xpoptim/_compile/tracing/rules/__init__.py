"""What each library's functions do to symbols. Importing this fills the registry."""

from . import (  # noqa: F401
    building,
    distances,
    grids,
    higher_order,
    indexing,
    interpolation,
    linear_algebra,
    numpy_shapes,
    numpy_sums,
    odes,
    pandas,
    roots,
    rotations,
    signals,
    sorting,
    sparse,
    special,
    stats,
    ufuncs,
)
