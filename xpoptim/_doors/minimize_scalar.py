"""`minimize_scalar`."""

import math
from collections.abc import Callable
from typing import Any, Unpack

from .._problem.options import CommonOptions, Options
from .._problem.problem import Problem
from .._problem.terms.entrywise import entrywise, named_points, one_variable
from .._problem.terms.roots import Valley
from .._results.roots import RootResult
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
    options, points = Options.of("minimize_scalar", common), {}
    if options.gtol is not None:
        raise ValueError("gtol limits a gradient, but minimize_scalar uses only values; use xtol")
    if bounds is not None:
        sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
        given = zip(named_points("bounds", sides, 2).items(), (-math.inf, math.inf), strict=True)
        points = {name: endless if end is None else end for (name, end), endless in given}
    if bracket is not None or bounds is None:
        points |= named_points("bracket", (0.0, 1.0) if bracket is None else bracket, 2, 3)
    term = Valley(function=entrywise("fun", fun), args=args, points=points)
    return Problem(one_variable("bracket", 0.0), term, options)
