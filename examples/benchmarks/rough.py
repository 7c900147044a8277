"""Functions with corners, steps, walls or noise: right answers, false successes and calls.

A run is right if it closes all but a hundredth of the gap between the start's value and the lowest.
"""

import argparse
import statistics
import time
import warnings
from collections import Counter
from functools import partial

import numpy as np
import scipy.optimize

import xpoptim as xo


def deviations(n, rng):
    X = rng.normal(size=(60, n))
    y = X @ rng.normal(0, 2, n) + rng.standard_t(2, 60)
    costs, sides = np.r_[np.zeros(n), np.ones(120)], np.c_[X, np.eye(60), -np.eye(60)]
    signs = [(None, None)] * n + [(0, None)] * 120
    least = scipy.optimize.linprog(costs, A_eq=sides, b_eq=y, bounds=signs).fun
    return (lambda b: np.sum(np.abs(y - X @ b))), np.zeros(n), least


def largest(n, rng):
    """It starts where all the terms tie."""
    centre = rng.normal(size=n)
    return (lambda x: np.max(np.abs(x - centre))), centre + 1, 0.0


def ball(n, rng):
    target, start = (v / np.linalg.norm(v) for v in rng.normal(size=(2, n)))
    return (lambda x: np.inf if x @ x > 1 else np.sum((x - 3 * target) ** 2)), 0.9 * start, 4.0


def penalty(rng):
    radius = rng.uniform(1, 2)
    return (
        lambda x: x[0] + x[1] + 10 * abs(x @ x - radius**2),
        np.array([radius, 0]),
        -radius * 2**0.5,
    )


def floors(rng):
    target = rng.integers(3, 9, 3)
    return (lambda x: np.sum((np.floor(x) - target) ** 2)), np.array([0.5, 0.2, 15.5]), 0.0


def valley(rng):
    start = rng.normal([-1.2, 1], 0.1)
    return (lambda x: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2), start, 0.0


# Each has its maker and the deviation of its noise.
CASES = {
    **{f"absolute deviations, n = {n}": (partial(deviations, n), 0) for n in (4, 8, 20)},
    **{f"largest error, n = {n}": (partial(largest, n), 0) for n in (3, 12)},
    **{f"round wall, n = {n}": (partial(ball, n), 0) for n in (3, 8)},
    "exact penalty": (penalty, 0),
    "floors": (floors, 0),
    **{f"valley, noise {noise}": (valley, noise) for noise in (1e-6, 1e-3)},
}
SOLVERS = {
    "default": xo.minimize,
    "nelder-mead": partial(xo.minimize, method="nelder-mead"),
    "SciPy's": partial(scipy.optimize.minimize, method="Nelder-Mead"),
}


def noisy(function, deviation, rng):
    return (lambda x: function(x) + deviation * rng.normal()) if deviation else function


def score(solve, make, noise, runs):
    outcomes, calls = Counter(), []
    for run in range(runs):
        rng = np.random.default_rng(run)
        function, start, least = make(rng)
        result = solve(noisy(function, noise, rng), start)
        is_right = function(result.x) - least <= 0.01 * (function(start) - least)
        outcomes[bool(is_right), bool(result.success)] += 1
        calls.append(int(result.nfev))
    return f"{outcomes[True, True]}, {outcomes[False, True]}, {statistics.median(calls):,.0f}"


def milliseconds(solve, function):
    def once():
        began = time.process_time()
        solve(function, np.array([-1.2, 1.0]))
        return 1e3 * (time.process_time() - began)

    return min(once() for _ in range(10))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    runs = 1 if arguments.quick else arguments.runs
    warnings.simplefilter("ignore")
    print(f"Of {runs} runs: right and a success, false successes, median calls\n")
    print("| Function |", " | ".join(SOLVERS), "|\n" + "| --- " * (1 + len(SOLVERS)) + "|")
    for name, case in list(CASES.items())[: 1 if arguments.quick else None]:
        print(f"| {name} |", " | ".join(score(s, *case, runs) for s in SOLVERS.values()), "|")
    rng = np.random.default_rng(0)
    for name, noise in (("compiled", 0), ("called as it is", 1e-300)):
        function = noisy(valley(rng)[0], noise, rng)
        times = (f"{milliseconds(solve, function):.2f}" for solve in SOLVERS.values())
        print(f"| One smooth solve, {name}: ms |", " | ".join(times), "|")
