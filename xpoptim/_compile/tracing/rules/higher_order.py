"""Functions that are given a function of the user's: `piecewise`, `vectorize` and `quad`."""

import math
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from ...arrays.complex_pairs import Pair
from ...arrays.graph import concatenate
from ...arrays.loops import for_each_entry
from ...arrays.quadrature import integral
from ...arrays.sorting import sorting_order
from ..joining import joined
from ..recording import Recording
from ..registry import CALLING, INSTANCES, RULES, implements
from ..symbol import Symbol, Unavailable, dtype_of, is_symbolic, lift, ndim_of
from . import numpy_sums  # noqa: F401, for its rules
from .numpy_shapes import as_symbol, astype

_of_scipy = partial(implements, library="scipy.integrate.")


def called(recording: Recording, function: Callable[[], Any]) -> Any:
    """Call a function with its branches joined. It is traced only once, so it may not write."""
    return joined(recording, function, may_write=False)


@implements("fromiter")
def _fromiter(recording: Recording, items: Any, dtype: Any, count: int = -1) -> Any:
    return astype(recording, list(items if count < 0 else islice(items, count)), dtype)


@implements("piecewise")
def _piecewise(
    recording: Recording, x: Any, condlist: Any, funclist: Any, *args: Any, **options: Any
) -> Any:
    x = as_symbol(recording, x)
    is_one = not isinstance(condlist, list | tuple) and ndim_of(condlist) <= x.ndim
    masks = [
        astype(recording, condition, bool) for condition in ([condlist] if is_one else condlist)
    ]
    if len(funclist) == len(masks) + 1:
        masks.append(~np.any(np.stack(masks), 0))
    if not x.shape:
        return _piecewise(
            recording, x[None], [condition[None] for condition in masks], funclist, *args, **options
        )[0]
    pieced = np.zeros_like(x)
    for mask, piece in zip(masks, funclist, strict=True):
        if not (mask.known and not np.any(mask)):
            pieced[mask] = piece(x[mask], *args, **options) if callable(piece) else piece
    return pieced


class _Vectorized:
    def __init__(
        self,
        recording: Recording,
        pyfunc: Any,
        otypes: Any = None,
        doc: Any = None,
        excluded: Any = None,
        cache: Any = False,
        signature: Any = None,
    ) -> None:
        """Take the arguments of `numpy.vectorize`."""
        if signature is not None or len(otypes or "d") > 1:
            raise recording.refuse("numpy.vectorize with a signature, or with several results,")
        self._recording, self._function, self._excluded = recording, pyfunc, excluded or ()
        self._dtype = np.dtype(otypes[0]) if otypes else None

    def __call__(self, *args: Any, **options: Any) -> Any:
        """Trace the function once, as the body of a loop over the broadcast arguments."""
        recording, given = self._recording, dict(enumerate(args)) | options
        arrays = {
            k: as_symbol(recording, v)
            for k, v in given.items()
            if k not in self._excluded and ndim_of(v)
        }
        shape, dtypes = np.broadcast_shapes(*(array.shape for array in arrays.values())), []
        wholes: list[float] = []  # for each path, whether it gives an integer
        recording.has_python_floats = True
        if any(array.dtype.kind == "c" for array in arrays.values()):
            raise recording.refuse("numpy.vectorize over complex numbers")

        def for_one(*nodes: Any) -> list[Any]:
            """Return whether one entry's result is an integer, and then its parts."""
            arguments = given | {
                k: Symbol(recording, node, arrays[k].dtype)
                for k, node in zip(arrays, nodes, strict=True)
            }

            def call() -> tuple[Any, float]:
                result = self._function(
                    *(arguments[i] for i in range(len(args))), **{k: arguments[k] for k in options}
                )
                if ndim_of(result):
                    raise recording.refuse("numpy.vectorize of a function that gives an array")
                wholes.append(float(dtype_of(result).kind in "iub"))
                return result, wholes[-1]

            result, is_whole = called(recording, call)
            dtypes.append(dtype_of(result))
            value = lift(recording, result, "c" if dtypes[0].kind == "c" else "f")
            return [
                lift(recording, is_whole),
                *([value.real, value.imag] if dtypes[0].kind == "c" else [value]),
            ]

        nodes = [lift(recording, array).broadcast_to(shape) for array in arrays.values()]
        is_whole, *parts = for_each_entry(for_one, *nodes) if nodes else for_one()
        results = (
            Symbol(recording, Pair(*parts), complex)
            if len(parts) > 1
            else Symbol(recording, parts[0], float)
        )
        if self._dtype is not None or len(parts) > 1:
            return astype(recording, results, self._dtype)
        # NumPy takes the type of all results from the first.
        if not any(wholes):
            return results
        return np.where(
            Symbol(recording, is_whole[(0,) * len(shape)], float) > 0, np.trunc(results), results
        )


