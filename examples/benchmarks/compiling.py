"""What compiling costs: first calls in a fresh process."""

import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import sizes
from harness import header, parser, row

import xpoptim as xo


def tilted(t, *p):
    """Another model, with as many parameters."""
    return sizes.spectrum(t, *p) * (1 + 1e-3 * t)


def wait(model, peaks):
    t, y, start = sizes.make(peaks, 100 * peaks, 8)
    times = [time.perf_counter()]
    for _ in range(2):
        xo.curve_fit(model, t, y, start, jit=True)
        times.append(time.perf_counter())
    return -np.diff(times, 2).item()


def in_fresh_processes(*calls):
    """Each call's answer. They share a cache, which is empty at first."""
    with tempfile.TemporaryDirectory() as os.environ["XPOPTIM_CACHE"]:
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
            return [pool.submit(*call).result() for call in calls]


def best(calls, repeats):
    return [
        f"{s:.2f}" for s in np.min([in_fresh_processes(*calls) for _ in range(repeats)], axis=0)
    ]


if __name__ == "__main__":
    quick = parser(__doc__).parse_args().quick
    repeats = 1 if quick else 3
    header("Parameters", "Empty cache, s", "A new model", "A known model")
    for peaks in [1] if quick else [1, 3, 12, 30]:
        calls = [(wait, model, peaks) for model in (sizes.spectrum, tilted, tilted)]
        row(3 * peaks + 2, *best(calls, repeats))
