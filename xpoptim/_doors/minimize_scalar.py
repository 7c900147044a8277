"""`minimize_scalar`."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, Unpack

import numpy as np

from .._problem.options import CommonOptions, Options
from .._problem.problem import Problem
from .._problem.terms.entrywise import in_order, one_variable, points_of
from .._problem.terms.roots import Valley
from .._results.roots import RootResult
from ..methods._line_minimum import GOLDEN
from ._door import door
from ._more_spellings import MINIMIZE_SCALAR


@door(RootResult, MINIMIZE_SCALAR)
def minimize_scalar(
    fun: Callable[..., Any],
    bracket: Any = None,
    bounds: Any = None,
    args: Any = (),
    **common: Unpack[CommonOptions],
) -> Problem:
    """Find a local minimum of a function of one variable, or of each of a batch.

    Only values are used, so the minimum may be at a corner, or beside infinities or NaN.

    Parameters
    ----------
    fun
        `fun(x, *batch_args, *args)` acts on each entry of x. It may be written for numbers alone.
    bracket
        Two points from which to go downhill, by default 0 and 1; or three, of which the middle
        one is the lowest. It is only a start. Each is a number, or has an entry for each problem.
    bounds
        Two limits, in either order, outside which the function is never called. Each is a number,
        an array, or `None`.
    args
        Passed to the function untouched.
    **common
        See `CommonOptions`. SciPy's `method`, `tol` and `options` are accepted.

    Returns
    -------
    RootResult
        `x` and `fun` have the batch's shape. A function that has shown only one value is STALLED.

    Examples
    --------
    >>> import numpy as np, xpoptim as xo
    >>> corners = np.array([1.0, 2.0, 7.0])
    >>> xo.minimize_scalar(lambda x, c: abs(x - c), bounds=(0, 5), batch_args=(corners,)).x.round(6)
    array([1., 2., 5.])
    """
    options = Options.of("minimize_scalar", common)
    if options.gtol is not None:
        raise ValueError("gtol limits a gradient, but minimize_scalar uses only values; use xtol")
    start, ends, firsts = 0.0, list[Any](), [1.0]
    if bounds is not None:
        sides = points_of("bounds", (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds, 2)
        pairs = zip(sides, (-math.inf, math.inf), strict=True)
        *ends, xp = in_order("bounds", [endless if end is None else end for end, endless in pairs])
        start, firsts = _inside(xp, *ends), []
    if bracket is not None:
        firsts = points_of("bracket", bracket, 2, 3)
        start = firsts.pop(len(firsts) - 2)  # the first of two, or the middle one
    term = Valley(function=fun, args=args, firsts=tuple(firsts))
    return Problem(one_variable("bracket", start, *ends), term, options)


def _inside(xp: Any, low: Any, high: Any) -> Any:
    """Return the golden section of the bounds, or a point well inside the only finite one."""
    with np.errstate(all="ignore"):
        start = xp.where(xp.isinf(low), high - 1 - abs(high), low + 1 + abs(low))
        start = xp.where(xp.isinf(low) & xp.isinf(high), 0.0, start)
        start = xp.where(xp.isfinite(high - low), low + GOLDEN * (high - low), start)
    return float(start) if isinstance(low, Real) else start
