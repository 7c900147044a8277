"""`maximum_likelihood`."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, Unpack

from .._problem.curve_data import unmasked
from .._problem.likelihood import Likelihood, named_data
from .._problem.options import CommonOptions, check_names
from .._problem.parameters import arrays_in, signature_names
from .._problem.setup import backend_for, named_batch_args
from .._solve.result import FitResult
from .._steps.errors.intervals import checked_level
from .._steps.likelihoods.campaign import maximised
from .._steps.search.campaign import Guessed, names_given
from .._steps.solve import result_of
from ..methods._base import check_choice


def maximum_likelihood(
    logpdf: Callable[..., Any],
    data: Any,
    p0: Any = None,
    *,
    axis: int | tuple[int, ...] = -1,
    nan_policy: Literal["propagate", "omit", "raise"] = "propagate",
    bounds: Any = None,
    fixed: Mapping[str, Any] | None = None,
    intervals: float | None = None,
    **common: Unpack[CommonOptions],
) -> FitResult:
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
    axis, nan_policy, bounds, fixed, intervals
        As for `curve_fit`.
    **common
        See `CommonOptions`.

    Returns
    -------
    FitResult
        `cost` is the negative log-likelihood, and `cov` the inverse of its Hessian. A fit with an
        estimate at the edge of its range is UNBOUNDED, and that parameter's error is infinite.

    Examples
    --------
    >>> import numpy as np, xpoptim as xo
    >>> waiting = lambda time, rate: np.log(rate) - rate * time
    >>> fit = xo.maximum_likelihood(waiting, [[1.0, 2, 2, 3], [0.1, 0.2, 0.3, 0.4]])
    >>> fit.params["rate"].round(6), fit.errors["rate"].round(6)
    (array([0.5, 4. ]), array([0.25, 2.  ]))
    """
    check_names("maximum_likelihood", common)
    check_choice("nan_policy", nan_policy, ("propagate", "omit", "raise", None))
    if not callable(logpdf):
        raise TypeError(f"logpdf must be callable, but got {logpdf!r:.60}")
    p0, given = p0 if type(p0) is Guessed else (p0, names_given(p0, fixed, common))
    data, level = named_data(data), checked_level(intervals)
    plain = {name: unmasked(own)[0] if isinstance(own, list) else own for name, own in data.items()}
    xp = backend_for(common, p0=p0, **plain, **arrays_in("p0", p0))
    problem = Likelihood(
        model=logpdf,
        data=data,
        axis=axis,
        parameters=(signature_names(logpdf, len(named_batch_args(common))), p0, bounds, fixed),
        nan_policy=nan_policy,
        common=common,
    )
    with xp.on_device():
        return result_of(maximised(xp, problem, given, level), FitResult)
