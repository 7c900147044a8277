"""`curve_fit`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, Unpack

from .._problem.options import CommonOptions, Options
from .._problem.parameters import Parameters
from .._problem.problem import Problem
from .._problem.terms.curves import CurveSquares
from .._problem.terms.experiments import Experiments, one_for_each
from .._problem.terms.squares import LossName, check_loss
from .._results.result import FitResult
from ..methods._base import check_choice
from ._door import door
from ._spellings import CURVE_FIT


@door(FitResult, CURVE_FIT)
def curve_fit(
    model: Callable[..., Any] | Sequence[Callable[..., Any]],
    t: Any,
    y: Any,
    p0: Any = None,
    *,
    axis: int | tuple[int, ...] = -1,
    sigma: Any = None,
    sigma_t: Any = None,
    data_cov: Any = None,
    absolute_sigma: bool = False,
    nan_policy: Literal["propagate", "omit", "raise"] = "propagate",
    batch_t: bool = False,
    jac: Any = None,
    shapes: Mapping[str, Any] | None = None,
    bounds: Any = None,
    fixed: Mapping[str, Any] | None = None,
    prior: Mapping[str, Any] | None = None,
    constraints: Any = (),
    shared: str | Sequence[str] | None = None,
    shared_axis: int | tuple[int, ...] | None = None,
    loss: LossName | Literal["poisson"] = "linear",
    f_scale: float | Literal["auto"] = 1.0,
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
        it is called for one curve at a time, with a warning. A list of models fits several
        experiments together, in which a common name is a common parameter. Then `t` and `y` are
        lists, and so may be `sigma`, `sigma_t` and `data_cov`. Without `absolute_sigma`, each
        experiment has a noise level of its own.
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
        their covariance, (points, points). Or a function of the model's values, with which the
        weights are iterated to a fixed point.
    sigma_t
        The standard deviations of `t`, which broadcast to it; 0 means exact. The fit is then by
        orthogonal distance, for a model that treats each point alone.
    data_cov
        The covariance of a curve's points, in place of `sigma`: (points, points), or
        (..., points, points). Points that are dropped leave the covariance of the others.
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
    prior
        By name, `(mean, deviation)`, which broadcast as `p0` does, or a frozen distribution of
        `scipy.stats`. The fit is the posterior's mode, and each prior counts as a point. Unless
        the noise is known, the priors' terms of the cost are multiplied by `reduced_chi2`.
    constraints
        As for `minimize`, on `x`. The errors are those within the constraints that are active.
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
        `popt, pcov`, with NaN for a fit that failed. With `sigma_t`, `t_fitted` is the adjusted
        `t`. For several experiments `fun` is a list, and `reduced_chi2` has a last axis for them.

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
    extra, kind = len(options.batch_args), CurveSquares
    if callable(model):
        parameters = Parameters.of_model(model, extra, p0, bounds, fixed, shapes)
        if sigma is not None or sigma_t is not None or data_cov is not None:
            _check_noise(loss, sigma, sigma_t, data_cov)
    elif isinstance(model, list | tuple) and model and all(map(callable, model)):
        parameters, takes = Parameters.of_models(model, extra, p0, bounds, fixed, shapes)
        t, y, sigma, sigma_t, data_cov = _of_experiments(len(model), t, y, sigma, sigma_t, data_cov)
        for noise in zip(sigma, sigma_t, data_cov, strict=True):
            _check_noise(loss, *noise)
        _check_noise(
            None,
            None,
            *(next((a for a in given if a is not None), None) for given in (sigma_t, data_cov)),
        )
        if jac is True or callable(jac) or isinstance(jac, list | tuple):
            raise ValueError("jac cannot be given for several experiments, whose parameters differ")
        kind = partial(Experiments, models=tuple(model), takes=takes)  # type: ignore[assignment]
    else:
        raise TypeError(f"model must be callable, or a list of such, but got {model!r:.60}")
    term = kind(
        function=model,
        jac=jac,
        constraints=constraints,
        t=t,
        y=y,
        sigma=sigma,
        sigma_t=sigma_t,
        data_cov=data_cov,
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
    return Problem(parameters.with_prior(prior).shared(shared, shared_axis), term, options)


def _check_noise(loss: Any, sigma: Any, sigma_t: Any, data_cov: Any) -> None:
    """Refuse the descriptions of one curve's noise that contradict each other."""
    if loss == "poisson":
        for name, value in (("sigma", sigma), ("data_cov", data_cov)):
            if value is not None:
                raise ValueError(
                    f"loss='poisson' takes the errors from the counts, so {name} must be None"
                )
        if sigma_t is not None:
            raise ValueError(
                "sigma_t cannot go with loss='poisson', as its distances need normal noise"
            )
    if data_cov is not None and sigma is not None:
        raise ValueError("data_cov holds the variances too, so sigma must be None")
    if data_cov is not None and sigma_t is not None:
        raise ValueError(
            "sigma_t cannot go with data_cov, as a point's distance from the curve is its own only "
            "if the points are independent"
        )


def _of_experiments(count: int, t: Any, y: Any, *noise: Any) -> list[tuple[Any, ...]]:
    """Return the data and the descriptions of their noise, each with an entry an experiment."""
    names = ("t", "y", "sigma", "sigma_t", "data_cov")
    pairs = zip(names, (t, y, *noise), strict=True)
    return [one_for_each(name, given, count, is_needed=name == "y") for name, given in pairs]
