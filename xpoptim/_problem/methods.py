"""From the option `method` to a method."""

from typing import Any

from ..methods._base import Method
from ..methods._names import METHODS
from .constraints import as_list
from .options import suggestion

# Above this size a round of `bfgs` costs more than its fewer evaluations save; the measurement is
# in docs/methods.md.
_LARGEST_DENSE = 100
# Beyond this size the subproblems of `sqp` cost more than its fewer evaluations usually save; the
# measurement is in docs/constraints.md.
_LARGEST_SQP = 60
_NEAREST = {
    **dict.fromkeys(
        ("nelder-mead", "powell"), "'bfgs', which needs no gradient from you but a smooth function"
    ),
    **dict.fromkeys(
        ("newton-cg", "dogleg", "trust-ncg", "trust-krylov", "trust-exact"), "'newton'"
    ),
    **dict.fromkeys(("trust-constr", "cobyla", "cobyqa"), "'sqp'"),
    "tnc": "'lbfgs'",
}


def resolve_method(
    method: str | Method | None, n: int, constraints: Any = (), constraint_method: str | None = None
) -> Method:
    """Return the method that a name means, or the default for n variables."""
    if method is None:
        if as_list(constraints) and constraint_method is None and n <= _LARGEST_SQP:
            return METHODS["sqp"]
        return METHODS["bfgs" if n <= _LARGEST_DENSE else "lbfgs"]
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(
            "method must be a name from METHODS or an object from xpoptim.methods, such as "
            f"methods.BFGS(), but got {method!r:.60}"
        )
    name = method.lower()
    name = {"l-bfgs-b": "lbfgs", "l-bfgs": "lbfgs", "slsqp": "sqp"}.get(name, name)
    if name in _NEAREST:
        raise ValueError(f"SciPy's method {method!r} is not here; the nearest is {_NEAREST[name]}")
    if name not in METHODS:
        raise ValueError(
            f"unknown method {method!r}.{suggestion(name, METHODS)} The methods are: "
            f"{', '.join(METHODS)}"
        )
    return METHODS[name]
