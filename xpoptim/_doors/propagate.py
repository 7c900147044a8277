"""`propagate`: the standard error of a function of a fit's parameters."""

import inspect
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array, Backend, EpsPower, choose_backend, is_lazy, to_backend
from .._batch.rows import Rows
from .._calls.calling import probe
from .._calls.function import Function, Output
from .._objectives.fitting.square_roots import root_of
from .._problem.layout import of_entries
from .._problem.options import Options
from .._problem.setup import make_batch
from .._results.datasets import as_result
from .._results.result import Result
from .._solve.derived_quantities import compiled_or_called, traced_slopes

# A central difference over this share of a standard error misses a part in a million of an f that
# bends within one.
_SHARE = 1e-3
# If a parameter's floats are a share q of its error apart, a step of about q^(1/3) errors balances
# rounding against bending. Few functions bend within one error, so the step is a few times that.
_BALANCE = 4.0
_LEAST_ROUNDINGS = 100.0  # in a step, so that rounding it costs under 1%
_PROBE = EpsPower(0.5, 100.0)  # of an undetermined parameter: far above rounding, to show its use
# A smooth slope is steady to far less than 1% over a move that is longer by this odd factor. Any
# other is taken over half an error, which spans many steps of a function that is of any use.
_LONGER, _STEADY, _WIDE = 3.7, 0.01, 0.5

_Evaluate = Callable[[Array], Array]


