"""What compiling costs: first calls in a fresh process, and one fit at a time."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import fit_peers
import numpy as np
import scipy.optimize
from harness import header, parser, race, row

import xpoptim as xo


def two_calls(name, size, jit):
    factory, t, y, p0 = fit_peers.make(name, count=size)
    times = [time.perf_counter()]
    for _ in range(2):
        fit = xo.curve_fit(factory(np), t, y, p0, jit=jit)
        times.append(time.perf_counter())
    return *np.diff(times), fit.compiled


def in_fresh_process(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(two_calls, *arguments).result()


def first_calls(name, size, repeats):
    runs = [[in_fresh_process(name, size, jit) for jit in (None, False)] for _ in range(repeats)]
    (first, second, compiled), (plain, _, _) = np.min(runs, axis=0)
    row(
        name,
        f"{size:,}",
        bool(compiled),
        f"{first:.2f}",
        f"{second:.3f}",
        f"{plain:.2f}",
        f"{first / plain:.2f}",
    )


def one_fit(name, repeats):
    factory, t, y, p0 = fit_peers.make(name, count=1)
    call = factory(np), t, y[0], p0.reshape(-1)
    runners = {
        "SciPy": lambda: scipy.optimize.curve_fit(*call),
        "ours": lambda: xo.curve_fit(*call),
        "jit": lambda: xo.curve_fit(*call, jit=True),
    }
    row(name, *(f"{1e3 * seconds:.2f}" for seconds in race(runners, repeats)[0].values()))


if __name__ == "__main__":
    quick = parser(__doc__).parse_args().quick
    names = fit_peers.BY_HAND[: 1 if quick else None]
    header(
        "Workload", "Fits", "Compiled", "First call, s", "Second", "First with jit=False", "Ratio"
    )
    for name in names:
        for size in [10] if quick else [5000, 9000, 10_000, 12_000, 20_000]:
            first_calls(name, size, 1 if quick else 5)
    header("One fit, ms", "SciPy", "Ours", "Repeated with jit=True")
    for name in names:
        one_fit(name, 1 if quick else 50)
