"""`curve_fit`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Unpack

from .._problem import curve_data
from .._problem.curve_problem import described
from .._problem.fits import LossName
from .._problem.options import CommonOptions
from .._problem.scipy_spellings import like_scipys_curve_fit
from .._problem.sharing import shared_names
from .._solve.result import FitResult
from .._steps.errors.intervals import checked_level
from .._steps.errors.of_fits import with_curves_intervals
from .._steps.repeats import Repeat
from .._steps.search import campaign as search
from .._steps.sets.campaign import fit_sets
from .._steps.solve import result_of


@like_scipys_curve_fit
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
) -> FitResult:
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
    is_chunk = type(p0) is search.Guessed
    p0, given = p0 if is_chunk else (p0, search.names_given(p0, fixed, common))
    repeat, numbers = None, {"y": y, "sigma": sigma, "p0": p0}
    is_plain = shared is None and shared_axis is None and jac is None and intervals is None
    if is_plain and keep_fun is True and batch_t is False and type(axis) is int and axis == -1:
        named = numbers.pop("p0") if fixed is not None or type(p0) is dict else None
        options = named, fixed, bounds, loss, f_scale, absolute_sigma, nan_policy, keep_jac
        repeat = Repeat.of(model, t, numbers, (*options, diff_step), common)
    if repeat is not None and (fields := repeat.run()) is not None:
        spoilt = None if nan_policy == "omit" else repeat.numbers["y"]
        if (
            given is None
            or given >= set(fields["names"])
            or search.are_good(fields, repeat.t, None if loss == "linear" else f_scale, spoilt)
        ):
            return FitResult(**fields)
    xp, fit = described(
        model,
        t,
        y,
        p0,
        axis=axis,
        sigma=sigma,
        absolute_sigma=absolute_sigma,
        nan_policy=nan_policy,
        batch_t=batch_t,
        jac=jac,
        bounds=bounds,
        fixed=fixed,
        loss=loss,
        f_scale=f_scale,
        keep_fun=keep_fun,
        keep_jac=keep_jac,
        diff_step=diff_step,
        **common,
    )
    in_sets, level = shared_names(shared, shared_axis, common), checked_level(intervals, fit.loss)
    with xp.on_device(), curve_data.explaining_times(t):
        if in_sets:
            (fields,) = fit_sets(xp, [fit], in_sets, shared_axis, given, level)
        else:
            fields = search.fit_with_search(xp, fit, given)
            fields = fields if level is None else with_curves_intervals(xp, fit, fields, level)
    if repeat is not None and nan_policy != "raise":
        repeat.remember(fields)
    return result_of(fields, FitResult)
