"""Copying rows of many of CuPy's arrays in one launch: within the device, or on to the host."""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .backend import Array

# A line of the table is a `Copy`, as `_line` writes it. Neighbouring threads move neighbouring
# words of a row.
_SOURCE = """
struct Side { long long address, numbers, stride, length; };
struct Line { Side from, to; long long marks, rows, words, word_bytes; };

__device__ char *row_of(const Side &side, long long row) {
    if (side.numbers) row = ((const long long *)side.numbers)[row];
    return (char *)side.address + (row < 0 ? row + side.length : row) * side.stride;
}

extern "C" __global__ void copy_rows(const Line *table) {
    const Line &line = table[blockIdx.y];
    const long long step = (long long)gridDim.x * blockDim.x, end = line.rows * line.words;
    for (long long i = (long long)blockIdx.x * blockDim.x + threadIdx.x; i < end; i += step) {
        const long long row = i / line.words, word = i - row * line.words;
        if (line.marks && !((const char *)line.marks)[row]) continue;
        const char *from = row_of(line.from, row);
        char *to = row_of(line.to, row);
        if (line.word_bytes == 8) ((long long *)to)[word] = ((const long long *)from)[word];
        else if (line.word_bytes == 4) ((int *)to)[word] = ((const int *)from)[word];
        else to[word] = from[word];
    }
}"""
_THREADS, _MOST_BLOCKS = 256, 1024
_ALIGNMENT = 16  # bytes, of the widest dtype


class Copy(NamedTuple):
    """`target[written] = source[read]`, where `marks` hold. `None` stands for every row.

    Both arrays have one dtype and `whole_rows`; the others are contiguous, and numbers are int64.
    """

    source: Array
    target: Array
    read: Array = None
    written: Array = None
    marks: Array = None


def whole_rows(array: Array) -> bool:
    """Tell whether the entries of each row lie together, and in order."""
    return array.ndim == 1 or bool(array[:1].flags.c_contiguous)


@cache
def _kernel() -> Any:
    import cupy

    return cupy.RawKernel(_SOURCE, "copy_rows")


def _line(copy: Copy) -> tuple[int, ...]:
    def address(array: Array) -> int:
        return 0 if array is None else int(array.data.ptr)

    def side(array: Array, numbers: Array) -> tuple[int, ...]:
        return address(array), address(numbers), array.strides[0], len(array)

    source, target, read, written, marks = copy
    word_bytes = source.itemsize if source.itemsize in (4, 8) else 1
    rows = len(target if written is None else written)
    words = math.prod(source.shape[1:]) * source.itemsize // word_bytes
    return *side(source, read), *side(target, written), address(marks), rows, words, word_bytes


def copy_rows(copies: Sequence[Copy]) -> None:
    """Make all the copies in one launch. The host does not wait."""
    import cupy

    table = np.array([_line(copy) for copy in copies if copy.target.size], np.int64)
    if len(table) and (most := int((table[:, -3] * table[:, -2]).max())):
        blocks = min(-(-most // _THREADS), _MOST_BLOCKS)
        _kernel()((blocks, len(table)), (_THREADS,), (cupy.asarray(table),))


def rows_on_host(wanted: Mapping[Any, tuple[Array, Array]]) -> dict[Any, Array]:
    """Return NumPy's copies of the given rows of each array, or of all for `None`, in one wait."""
    import cupy

    sources, end = {}, 0
    for key, (array, rows) in wanted.items():
        shape = (len(array if rows is None else rows), *array.shape[1:])
        if not whole_rows(array):
            array, rows = cupy.ascontiguousarray(array if rows is None else array[rows]), None
        sources[key] = (
            array,
            None if rows is None else cupy.ascontiguousarray(rows, "i8"),
            shape,
            end,
        )
        end += -(-math.prod(shape) * array.itemsize // _ALIGNMENT) * _ALIGNMENT
    joined = cupy.empty(end, "u1")
    copy_rows(
        [
            Copy(array, cupy.ndarray(shape, array.dtype, joined.data + first), rows)
            for array, rows, shape, first in sources.values()
            if 0 not in shape
        ]
    )
    data = joined.get()
    return {
        key: np.ndarray(shape, array.dtype, data, first)
        for key, (array, _, shape, first) in sources.items()
    }
