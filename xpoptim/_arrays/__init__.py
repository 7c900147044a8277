"""The only layer that knows which array library a solve runs on."""

from .backend import Array, Backend, Chooser
from .intake import choose_backend, is_array, is_lazy, to_backend, to_host
from .records import Divisible, map_arrays

__all__ = [
    "Array",
    "Backend",
    "Chooser",
    "Divisible",
    "choose_backend",
    "is_array",
    "is_lazy",
    "map_arrays",
    "to_backend",
    "to_host",
]
