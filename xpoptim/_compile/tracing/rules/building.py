"""Functions that build a matrix out of smaller arrays."""

from functools import partial, reduce
from itertools import accumulate
from operator import matmul, mul
from typing import Any

import numpy as np

from ..recording import Recording
from ..registry import CALLING, implements
from ..symbol import Symbol, is_symbolic, ndim_of, unwrapped, wrapped
from .numpy_shapes import as_symbol, concatenate, pad, stack

_of_scipy = partial(implements, library="scipy.linalg.")


@implements("kron")
def _kron(recording: Recording, a: Any, b: Any) -> Any:
    """Multiply with the axes of the two in turn, and then join each pair of axes."""
    a, b = as_symbol(recording, a), as_symbol(recording, b)
    ndim = max(a.ndim, b.ndim)
    left, right = ((1,) * (ndim - side.ndim) + side.shape for side in (a, b))
    a = a.reshape([length for n in left for length in (n, 1)])
    b = b.reshape([length for n in right for length in (1, n)])
    return np.copy((a * b).reshape(list(map(mul, left, right))))


@implements("block")
def _block(recording: Recording, arrays: Any) -> Any:
    def depth(item: Any) -> int:
        return 1 + depth(item[0]) if isinstance(item, list) else 0

    def most_axes(item: Any) -> int:
        return max(map(most_axes, item)) if isinstance(item, list) else ndim_of(item)

    ndim = max(depth(arrays), most_axes(arrays))

    def joined(item: Any) -> Any:
        if isinstance(item, list):
            return concatenate(recording, map(joined, item), -depth(item))
        item = as_symbol(recording, item)
        return item[(None,) * (ndim - item.ndim)]

    return joined(arrays)


@_of_scipy("block_diag")
def _block_diag(recording: Recording, *blocks: Any) -> Any:
    parts = [np.atleast_2d(as_symbol(recording, block)) for block in blocks]
    if any(part.ndim > 2 for part in parts):
        raise recording.refuse("scipy.linalg.block_diag of stacks of matrices")
    ends = list(accumulate((part.shape[1] for part in parts), initial=0))
    widths = [((0, 0), (ends[i], ends[-1] - ends[i + 1])) for i in range(len(parts))]
    return concatenate(recording, map(partial(pad, recording), parts, widths))


@_of_scipy("toeplitz")
def _toeplitz(recording: Recording, c: Any, r: Any = None) -> Any:
    column = as_symbol(recording, c)
    row = column.conj() if r is None else as_symbol(recording, r)
    if column.ndim != 1 or row.ndim != 1:
        raise recording.refuse("scipy.linalg.toeplitz of arrays that are not vectors")
    places = len(row) - 1 + np.subtract.outer(np.arange(len(column)), np.arange(len(row)))
    return concatenate(recording, [row[:0:-1], column])[places]


@implements("vander")
def _vander(recording: Recording, x: Any, N: Any = None, increasing: bool = False) -> Any:
    x = as_symbol(recording, x)
    powers = list(
        accumulate([x] * ((len(x) if N is None else N) - 1), mul, initial=np.ones_like(x))
    )
    return stack(recording, powers if increasing else powers[::-1], -1)


implements("linalg.multi_dot")(
    lambda recording, arrays: reduce(matmul, [as_symbol(recording, a) for a in arrays])
)


@implements("fill_diagonal")
def _fill_diagonal(recording: Recording, a: Any, val: Any) -> None:
    """Write the diagonal of a matrix, by a choice for each entry, which needs no index."""
    if not isinstance(a, Symbol) or a.ndim != 2:
        raise recording.refuse("numpy.fill_diagonal of anything but a matrix of its own")
    if not is_symbolic((a, val)):
        filled = np.array(unwrapped(a))
        np.fill_diagonal(filled, unwrapped(val))
    else:
        values = np.ravel(as_symbol(recording, val))
        rows, columns = (recording.graph.places(np.arange(n)) for n in a.shape)
        is_diagonal = Symbol(recording, rows[:, None].equals(columns), bool)
        filled = np.where(is_diagonal, values[np.arange(a.shape[1]) % len(values)], a)
    a[...] = filled


CALLING.add("numpy.fill_diagonal")


def _indices_from(function: Any, recording: Recording, a: Any, **options: Any) -> Any:
    return wrapped(recording, function(np.broadcast_to(False, a.shape), **options))


for _function in np.diag_indices_from, np.tril_indices_from, np.triu_indices_from:
    implements(_function.__name__)(partial(_indices_from, _function))


@implements("cov")
def _cov(
    recording: Recording,
    m: Any,
    y: Any = None,
    rowvar: bool = True,
    bias: bool = False,
    ddof: Any = None,
) -> Any:
    parts = [np.atleast_2d(as_symbol(recording, part)) for part in (m, y) if part is not None]
    if not rowvar and any(
        len(part) == 1 and ndim_of(given) == 2 for part, given in zip(parts, (m, y), strict=False)
    ):
        raise recording.refuse("numpy.cov of a single row of observations")
    rows = concatenate(recording, [a if rowvar or len(a) == 1 else a.T for a in parts])
    rows = rows - np.mean(rows, 1, keepdims=True)
    count = rows.shape[1] - (int(not bias) if ddof is None else ddof)
    return np.squeeze(rows @ rows.conj().T / max(count, 0))


@implements("corrcoef")
def _corrcoef(recording: Recording, x: Any, y: Any = None, rowvar: bool = True) -> Any:
    products = _cov(recording, x, y, rowvar)
    if not products.ndim:
        return products / products
    sizes = np.sqrt(np.diagonal(products).real)
    return products / sizes[:, None] / sizes
