"""The only layer that knows which array library a solve runs on."""

from .backend import Array, Backend, Chooser
from .intake import choose_backend, has_mask, is_array, is_lazy, is_on_gpu, to_backend, to_host
from .precision import HALF_PRECISION, EpsPower
from .records import Divisible, leaves, map_arrays, rebuilt, sliced

__all__ = [
    "HALF_PRECISION",
    "Array",
    "Backend",
    "Chooser",
    "Divisible",
    "EpsPower",
    "choose_backend",
    "has_mask",
    "is_array",
    "is_lazy",
    "is_on_gpu",
    "leaves",
    "map_arrays",
    "rebuilt",
    "sliced",
    "to_backend",
    "to_host",
]
