"""Elementary functions, written once in the graph's own operations so that every target has them.

Each is right to a few units in the last place, and follows NumPy or SciPy at infinities, NaN and
zeros. Their polynomials are computed from the functions' definitions when first needed.
"""

from . import arithmetic, exponential, special, trigonometric  # noqa: F401, which make the records
from .record import FUNCTIONS, Function

__all__ = ["FUNCTIONS", "Function"]
