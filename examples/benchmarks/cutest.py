"""Evaluations on CUTEst problems.

A run is scored by the calls it takes to first see the problem's target value, within a budget.
cutest_targets.json holds, for each problem, its kind ("u" free, "b" bounded), n, the target, and
the calls that SciPy 1.17 takes. The target is best + 1e-7 min(f0 - best, max(1, |best|)), where
best is the lowest value that SciPy's methods reached.
"""

import contextlib
import json
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
from harness import header, parser, row
from s2mpj import load

import xpoptim as xo

BUDGET = 2000
TARGETS = json.loads(Path(__file__).with_name("cutest_targets.json").read_text())


cached_load = cache(load)


class Finished(Exception):
    pass


def calls_to_target(name, method=None, fast=False):
    """The calls until the target is first seen, or None. The options are the defaults."""
    fg, x0, lower, upper = cached_load(name, fast)
    seen = []

    def counted(x):
        f, g = fg(x)
        seen.append(f if np.isfinite(f) else np.inf)
        if len(seen) >= BUDGET or seen[-1] <= TARGETS[name]["target"]:
            raise Finished
        return f, g

    with contextlib.suppress(Finished):
        xo.minimize(counted, x0, jac=True, bounds=xo.Bounds(lower, upper), method=method)
    return len(seen) if seen[-1] <= TARGETS[name]["target"] else None


def names_of(kind, quick=False):
    return [name for name, entry in TARGETS.items() if entry["kind"] == kind][
        : 2 if quick else None
    ]


def score(pool, names, **options):
    return dict(zip(names, pool.map(partial(calls_to_target, **options), names), strict=True))


def relative_calls(calls, peer):
    """The geometric mean of our calls over the peer's, on the problems that both solve."""
    pairs = [(count, TARGETS[name]["evals"][peer]) for name, count in calls.items()]
    return np.exp(np.mean([np.log(a / b) for a, b in pairs if a and b] or [np.nan]))


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--method")
    arguments = options.parse_args()
    header("Problems", "Solved", "Peer", "The peer solves", "Calls / the peer's", "Unsolved")
    for label, kind, method, peers in (
        ("No bounds", "u", arguments.method, ("BFGS", "L-BFGS-B")),
        ("Bounds", "b", arguments.method, ("L-BFGS-B",)),
        ("Bounds, rhpcg", "b", "rhpcg", ("L-BFGS-B",)),
    ):
        with ProcessPoolExecutor() as pool:
            calls = score(pool, names_of(kind, arguments.quick), method=method)
        unsolved = [name for name, count in calls.items() if count is None]
        for peer in peers:
            theirs = sum(TARGETS[name]["evals"][peer] is not None for name in calls)
            solved = f"{len(calls) - len(unsolved)} of {len(calls)}"
            row(
                label,
                solved,
                peer,
                theirs,
                f"{relative_calls(calls, peer):.3f}",
                " ".join(unsolved),
            )
