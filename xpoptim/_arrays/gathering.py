"""Bringing a few rows of many of CuPy's arrays to the host, in one launch and one wait."""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from .backend import Array

# Each line of the table is an array's address, that of its rows' numbers or zero, a row's stride
# and its bytes, the bytes of all the rows, and their place in the output.
_SOURCE = """
extern "C" __global__ void gather_rows(const long long *table, char *out) {
    const long long *line = table + 6 * blockIdx.y, *numbers = (const long long *)line[1];
    const long long step = (long long)gridDim.x * blockDim.x;
    for (long long i = blockIdx.x * blockDim.x + threadIdx.x; i < line[4]; i += step) {
        const long long row = i / line[3], source = numbers ? numbers[row] : row;
        out[line[5] + i] = ((const char *)line[0])[source * line[2] + i - row * line[3]];
    }
}"""
_THREADS, _MOST_BLOCKS = 256, 1024
_ALIGNMENT = 16  # bytes, of the widest dtype


@cache
def _kernel() -> Any:
    import cupy

    return cupy.RawKernel(_SOURCE, "gather_rows")


def rows_on_host(wanted: Mapping[Any, tuple[Array, Array]]) -> dict[Any, Array]:
    """Return NumPy's copies of the given rows of each array, or of all for `None`."""
    import cupy

    table, alive, forms, end = [], [], {}, 0
    for key, (array, rows) in wanted.items():
        source, numbers = array, None if rows is None else cupy.ascontiguousarray(rows, "i8")
        if not array[:1].flags.c_contiguous:
            source, numbers = cupy.ascontiguousarray(array if rows is None else array[rows]), None
        shape = (len(array if rows is None else rows), *array.shape[1:])
        size, address = (
            math.prod(shape) * array.itemsize,
            0 if numbers is None else numbers.data.ptr,
        )
        table.append((source.data.ptr, address, source.strides[0], size // shape[0], size, end))
        alive.append((source, numbers))
        forms[key] = shape, array.dtype, end
        end += -(-size // _ALIGNMENT) * _ALIGNMENT
    out, blocks = (
        cupy.empty(end, "u1"),
        min(-(-max(line[4] for line in table) // _THREADS), _MOST_BLOCKS),
    )
    _kernel()((blocks, len(table)), (_THREADS,), (cupy.asarray(np.array(table, np.int64)), out))
    data = out.get()
    return {
        key: np.ndarray(shape, dtype, data, first) for key, (shape, dtype, first) in forms.items()
    }
