"""Elementary functions, written once in the graph's own operations so that every target has them.

Each is right to a few units in the last place, and follows NumPy or SciPy at infinities, NaN and
zeros. Their polynomials are computed from the functions' definitions when first needed.
"""

# These make the records.
from . import arithmetic, bessel, exponential, faddeeva, special, transcendental, trigonometric  # noqa: F401
from .record import FUNCTIONS, Function

__all__ = ["FUNCTIONS", "Function"]
