"""`root`."""

from collections.abc import Callable, Mapping
from typing import Any, Unpack

from .._problem.options import CommonOptions, Options
from .._problem.parameters import Parameters
from .._problem.problem import Problem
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
        As for `minimize`: `Bounds(lb, ub)`, a pair (low, high) for each variable, or a dict of
        pairs. Two numbers are the limits of every variable.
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
    is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    as_pairs = not (is_pair and any(not hasattr(side, "__len__") for side in bounds))
    parameters = Parameters.of_function(x0, bounds, fixed, shapes, as_pairs=as_pairs)
    held = int(parameters.layout.marks("fixed", fixed).sum()) if fixed else 0
    return Problem(
        parameters,
        Equations(function=fun, jac=jac, args=args, held=held, is_entrywise=False),
        options,
    )