def propagate(f: Callable[..., Any], fit: Any, batch_args: Any = ()) -> tuple[Array, Array]:
    """Return a function of a fit's parameters, with its standard error to first order.

    Parameters
    ----------
    f
        `f(*parameters)`, written as a model is: a derived quantity, or the model on a grid for a
        confidence band. If its arguments are all named as parameters are, it gets those, and else
        all of them in order. It is called for many fits at once if that gives the same values.
    fit
        Any result that has `cov`, or a Dataset of one.
    batch_args
        Data for each fit, led by the batch's axes, which follow the parameters.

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
    if not isinstance(fit := as_result(fit), Result) or fit.cov is None:
        raise TypeError("fit must be a result that has a cov: of a fit, or of covariance=True")
    data = Options.of("propagate", {"batch_args": batch_args}).batch_args
    f = _by_name(f, list(fit.params), len(data))
    if fit._shapes is not None:
        like = fit.x._meta if is_lazy(fit.x) else fit.x
        f = partial(of_entries(partial(_without_data, f), fit._shapes, like), None)
    if is_lazy(fit.x):
        return _lazily(f, fit, data)
    value, error = _propagate(f, fit.x, fit.cov, fit._root, fit.success, *data)
    shape = tuple(fit.x.shape[:-1])
    if not data and math.prod(shape) > 1 and tuple(value.shape) == shape * 2:
        warnings.warn(
            f"f returned shape {shape} for one fit, which is the batch's. If it holds a number for "
            "each fit, pass those in batch_args.",
            RuntimeWarning,
            stacklevel=2,
        )
    return value, error


def _by_name(f: Callable[..., Any], names: list[str], extra: int) -> Callable[..., Any]:
    """Give `f` the parameters that it names, if its arguments before the `extra` are all theirs."""
    try:
        arguments = inspect.signature(f).parameters.values()
    except (TypeError, ValueError):
        return f
    if any(a.kind is a.VAR_POSITIONAL for a in arguments):
        return f
    positional = (a for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD))
    taken = [a.name for a in positional if a.default is a.empty or a.name in names]
    taken = taken[: max(len(taken) - extra, 0)]
    if not taken or taken == names or not set(taken) <= set(names):
        return f
    return partial(_picking, f, tuple(map(names.index, taken)), len(names))


def _picking(f: Callable[..., Any], places: tuple[int, ...], count: int, *arguments: Any) -> Any:
    return f(*[arguments[place] for place in places], *arguments[count:])


def _without_data(f: Callable[..., Any], _: None, *arguments: Any) -> Any:
    return f(*arguments)


def _propagate(
    f: Callable[..., Any], x: Array, cov: Array, root: Array, success: Array, *data: Any
) -> tuple[Array, Array]:
    """Return the value and the error of `f`, from the arrays of a fit or of one chunk of it."""
    xp = choose_backend({"x": x})
    shape, n = tuple(x.shape[:-1]), x.shape[-1]
    with xp.on_device(), np.errstate(all="ignore"):
        batch = make_batch(xp, x, (), Options(batch_args=data, batch_shape=shape))
        x, cov = xp.reshape(xp.convert(x), (-1, n)), xp.reshape(xp.convert(cov), (-1, n, n))
        good = xp.reshape(xp.convert(success), (-1,))
        # A failed fit's parameters may be outside f's domain, so a good fit stands in.
        index = xp.arange(0, batch.size)
        if xp.none_marked(good):
            x = xp.full(x.shape, 1.0)
        else:
            index = xp.where(good, index, xp.nonzero(good)[0][:1])
            x = xp.take(x, index, axis=0)
        rows = Rows(replace(batch, call_rows=batch.size + 2 * n), index)
        core, evaluate = compiled_or_called(f, rows, x, _way_of_calling)
        values, cov = evaluate(x), xp.where(good[:, None, None], cov, 0.0)
        errors = _errors(xp, x, cov, root, partial(_slopes, f, rows, evaluate, x, values))
        value, error = (
            xp.reshape(xp.where(good[:, None], array, math.nan), (*shape, *core))
            for array in (values, errors)
        )
        return xp.unwrap(value), xp.unwrap(error)


def _errors(
    xp: Backend, x: Array, cov: Array, packed: Array, slopes: Callable[..., list[Array]]
) -> Array:
    """Return sqrt(g' cov g) as the length of g' root, in which no large terms cancel.

    Each column of the root is a move of one standard error, along which `f` has one slope.
    """
    n, known = x.shape[1], xp.isfinite(xp.diagonal(cov))
    root = root_of(xp, cov, packed)
    moves = [root[..., j] for j in range(n)]
    grains = xp.ratio(xp.eps * xp.abs(x), xp.abs(xp.diagonal(root)))
    balanced = xp.clamp(_BALANCE * xp.largest(grains) ** (1 / 3), _SHARE + 0 * grains[:, 0], 1.0)
    shares = [xp.maximum(balanced, _LEAST_ROUNDINGS * grains[:, j]) for j in range(n)]
    probes = xp.where(known, 0.0, _PROBE(xp) * xp.where(x == 0, 1.0, xp.abs(x)))
    for j in range(0 if xp.none_marked(~known) else n):
        moves.append(xp.where(xp.arange(0, n) == j, probes, 0.0))
        shares.append(1 + 0 * balanced)
    along = slopes(moves, shares, not xp.none_marked(balanced > _SHARE))
    error = xp.norm(xp.stack(along[:n], axis=-1))
    for change in along[n:]:
        error = xp.where(change != 0, math.inf, error)
    return error


def _slopes(
    f: Callable[..., Any],
    rows: Rows,
    evaluate: _Evaluate,
    x: Array,
    values: Array,
    moves: list[Array],
    shares: list[Array],
    is_coarse: bool,
) -> list[Array]:
    """Return the slope along each move. It is traced if rounding would cost differences digits."""
    xp, data = rows.xp, [rows.of(array) for array in rows.batch.data]
    exact = traced_slopes(xp, f, x, data, values, moves) if is_coarse else None
    slopes = exact or [math.nan * values] * len(moves)
    for j, slope in enumerate(slopes):
        if not xp.none_marked(~xp.isfinite(slope)):
            differenced = _over_stairs(
                xp, partial(_differenced, xp, evaluate, x, values, moves[j]), shares[j]
            )
            slopes[j] = xp.where(xp.isfinite(slope), slope, differenced)
    return slopes


def _over_stairs(xp: Backend, slope_over: _Evaluate, share: Array) -> Array:
    """Return the slope over a short move; or over a long one, where `f` is seen to go in steps."""
    slope, is_short = slope_over(share), (_LONGER * share < _WIDE)[:, None]
    if xp.none_marked(is_short):
        return slope
    gap = xp.abs(slope_over(_LONGER * share) - slope)
    if xp.none_marked(is_stair := is_short & (gap >= _STEADY * xp.abs(slope))):
        return slope
    wide = slope_over(0 * share + _WIDE)
    return xp.where(is_stair & xp.isfinite(wide), wide, slope)


def _differenced(
    xp: Backend, evaluate: _Evaluate, x: Array, centre: Array, move: Array, share: Array
) -> Array:
    """Return the slope along a move, by a central difference over a share of it."""
    step = share[:, None] * move
    ahead, behind = evaluate(x + step) - centre, centre - evaluate(x - step)
    # On a bound, f may have a value on one side only.
    change = xp.where(xp.isnan(ahead), behind, (ahead + behind) / 2)
    change = xp.where(xp.isnan(behind), ahead, change)
    return xp.where(xp.any(move != 0, axis=-1)[:, None], change / share[:, None], 0.0)


def _way_of_calling(
    f: Callable[..., Any], rows: Rows, x: Array
) -> tuple[tuple[int, ...], _Evaluate]:
    """Return the shape of one fit's value, and `f` as a map from (k, n) to (k, values)."""
    xp, batch, (k, n) = rows.xp, rows.batch, x.shape

    def of_parameters(x: Array, *data: Array) -> Array:
        if x.ndim == 1:
            return to_backend(xp, "the value of f", f(*(xp.unwrap(x[j]) for j in range(n)), *data))
        given = [*(x[:, j] for j in range(n)), *data]
        columns = (xp.reshape(a, (-1, *[1] * len(core))) if a.ndim == 1 else a for a in given)
        return xp.broadcast_to(to_backend(xp, "the value of f", f(*columns)), (x.shape[0], *core))

    first = [x, *(rows.of(values) for values in batch.data)]
    first = [xp.unwrap(a[0, ...] if k else xp.full(a.shape[1:], 1, a.dtype)) for a in first]
    core: tuple[int, ...] = tuple(of_parameters(*first).shape)
    if not k:
        return core, lambda x: xp.zeros((0, math.prod(core)))
    function = Function("f", of_parameters, batch, [Output("value", core)], may_be_for_one=True)
    # The rows with each parameter's extremes show a sum or a maximum over the batch.
    places = xp.concat([xp.argmin(x, axis=0), xp.argmax(x, axis=0)] * (1 + (n == 1)))
    extremes = rows.subset(places), xp.take(x, places, axis=0)
    in_rows = k > 1 and probe(function, *extremes, entrywise=True)[0].takes_rows
    call = function.together if in_rows else function.each
    return core, lambda x: xp.reshape(call(rows, x)[0], (k, math.prod(core)))


def _lazily(f: Callable[..., Any], fit: Result, data: tuple[Any, ...]) -> tuple[Array, Array]:
    """Propagate the errors of a Dask result, a chunk at a time."""
    import dask.array as da

    lead = fit.x.ndim - 1
    arrays = [fit.x, fit.cov, fit._root, fit.success, *map(da.asarray, data)]
    arrays[2] = da.zeros_like(fit.x) if fit._root is None else fit._root  # which fits no cov
    none = [np.empty((0, *array.shape[lead:]), array.dtype) for array in arrays]
    core = _propagate(f, *none)[0].shape[1:]
    sizes = {f"core{i}": size for i, size in enumerate(core)}
    inputs = [",".join(f"own{i}_{j}" for j in range(a.ndim - lead)) for i, a in enumerate(arrays)]
    value, error = da.apply_gufunc(
        partial(_propagate, f),
        "({1})->({0}),({0})".format(",".join(sizes), "),(".join(inputs)),
        *arrays,
        output_dtypes=(fit.x.dtype,) * 2,
        output_sizes=sizes,
        allow_rechunk=True,
    )
    return value, error
