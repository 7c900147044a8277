"""`root`."""

from collections.abc import Callable, Mapping
from typing import Any, Unpack

from .._problem.options import CommonOptions, Options
from .._problem.parameters import Parameters
from .._problem.problem import Problem
from .._problem.setup import shape_of
from .._problem.terms.roots import Equations
from .._results.roots import RootResult
from ._door import door
from ._more_spellings import ROOT


@door(RootResult, ROOT)
def root(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    bounds: Any = None,
    shapes: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    **common: Unpack[CommonOptions],
) -> Problem:
    """Solve a system of equations, `fun(x) = 0`, or a batch of independent ones.

    Parameters
    ----------
    fun
        For one problem, `fun(x, *args)` maps (n,) to a residual for each variable that is not
        fixed. For a batch, `fun(x, *batch_args, *args)` may also map (k, n) to (k, n).
    x0, args, shapes, fixed
        As for `minimize`.
    jac
        As for `minimize`, but a Jacobian, with a row for each equation.
    bounds
        `Bounds(lb, ub)`, a dict of pairs (low, high) by name, a list with a pair for each variable,
        or a tuple (lb, ub) of two numbers, lists or arrays.
    **common
        See `CommonOptions`. By default a root is found to rounding. `xtol` allows a relative error
        in x, and `gtol` a largest residual. SciPy's `method`, `tol` and `options` are accepted.

    Returns
    -------
    RootResult
        `fun` is the residuals, and `jac` their Jacobian. A success is a root, whatever the units
        of each equation. A minimum of the residuals that is not one has the status NO_ROOT.

    Examples
    --------
    >>> import numpy as np, xpoptim as xo
    >>> def crossing(x, radius):  # of a circle and a line
    ...     return [x[0] ** 2 + x[1] ** 2 - radius**2, x[1] - 3]
    >>> result = xo.root(crossing, [1.0, 1.0], batch_args=(np.array([5.0, 2.0]),))
    >>> result.x[0].round(12), result.message
    (array([4., 3.]), '2 problems: 1 CONVERGED, 1 NO_ROOT')
    """
    options = Options.of("root", common)
    parameters = Parameters.of_function(x0, bounds, fixed, shapes, as_pairs=_are_pairs(bounds))
    held = int(parameters.layout.marks("fixed", fixed).sum()) if fixed else 0
    return Problem(
        parameters,
        Equations(function=fun, jac=jac, args=args, held=held, is_entrywise=False),
        options,
    )


def _are_pairs(bounds: Any) -> bool:
    """Tell `minimize`'s form of bounds from that of `least_squares`, as SciPy's `root` has neither.

    Two entries of two numbers could be either: they are pairs unless written ([lows], [highs]).
    """
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        return True
    if any(shape_of(side) != (2,) for side in bounds):
        return False
    return isinstance(bounds, list) or all(isinstance(side, tuple) for side in bounds)
