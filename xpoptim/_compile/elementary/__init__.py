"""Elementary functions, written once in the graph's own operations so that every target has them.

Each is right to a few units in the last place, and follows NumPy or SciPy at infinities, NaN and
zeros. Their polynomials are computed from the functions' definitions when first needed.
"""

from collections.abc import Callable

from ..graph import Node
from . import exponential, special, trigonometric

FUNCTIONS: dict[str, Callable[..., Node]] = {
    name: getattr(module, name)
    for module, names in (
        (exponential, "exp exp2 expm1 log log2 log10 log1p power cbrt hypot logaddexp expit"),
        (exponential, "sinh cosh tanh arcsinh arccosh arctanh"),
        (trigonometric, "sin cos tan arcsin arccos arctan arctan2"),
        (special, "erf erfc gamma gammaln digamma"),
    )
    for name in names.split()
}
