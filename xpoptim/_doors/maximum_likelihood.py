"""`maximum_likelihood`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Unpack

from .._problem.options import CommonOptions, Options
from .._problem.parameters import Parameters
from .._problem.problem import Problem
from .._problem.terms.density import LogDensity, named_data
from .._results.result import FitResult
from ..methods._base import check_choice
from ._door import door


@door(FitResult)
def maximum_likelihood(
    logpdf: Callable[..., Any],
    data: Any,
    p0: Any = None,
    *,
    axis: int | tuple[int, ...] = -1,
    nan_policy: Literal["propagate", "omit", "raise"] = "propagate",
    jac: Any = None,
    shapes: Mapping[str, Any] | None = None,
    bounds: Any = None,
    fixed: Mapping[str, Any] | None = None,
    prior: Mapping[str, Any] | None = None,
    constraints: Any = (),
    shared: str | Sequence[str] | None = None,
    shared_axis: int | tuple[int, ...] | None = None,
    intervals: float | None = None,
    **common: Unpack[CommonOptions],
) -> Problem:
    """Fit a distribution to one sample, or to every sample of an array.

    Parameters
    ----------
    logpdf
        `logpdf(data, *parameters, *batch_args)` gives the log-density of each point, and is called
        as the model of `curve_fit` is. It may give their sum, unless points are dropped. Where it
        is not finite, the step is shortened.
    data
        (..., points); or a tuple of arrays that broadcast together, such as times, marks of
        censoring and covariates, which reaches `logpdf` as a tuple. Masked points are dropped.
    p0
        As for `curve_fit`. A parameter that has no start begins at one, and where that fails,
        values that the sample suggests are tried.
    jac
        As for `curve_fit`: the derivative of each point's log-density, (points, n) or
        (k, points, n). It may be their sum, as the value may.
    axis, nan_policy, shapes, bounds, fixed, prior, constraints, shared, shared_axis, intervals
        As for `curve_fit`.
    **common
        See `CommonOptions`.

    Returns
    -------
    FitResult
        `cost` is the negative log-likelihood, with any priors' terms, and `cov` the inverse of its
        Hessian. A fit with an estimate at the edge of its range is UNBOUNDED, and that parameter's
        error is infinite.

    Examples
    --------
    >>> import numpy as np, xpoptim as xo
    >>> waiting = lambda time, rate: np.log(rate) - rate * time
    >>> fit = xo.maximum_likelihood(waiting, [[1.0, 2, 2, 3], [0.1, 0.2, 0.3, 0.4]])
    >>> fit.params["rate"].round(6), fit.errors["rate"].round(6)
    (array([0.5, 4. ]), array([0.25, 2.  ]))
    """
    options = Options.of("maximum_likelihood", common, intervals)
    check_choice("nan_policy", nan_policy, ("propagate", "omit", "raise", None))
    if not callable(logpdf):
        raise TypeError(f"logpdf must be callable, but got {logpdf!r:.60}")
    parameters = Parameters.of_model(logpdf, len(options.batch_args), p0, bounds, fixed, shapes)
    term = LogDensity(
        function=logpdf,
        jac=jac,
        data=named_data(data),
        axis=axis,
        nan_policy=nan_policy,
        constraints=constraints,
    )
    return Problem(parameters.with_prior(prior).shared(shared, shared_axis), term, options)
