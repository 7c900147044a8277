"""From the option `method` to a method, and the run of the one that needs no derivative."""

from typing import Any

from .._arrays import EpsPower
from .._calls.derivatives import Differentiable
from .._engine.state import Run
from .._objectives.values import ValuesObjective
from ..methods._base import Method
from ..methods._names import METHODS
from ..methods._nelder_mead import NelderMead
from .constraints import as_list
from .options import Options, default_maxiter, suggestion
from .runs import Formulation, make_run

# Above this size a round of `bfgs` costs more than its fewer evaluations save; the measurement is
# in docs/methods.md.
_LARGEST_DENSE = 100
# Beyond this size the subproblems of `sqp` cost more than its fewer evaluations usually save; the
# measurement is in docs/constraints.md.
_LARGEST_SQP = 60
# The methods that run under other names, which are mostly SciPy's.
_MEANT = {
    "powell": "nelder-mead",
    **dict.fromkeys(("l-bfgs-b", "l-bfgs", "tnc"), "lbfgs"),
    **dict.fromkeys(("slsqp", "trust-constr", "cobyla", "cobyqa"), "sqp"),
    **dict.fromkeys(("newton-cg", "dogleg", "trust-ncg", "trust-krylov", "trust-exact"), "newton"),
}
# Values that have all their digits tell points apart to sqrt(eps). This stops a little short of
# that, where a simplex still moves by the function and not by its rounding.
_XTOL_BY_VALUES = EpsPower(0.4)


def resolve_method(
    method: str | Method | None, n: int, constraints: Any = (), constraint_method: str | None = None
) -> Method:
    """Return the method that a name means, or the default for n variables."""
    chosen = None if method is None else _named(method)
    if isinstance(chosen, NelderMead) and as_list(constraints):
        chosen = None  # a simplex cannot follow a constraint, and SciPy would ignore it
    if chosen is not None:
        return chosen
    if as_list(constraints) and constraint_method is None and n <= _LARGEST_SQP:
        return METHODS["sqp"]
    return METHODS["bfgs" if n <= _LARGEST_DENSE else "lbfgs"]


def _named(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(
            "method must be a name from METHODS or an object from xpoptim.methods, such as "
            f"methods.BFGS(), but got {method!r:.60}"
        )
    name = _MEANT.get(method.lower(), method.lower())
    if name not in METHODS:
        raise ValueError(
            f"unknown method {method!r}.{suggestion(name, [*METHODS, *_MEANT])} The methods are: "
            f"{', '.join(METHODS)}"
        )
    return METHODS[name]


def run_by_values(function: Differentiable, method: NelderMead, options: Options) -> Run:
    """Return the run of a simplex, which has no use for `gtol` and takes many short steps."""
    n, xtol, maxiter = function.batch.n, options.xtol, options.maxiter
    options = options.unlimited()._replace(
        maxfev=options.maxfev,
        xtol=_XTOL_BY_VALUES(function.batch.xp) if xtol is None else xtol,
        # Empirical: the steps to a corner grow as n^2, and seldom come to half of this.
        maxiter=min(default_maxiter(n) + 200 * n * (n + 4), 2**30) if maxiter is None else maxiter,
    )
    return make_run(Formulation(ValuesObjective(function)), method, options)
