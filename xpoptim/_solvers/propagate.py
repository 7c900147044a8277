"""`propagate`."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array, Backend, EpsPower, choose_backend, is_lazy, to_backend
from .._batch.rows import Rows
from .._calls.calling import probe
from .._calls.function import Function, Output
from .._execute.result import Result
from .._intake.setup import make_batch

# A central difference over this share of a standard error misses a part in a million of an f that
# bends within one. The step is never so short that rounding spoils it.
_SHARE, _SHORTEST = 1e-3, EpsPower(0.5, 100.0)

_Evaluate = Callable[[Array], Array]


def propagate(f: Callable[..., Any], fit: Result) -> tuple[Array, Array]:
    """A function of a fit's parameters, with its standard error to first order.

    Parameters
    ----------
    f
        `f(*parameters)`, written as a model is: a derived quantity, or the model on a grid for a
        confidence band. It is called for many fits at once if that gives the same values.
    fit
        From `curve_fit` or `least_squares`.

    Returns
    -------
    value, error
        Shaped as the batch's axes and then what `f` returns for one fit. The error is
        sqrt(g' cov g), with g the gradient of `f`. Both are NaN for a fit that failed, and the
        error is infinite if `f` depends on a parameter that the data do not determine.

    Examples
    --------
    >>> import numpy as np, xpoptim as xo
    >>> decay = lambda t, height, rate: height * np.exp(-rate * t)
    >>> fit = xo.curve_fit(decay, [0, 1, 2, 3], [8.1, 3.9, 2.0, 1.1])
    >>> half_life, error = xo.propagate(lambda height, rate: np.log(2) / rate, fit)
    >>> print(f"{half_life:.2f} +- {error:.2f}")
    0.99 +- 0.03
    """
    if not callable(f):
        raise TypeError(f"f must be callable, but got {f!r:.60}")
    if not isinstance(fit, Result) or fit.cov is None:
        raise TypeError("fit must be the result of curve_fit or least_squares, which has a cov")
    if is_lazy(fit.x):
        return _lazily(f, fit)
    value, error = _propagate(f, fit.x, fit.cov, fit.success)
    return value, error


def _propagate(f: Callable[..., Any], x: Array, cov: Array, success: Array) -> tuple[Array, Array]:
    xp = choose_backend({"x": x})
    shape, n = tuple(x.shape[:-1]), x.shape[-1]
    with xp.on_device(), np.errstate(all="ignore"):
        x, cov = xp.reshape(xp.convert(x), (-1, n)), xp.reshape(xp.convert(cov), (-1, n, n))
        good = xp.reshape(xp.convert(success), (-1,))
        # A failed fit's parameters may be outside f's domain, so a good fit's stand in.
        x = xp.where(good[:, None], x, _a_good_row(xp, x, good)[None, :])
        core, evaluate = _way_of_calling(xp, f, x, good)
        variance = _variance(xp, evaluate, x, cov)
        value, error = (
            xp.reshape(xp.where(good[:, None], array, math.nan), (*shape, *core))
            for array in (evaluate(x), xp.sqrt(xp.maximum(variance, 0.0)))
        )
        return xp.unwrap(value), xp.unwrap(error)


def _a_good_row(xp: Backend, x: Array, good: Array) -> Array:
    if xp.none_marked(good):
        return xp.full((x.shape[1],), 1.0)
    return xp.take(x, xp.nonzero(good)[0][:1], axis=0)[0, :]


def _variance(xp: Backend, evaluate: _Evaluate, x: Array, cov: Array) -> Array:
    n, spread = x.shape[1], xp.sqrt(xp.diagonal(cov))
    known = xp.isfinite(spread)
    steps = xp.maximum(xp.where(known, _SHARE * spread, 0.0), _SHORTEST(xp) * xp.abs(x))
    steps, centre, slopes = xp.where(steps > 0, steps, _SHORTEST(xp)), evaluate(x), []
    for j in range(n):
        move = xp.where(xp.arange(0, n) == j, steps, 0.0)
        step = steps[:, j : j + 1]
        ahead, behind = (evaluate(x + move) - centre) / step, (centre - evaluate(x - move)) / step
        # On a bound, f may have a value on one side only.
        slope = xp.where(xp.isnan(ahead), behind, (ahead + behind) / 2)
        slope = xp.where(xp.isnan(behind), ahead, slope)
        slopes.append(xp.where(spread[:, j : j + 1] == 0, 0.0, slope))
    gradient = xp.stack(slopes, axis=-1)
    finite = xp.where(known[:, :, None] & known[:, None, :], cov, 0.0)
    undetermined = xp.any((gradient != 0) & ~known[:, None, :], axis=-1)
    return xp.where(undetermined, math.inf, xp.sum((gradient @ finite) * gradient, axis=-1))


def _way_of_calling(
    xp: Backend, f: Callable[..., Any], x: Array, good: Array
) -> tuple[tuple[int, ...], _Evaluate]:
    """The shape of one fit's value, and `f` as a map from (k, n) to (k, values)."""
    k, n = x.shape

    def of_parameters(x: Array) -> Array:
        if x.ndim == 1:
            return to_backend(xp, "the value of f", f(*(xp.unwrap(x[j]) for j in range(n))))
        columns = (xp.reshape(x[:, j], (-1, *[1] * len(core))) for j in range(n))
        return xp.broadcast_to(to_backend(xp, "the value of f", f(*columns)), (x.shape[0], *core))

    core: tuple[int, ...] = tuple(of_parameters(_a_good_row(xp, x, good)).shape)
    if not k:
        return core, lambda x: xp.zeros((0, math.prod(core)))
    batch = replace(make_batch(xp, x, (), {}), call_rows=max(k, 2 * n))
    function = Function("f", of_parameters, batch, [Output("value", core)], may_be_for_one=True)
    # The rows with each parameter's extremes show a sum or a maximum over the batch.
    places = xp.concat([xp.argmin(x, axis=0), xp.argmax(x, axis=0)])
    extremes = Rows(batch, places), xp.take(x, places, axis=0)
    in_rows = k > 1 and probe(function, *extremes, entrywise=True)[0].takes_rows
    call, rows = function.together if in_rows else function.each, Rows(batch, xp.arange(0, k))
    return core, lambda x: xp.reshape(call(rows, x)[0], (k, math.prod(core)))


def _lazily(f: Callable[..., Any], fit: Result) -> tuple[Array, Array]:
    import dask.array as da

    none = np.empty((0, fit.x.shape[-1]), fit.x.dtype)
    core = _propagate(f, none, np.empty((0, *fit.cov.shape[-2:])), np.empty(0, bool))[0].shape[1:]
    sizes = {f"core{i}": size for i, size in enumerate(core)}
    value, error = da.apply_gufunc(
        partial(_propagate, f),
        "(n),(n,n),()->({0}),({0})".format(",".join(sizes)),
        *(fit.x, fit.cov, fit.success),
        output_dtypes=(fit.x.dtype,) * 2,
        output_sizes=sizes,
    )
    return value, error
