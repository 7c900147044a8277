"""`least_squares`."""

import math
from collections.abc import Callable
from typing import Any, Literal, TypeAlias, Unpack

from .._calls.derivatives import Differentiable
from .._calls.function import Length
from .._execute.result import Result
from .._execute.solve import solve
from .._objectives.fitting.losses import LOSSES, Loss
from .._objectives.fitting.residuals import ResidualObjective
from ..methods._base import check_choice
from ..methods._levenberg import LevenbergMarquardt
from .options import CommonOptions, check_names, make_execution, make_run, own_derivative, tolerance
from .setup import backend_for, make_batch

LossName: TypeAlias = Literal["linear", "soft_l1", "huber", "cauchy"]


def least_squares(
    residual: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    bounds: Any = None,
    loss: LossName = "linear",
    f_scale: float = 1.0,
    keep_jac: bool = False,
    **common: Unpack[CommonOptions],
) -> Result:
    """Minimise a sum of squares, or a batch of them, by Levenberg-Marquardt.

    Parameters
    ----------
    residual
        For one problem, `residual(x, *args)` maps (n,) to (points,). For a batch,
        `residual(x, *batch_args, *args)` maps (k, n) to (k, points).
    x0, args
        As for `minimize`.
    jac
        As for `minimize`, but a Jacobian: (points, n), or (k, points, n).
    bounds
        `Bounds(lb, ub)` or `(lb, ub)`.
    loss, f_scale
        A robust loss, and the size of residual at which it sets in, as in SciPy.
    keep_jac
        Keep the Jacobian at the solution in the result.
    **common
        See `CommonOptions`.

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
    robust = checked_loss(loss, f_scale)
    xp = backend_for(common, x0=x0)
    jac = own_derivative(xp, jac, common)
    with xp.on_device():
        batch = make_batch(xp, x0, args, common, bounds=bounds)
        function = Differentiable("residual", residual, jac, batch, Length("points"))
        objective = ResidualObjective(function, *robust, keep_jac=keep_jac)
        return solve(
            make_run(objective, LevenbergMarquardt(), common), make_execution(common), Result
        )


def checked_loss(loss: str, f_scale: float) -> tuple[Loss | None, float]:
    check_choice("loss", loss, tuple(LOSSES))
    if tolerance("f_scale", f_scale) in (None, 0, math.inf):
        raise ValueError(f"f_scale must be positive and finite, but got {f_scale!r}")
    return LOSSES[loss], float(f_scale)
