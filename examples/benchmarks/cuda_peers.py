"""Fitters written by hand in CUDA C, with Jacobians derived by hand and no errors or statuses.

They have the damping and the stopping rule of those in `fit_peers.py`. They have given the right
minima on the simulated driver, and have never been run or tuned on a card. Each function here
returns another, which fits and gives the answers on the device.
"""

from pathlib import Path

import numpy as np
from fit_peers import XTOL

HERE = Path(__file__).parent
UNROLLED = {"peak": 4, "spot": 5, "decay": 2}  # points in a pass of the loop
MOST_PIECES, ROUNDS_PER_WAIT = 2048, 6
DEFAULT_SHARED_BYTES = 40_000  # a kernel must ask for more


def by_thread(cupy, name, t, y, p0):
    (count, points), n = y.shape, p0.shape[-1]
    real, exp = ("double", "exp") if y.dtype == np.float64 else ("float", "__expf")
    head = (
        f"typedef {real} real;\n#define MODEL {name}\n#define EXP {exp}\n"
        f"constexpr real XTOL = {XTOL[y.dtype.type]};\nconstexpr int N = {n}, POINTS = {points}, "
        f"AXES = {t.size // points}, UNROLL = {UNROLLED[name]};\n"
    )
    kernel = cupy.RawKernel(head + (HERE / "cuda_by_thread.cu").read_text(), "by_thread")
    t, y, p0 = (cupy.asarray(np.ascontiguousarray(array)) for array in (t, y, p0))

    def fit():
        x, evaluations = cupy.empty((count, n), y.dtype), cupy.empty(count, "i4")
        sizes = np.int32(n * (p0.ndim > 1)), np.int32(count)
        kernel((-(-count // 64),), (64,), (t, y, p0, *sizes, x, evaluations))
        return x

    return fit


def by_block(cupy, t, y, p0):
    (count, points), n = y.shape, len(p0)
    side, sums = (n + 6) // 6, (n + 1) * (n + 2) // 2
    tiles = side * (side + 1) // 2
    block = 32 if tiles <= 3 else max(128, -(-tiles // 32) * 32)
    strip = block if tiles <= 32 else 64
    work, words = max(strip * (6 * side + 1), 36 * (block + 1), sums + n), 3 + 2 * n + sums
    head = (
        f"constexpr int PEAKS = {(n - 2) // 3}, BLOCK = {block}, STRIP = {strip}, WORK = {work};\n"
        f"constexpr double XTOL = {XTOL[np.float64]};\n"
    )
    module = cupy.RawModule(code=head + (HERE / "cuda_by_block.cu").read_text())
    names = "by_block", "long_begin", "long_pieces", "long_total", "long_advance"
    whole, begin, pieces, total, advance = kernels = [module.get_function(a) for a in names]
    shared = 8 * (work + sums + words)
    for kernel in kernels if shared > DEFAULT_SHARED_BYTES else ():
        kernel.max_dynamic_shared_size_bytes = shared
    t, y, p0 = (cupy.asarray(np.ascontiguousarray(array)) for array in (t, y, p0))

    def fit_many():
        x, evaluations = cupy.empty((count, n)), cupy.empty(count, "i4")
        whole((count,), (block,), (t, y, np.int32(points), p0, x, evaluations), shared_mem=shared)
        return x

    def fit_one():
        piece = max(2, -(-points // (MOST_PIECES * block))) * block
        number = -(-points // piece)
        state, parts, products = cupy.empty(words), cupy.empty(number * sums), cupy.empty(sums)
        on_pieces = t, y, np.int32(points), np.int32(piece), state, parts
        begin((1,), (block,), (state, p0))
        while not state[0]:
            for _ in range(ROUNDS_PER_WAIT):
                pieces((number,), (block,), on_pieces, shared_mem=shared)
                total((sums,), (256,), (parts, np.int32(number), state, products))
                advance((1,), (block,), (state, products), shared_mem=shared)
        return state[None, 3 : 3 + n]

    return fit_one if count == 1 else fit_many
