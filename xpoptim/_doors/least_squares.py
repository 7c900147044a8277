"""`least_squares`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Unpack

from .._problem.options import CommonOptions, Options
from .._problem.parameters import Parameters
from .._problem.problem import Problem
from .._problem.terms.squares import LossName, Residuals, check_loss
from .._results.result import Result
from ._door import door
from ._spellings import LEAST_SQUARES


@door(Result, LEAST_SQUARES)
def least_squares(
    residual: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    shapes: Mapping[str, Any] | None = None,
    bounds: Any = None,
    fixed: Mapping[str, Any] | None = None,
    prior: Mapping[str, Any] | None = None,
    constraints: Any = (),
    shared: str | Sequence[str] | None = None,
    shared_axis: int | tuple[int, ...] | None = None,
    absolute_sigma: bool = False,
    loss: LossName = "linear",
    f_scale: float | Literal["auto"] = 1.0,
    intervals: float | None = None,
    keep_fun: bool = True,
    keep_jac: bool | None = None,
    diff_step: Any = None,
    jac_sparsity: Any = None,
    **common: Unpack[CommonOptions],
) -> Problem:
    """Minimise a sum of squares, or a batch of them, by Levenberg-Marquardt.

    Parameters
    ----------
    residual
        For one problem, `residual(x, *args)` maps (n,) to (points,). For a batch,
        `residual(x, *batch_args, *args)` maps (k, n) to (k, points). Complex residuals count as
        two each.
    x0, args, shapes, fixed
        As for `minimize`.
    jac
        As for `minimize`, but a Jacobian: (points, n), or (k, points, n).
    bounds
        `Bounds(lb, ub)`, `(lb, ub)`, or a dict of (low, high) by name.
    prior, constraints, shared, shared_axis
        As for `curve_fit`.
    absolute_sigma
        The residuals are divided by their standard deviations already, so `cov` is not scaled.
    loss, f_scale
        A robust loss, and the size of residual at which it sets in, as in SciPy. With "auto",
        each problem's comes from the spread of its residuals, for 95% efficiency on normal noise.
    intervals
        A level, such as 0.95. The result's `intervals` are then found by profile likelihood, which
        takes several solves for each parameter. It cannot go with a robust loss.
    keep_fun, keep_jac
        Keep the residuals, and their Jacobian, in the result. By default the Jacobian is kept for
        one problem and not for a batch.
    diff_step
        The relative step of the first differences. The last are fitted to the function.
    jac_sparsity
        A dense or sparse matrix, (points, n), that is zero where the Jacobian always is. Columns
        that share no row are then differenced in one call. It is tested first, by calls that `nfev`
        does not count, and a wrong one is ignored with a warning. With this or a sparse `jac`, the
        Jacobian of more than 256 variables stays sparse, and beyond 500 `cov` is `None`.
    **common
        See `CommonOptions`. SciPy's keywords are accepted too.

    Returns
    -------
    Result
        `fun` is the residuals, `cost` half the sum of their squares, and `grad` its gradient.
        `cov` and `stderr` take the data's variance from the residuals, unless `absolute_sigma`.
        A parameter that the data cannot determine has an infinite error.

    Examples
    --------
    >>> import numpy as np, xpoptim as xo
    >>> t = np.arange(4.0)
    >>> y = np.array([[1.0, 3.0, 5.0, 7.0], [2.0, 1.0, 0.0, -1.0]])
    >>> line = lambda p, y: p[:, :1] + p[:, 1:] * t - y
    >>> xo.least_squares(line, [0.0, 0.0], batch_args=(y,)).x.round(6)
    array([[ 1.,  2.],
           [ 2., -1.]])
    """
    options = Options.of("least_squares", common, intervals)
    check_loss(loss, f_scale, intervals)
    is_named = shared is not None or prior is not None
    parameters = Parameters.of_function(x0, bounds, fixed, shapes, is_named=is_named)
    term = Residuals(
        function=residual,
        jac=jac,
        args=args,
        constraints=constraints,
        loss=loss,
        f_scale=f_scale,
        absolute_sigma=absolute_sigma,
        keep_fun=keep_fun,
        keep_jac=keep_jac,
        diff_step=diff_step,
        jac_sparsity=jac_sparsity,
    )
    return Problem(parameters.with_prior(prior).shared(shared, shared_axis), term, options)
