"""The only layer that knows which array library a solve runs on."""

from .backend import Array, Backend, Chooser
from .intake import (
    TIMES,
    ComplexError,
    choose_backend,
    has_mask,
    host_backend,
    in_unit,
    is_array,
    is_lazy,
    is_on_gpu,
    record_on_host,
    to_backend,
    to_host,
    unit_of,
)
from .one_pass import one_pass
from .precision import HALF_PRECISION, EpsPower
from .records import Divisible, leaves, map_arrays, rebuilt, sliced

__all__ = [
    "HALF_PRECISION",
    "TIMES",
    "Array",
    "Backend",
    "Chooser",
    "ComplexError",
    "Divisible",
    "EpsPower",
    "choose_backend",
    "has_mask",
    "host_backend",
    "in_unit",
    "is_array",
    "is_lazy",
    "is_on_gpu",
    "leaves",
    "map_arrays",
    "one_pass",
    "rebuilt",
    "record_on_host",
    "sliced",
    "to_backend",
    "to_host",
    "unit_of",
]
