"""`root_scalar`."""

from collections.abc import Callable
from typing import Any, Unpack

from .._problem.options import CommonOptions, Options
from .._problem.problem import Problem
from .._problem.terms.entrywise import in_order, one_variable, points_of
from .._problem.terms.roots import Bracketed, Equations
from .._results.roots import RootResult
from ._door import door
from ._more_spellings import ROOT_SCALAR


@door(RootResult, ROOT_SCALAR)
def root_scalar(
    fun: Callable[..., Any],
    args: Any = (),
    *,
    bracket: Any = None,
    x0: Any = None,
    jac: Any = None,
    **common: Unpack[CommonOptions],
) -> Problem:
    """Find a root of a function of one variable, or of each of a batch.

    Parameters
    ----------
    fun
        `fun(x, *batch_args, *args)` acts on each entry of x. It may be written for numbers alone.
    args
        Passed to the function untouched.
    bracket
        Two ends, in either order, at which the signs differ. Each is a number, or an array with an
        entry for each problem. With these, a continuous function's root is always found.
    x0
        If there is no bracket, the start of Newton's method: a number, or an array.
    jac
        For that method, a function for the derivative, or `True` if `fun` returns it too. It is
        never needed. SciPy calls it `fprime`.
    **common
        See `CommonOptions`. By default the root is found to rounding. `xtol` allows an error in x,
        and `gtol` a value of `fun`. SciPy's other arguments are accepted.

    Returns
    -------
    RootResult
        `x`, which is also called `root`, and `fun` have the batch's shape. A pole, a jump, or a
        bracket with no change of sign has the status NO_ROOT.

    Examples
    --------
    >>> import numpy as np, xpoptim as xo
    >>> cubes = np.array([1.0, 8.0, 27.0])
    >>> xo.root_scalar(lambda x, c: x**3 - c, bracket=(0, 10), batch_args=(cubes,)).x.round(12)
    array([1., 2., 3.])
    """
    options = Options.of("root_scalar", common)
    if bracket is not None:
        if options.starts is not None:
            raise ValueError("starts cannot go with a bracket, whose ends are its only start")
        low, high, _ = in_order("bracket", points_of("bracket", bracket, 2))
        term = Bracketed(function=fun, jac=jac is True or None, args=args)
        return Problem(one_variable("bracket", low, low, high), term, options)
    if x0 is None:
        raise ValueError("root_scalar needs a bracket, (low, high), or a start, x0")
    return Problem(one_variable("x0", x0), Equations(function=fun, jac=jac, args=args), options)