implements("vectorize")(_Vectorized)
INSTANCES["numpy.vectorize"] = lambda recording, real, convert: _Vectorized(
    recording, convert(real.pyfunc), real.otypes, excluded=real.excluded, signature=real.signature
)


@_of_scipy("quad")
def _quad(
    recording: Recording,
    func: Any,
    a: Any,
    b: Any,
    args: Any = (),
    *,
    epsabs: Any = None,
    epsrel: Any = None,
    limit: Any = None,
    points: Any = None,
) -> Any:
    """Integrate by our own rule. `epsabs`, `epsrel` and `limit` change only SciPy's error."""
    args = args if isinstance(args, tuple) else (args,)
    recording.needs_double = recording.has_python_floats = True

    def integrand(x: Any) -> Any:
        return lift(
            recording, called(recording, lambda: func(Symbol(recording, x, float), *args)), "f"
        ).reshape(())

    # SciPy has a shorter rule for an infinite range, which it folds at zero if both ends are so.
    is_open = [not is_symbolic(end) and math.isinf(end) for end in (a, b)]
    low, high = (lift(recording, end, "f").reshape(()) for end in (a, b))
    count, may_be_infinite = 7 if any(is_open) else 10, any(is_open) or is_symbolic((a, b))
    over = partial(integral, integrand, count=count, may_be_infinite=may_be_infinite)
    points = [0.0] if all(is_open) else points
    if points is None or not len(points):
        total = over(low, high)
    else:
        graph: Any = recording.graph
        breaks = lift(recording, points, "f").reshape(-1)
        breaks = graph.maximum(breaks, graph.minimum(low, high))
        breaks = graph.minimum(breaks, graph.maximum(low, high))
        breaks = breaks.taken(sorting_order((low <= high).where(breaks, -breaks)))
        edges = concatenate([low[None], breaks, high[None]], 0)
        total = for_each_entry(lambda *ends: [over(*ends)], edges[:-1], edges[1:])[0].sum()
    return Symbol(recording, total, float), Unavailable(recording, "the error estimate of quad")


@_of_scipy("cumulative_trapezoid")
def _cumulative_trapezoid(
    recording: Recording, y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1, initial: Any = None
) -> Any:
    y = np.moveaxis(as_symbol(recording, y), axis, -1)
    if x is not None:
        x = as_symbol(recording, x)
        dx = np.diff(x if x.ndim == 1 else np.moveaxis(x, axis, -1))
    sums = np.cumsum(dx * (y[..., 1:] + y[..., :-1]) / 2, -1)
    if initial is not None:
        if is_symbolic(initial) or initial != 0:
            raise ValueError("`initial` must be `None` or `0`")
        sums = np.concatenate([np.zeros((*sums.shape[:-1], 1), sums.dtype), sums], -1)
    return np.moveaxis(sums, -1, axis)


_of_scipy("trapezoid")(RULES["numpy.trapezoid"])
CALLING.update(["numpy.fromiter", "numpy.piecewise", "numpy.vectorize", "scipy.integrate.quad"])
