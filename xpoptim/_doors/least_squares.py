"""`least_squares`."""

from collections.abc import Callable, Mapping
from typing import Any, Unpack

from .._arrays import ComplexError
from .._batch.batch import Batch
from .._calls.derivatives import Differentiable, differentiable
from .._calls.function import Length
from .._objectives.fitting.complex_parts import InParts, rejoined
from .._objectives.fitting.fit import Fit
from .._objectives.fitting.residuals import ResidualObjective
from .._problem.fits import LossName, checked_loss, fit_run, relative_step
from .._problem.options import (
    CommonOptions,
    check_names,
    make_execution,
    own_derivative,
)
from .._problem.parameters import arrays_in, resolved, stacker_for
from .._problem.scipy_spellings import like_scipys_least_squares
from .._problem.setup import backend_for, make_batch
from .._problem.sparsity import with_sparsity
from .._solve.result import Result
from .._steps.errors.intervals import checked_level
from .._steps.errors.of_fits import with_residuals_intervals
from .._steps.precision import warn_if_blurred
from .._steps.solve import Fields, result_of, solved
from ..methods._dense import keeps_matrix


@like_scipys_least_squares
def least_squares(
    residual: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    bounds: Any = None,
    fixed: Mapping[str, Any] | None = None,
    loss: LossName = "linear",
    f_scale: float = 1.0,
    intervals: float | None = None,
    keep_fun: bool = True,
    keep_jac: bool | None = None,
    diff_step: Any = None,
    jac_sparsity: Any = None,
    **common: Unpack[CommonOptions],
) -> Result:
    """Minimise a sum of squares, or a batch of them, by Levenberg-Marquardt.

    Parameters
    ----------
    residual
        For one problem, `residual(x, *args)` maps (n,) to (points,). For a batch,
        `residual(x, *batch_args, *args)` maps (k, n) to (k, points). Complex residuals count as
        two each.
    x0, args
        As for `minimize`.
    jac
        As for `minimize`, but a Jacobian: (points, n), or (k, points, n).
    bounds
        `Bounds(lb, ub)`, `(lb, ub)`, or a dict of (low, high) by name: "p0", "p1" and so on.
    fixed
        A dict of values by name. A fixed parameter keeps its place in `x`.
    loss, f_scale
        A robust loss, and the size of residual at which it sets in, as in SciPy.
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
        does not count, and a wrong one is ignored with a warning.
    **common
        See `CommonOptions`. SciPy's keywords are accepted too.

    Returns
    -------
    Result
        `fun` is the residuals, `cost` half the sum of their squares, and `grad` its gradient.
        `cov` and `stderr` take the data's variance from the residuals. A parameter that the data
        cannot determine has an infinite error.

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
    check_names("least_squares", common)
    chosen = checked_loss(loss, f_scale)
    level = checked_level(intervals, chosen)
    xp = backend_for(common, x0=x0, **arrays_in("x0", x0))
    jac = own_derivative(xp, jac, common)
    with xp.on_device():
        if any(isinstance(option, Mapping) for option in (x0, bounds)) or fixed is not None:
            _, x0, bounds = resolved(stacker_for(xp), (), x0, bounds, fixed, "x0")
        batch = make_batch(xp, x0, args, common, bounds=bounds)
        fit = Fit(loss=chosen, keep_fun=keep_fun, keep_jac=keeps_matrix(keep_jac, batch))
        step, how = relative_step(batch, diff_step), make_execution(batch, common)

        def fitted(residual: Any, jac: Any) -> Fields:
            def function_of(own: Batch) -> Differentiable:
                return differentiable(
                    "residual", residual, jac, own, Length("points"), first_step=step
                )

            in_parts = isinstance(residual, InParts)
            function = with_sparsity(function_of(batch), jac_sparsity, how, in_parts=in_parts)
            run = fit_run(ResidualObjective(function, fit), common)
            fields = solved(run, how, Result)
            if level is None:
                return fields
            return with_residuals_intervals(function_of, fit, batch, common, fields, level)

        try:
            fields = fitted(residual, jac)
        except ComplexError:  # at the first call
            if isinstance(jac, str) and jac in ("cs", "autodiff"):
                raise
            parts = InParts(residual, (0, 1) if jac is True else (0,), batch.xp)
            fields = fitted(parts, InParts(jac, (1,), batch.xp) if callable(jac) else jac)
            axes = {"fun": -1, "jac": -2}
            fields |= {
                name: rejoined(xp, fields[name], axes[name]) for name in axes.keys() & fields.keys()
            }
        warn_if_blurred(xp, fields, common)
        return result_of(fields, Result)
