"""`curve_fit`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Unpack

from .._problem.options import CommonOptions, Options
from .._problem.parameters import Parameters
from .._problem.problem import Problem
from .._problem.terms.curves import CurveSquares
from .._problem.terms.squares import LossName, check_loss
from .._results.result import FitResult
from ..methods._base import check_choice
from ._door import door
from ._spellings import CURVE_FIT


@door(FitResult, CURVE_FIT)
def curve_fit(
    model: Callable[..., Any],
    t: Any,
    y: Any,
    p0: Any = None,
    *,
    axis: int | tuple[int, ...] = -1,
    sigma: Any = None,
    absolute_sigma: bool = False,
    nan_policy: Literal["propagate", "omit", "raise"] = "propagate",
    batch_t: bool = False,
    jac: Any = None,
    shapes: Mapping[str, Any] | None = None,
    bounds: Any = None,
    fixed: Mapping[str, Any] | None = None,
    shared: str | Sequence[str] | None = None,
    shared_axis: int | tuple[int, ...] | None = None,
    loss: LossName | Literal["poisson"] = "linear",
    f_scale: float = 1.0,
    intervals: float | None = None,
    keep_fun: bool = True,
    keep_jac: bool | None = None,
    diff_step: Any = None,
    **common: Unpack[CommonOptions],
) -> Problem:
    """Fit a model to one curve, or to every curve of an array.

    Parameters
    ----------
    model
        `model(t, *parameters, *batch_args)`, as written for SciPy. It is compiled if it can
        be; or else each parameter is a (k, 1) column, and the model returns (k, points); or else
        it is called for one curve at a time, with a warning.
    t
        The independent variable, in any form. All problems share it, unless `batch_t`, when it
        is an array led by the batch's axes.
    y
        The data, (..., points). Masked points of `y`, `t` or `sigma` are omitted. Of complex data
        both parts are fitted; a real `sigma` serves both, and a complex one gives each its own.
    p0
        The start: (n,), (..., n), or a dict by parameter name of values that broadcast to the
        batch. A parameter that has none starts at one, with n from the model's signature, and where
        that fits badly a start is searched for, which takes far longer than a fit.
    axis
        The axis of `y` that holds one curve, or a tuple of them for an image. The model returns
        that shape, and `fun` has those axes last.
    sigma
        The data's standard deviations, which broadcast to `y`. For one problem, it may also be
        their covariance, (points, points).
    absolute_sigma
        Take `sigma` as it is, rather than scaling it to the scatter of the residuals.
    nan_policy
        For NaN in the data: "propagate" gives that problem the status NONFINITE; "omit" drops
        the point from that problem and its degrees of freedom; "raise" raises.
    jac
        As for `minimize`; a function takes the model's arguments and returns (points, n), or
        (k, points, n).
    shapes
        The shapes of the parameters that are arrays, by name. Their values in `p0`, `bounds` and
        `fixed` broadcast to `(..., *shape)`, and `x` has their entries end to end.
    bounds, fixed
        As for `least_squares`, with the names of the model's parameters.
    shared
        The names of parameters that have one value for a whole set of curves. They start at the
        median of what `p0` gives. `cov` is then each curve's part of the joint covariance, and
        `status`, `dof`, `reduced_chi2`, `aic`, `bic` and the counts are the set's. A curve whose
        own fit fails is left out of its set, and has its own status.
    shared_axis
        The axis of the batch, or a tuple of them, along which a set lies; by default all.
    loss, f_scale
        As for `least_squares`; or "poisson", for the maximum likelihood of counts. Then `fun` is
        the signed deviance residuals, and `cov` the inverse of Fisher's information.
    intervals, keep_fun, keep_jac, diff_step
        As for `least_squares`.
    **common
        See `CommonOptions`. SciPy's keywords are accepted too.

    Returns
    -------
    Result
        As for `least_squares`, with `fun` = (model - y) / sigma. It also unpacks as
        `popt, pcov`, with NaN for a fit that failed.

    Examples
    --------
    >>> import numpy as np, xpoptim as xo
    >>> t = np.linspace(0, 2, 9)
    >>> decay = lambda t, height, rate: height * np.exp(-rate * t)
    >>> popt, pcov = xo.curve_fit(decay, t, [decay(t, 2, 0.5), decay(t, 3, 1.5)])
    >>> popt.round(6)
    array([[2. , 0.5],
           [3. , 1.5]])
    """
    options = Options.of("curve_fit", common, intervals)
    check_choice("nan_policy", nan_policy, ("propagate", "omit", "raise", None))
    check_loss(loss, f_scale, intervals, "poisson")
    if not callable(model):
        raise TypeError(f"model must be callable, but got {model!r:.60}")
    term = CurveSquares(
        function=model,
        jac=jac,
        t=t,
        y=y,
        sigma=sigma,
        axis=axis,
        batch_t=batch_t,
        nan_policy=nan_policy,
        loss=loss,
        f_scale=f_scale,
        absolute_sigma=absolute_sigma,
        keep_fun=keep_fun,
        keep_jac=keep_jac,
        diff_step=diff_step,
    )
    if term.is_poisson and sigma is not None:
        raise ValueError("loss='poisson' takes the errors from the counts, so sigma must be None")
    parameters = Parameters.of_model(model, len(options.batch_args), p0, bounds, fixed, shapes)
    return Problem(parameters.shared(shared, shared_axis), term, options)
