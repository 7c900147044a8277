"""Evaluations on CUTEst problems (S2MPJ, by Gratton and Toint, as shipped by optiprofiler).

A run is scored by the calls it takes to first see the problem's target value, within a budget.
cutest_targets.json holds, for each problem, its kind ("u" free, "b" bounded), n, the target, and
the calls that SciPy 1.17 takes. The target is best + 1e-7 min(f0 - best, max(1, |best|)), where
best is the lowest value that SciPy's methods reached.
"""

import contextlib
import io
import json
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from harness import header, parser, row

import xpoptim as xo

BUDGET = 2000
TARGETS = json.loads(Path(__file__).with_name("cutest_targets.json").read_text())


class Finished(Exception):
    pass


class DenseRows:
    """Stands in for S2MPJ's sparse matrix, whose slicing takes most of an evaluation."""

    def __init__(self, array):
        self.array, self.shape = array, array.shape

    def __getitem__(self, index):
        return DenseRows(self.array[index][None, :])

    @property
    def T(self):
        return DenseRows(self.array.T)

    def toarray(self):
        return self.array


def load(name):
    """Return (value_and_gradient, x0, lower, upper)."""
    from optiprofiler.problem_libs.s2mpj import s2mpj_tools

    with contextlib.redirect_stdout(io.StringIO()):
        problem = getattr(s2mpj_tools._import_native_problem(name), name)()

    if hasattr(problem, "A"):
        problem.A = DenseRows(problem.A.toarray())

    def fg(x):
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                f, g = problem.fgx(np.asarray(x, float).reshape(-1, 1))
            except (OverflowError, ZeroDivisionError, ValueError):
                return np.inf, np.full(len(x), np.nan)
        return float(np.real(np.ravel(f)[0])), np.real(np.asarray(g)).ravel().astype(float)

    sides = (problem.xlower.ravel(), problem.xupper.ravel())
    lower, upper = (np.where(abs(v) >= 1e19, np.copysign(np.inf, v), v) for v in sides)
    return fg, np.clip(problem.x0.ravel().astype(float), lower, upper), lower, upper


def calls_to_target(name, method=None, budget=BUDGET):
    """The calls until the target is first seen, or None. The options are the defaults."""
    fg, x0, lower, upper = load(name)
    seen = []

    def counted(x):
        f, g = fg(x)
        seen.append(f if np.isfinite(f) else np.inf)
        if len(seen) >= budget or seen[-1] <= TARGETS[name]["target"]:
            raise Finished
        return f, g

    with contextlib.suppress(Finished):
        xo.minimize(counted, x0, jac=True, bounds=xo.Bounds(lower, upper), method=method)
    return len(seen) if seen[-1] <= TARGETS[name]["target"] else None


def names_of(kind, quick=False):
    return [name for name, entry in TARGETS.items() if entry["kind"] == kind][
        : 2 if quick else None
    ]


def score(names, method=None, budget=BUDGET):
    with ProcessPoolExecutor() as pool:
        calls = pool.map(partial(calls_to_target, method=method, budget=budget), names)
        return dict(zip(names, calls, strict=True))


def relative_calls(calls, peer):
    """The geometric mean of our calls over the peer's, on the problems that both solve."""
    pairs = [(count, TARGETS[name]["evals"][peer]) for name, count in calls.items()]
    return np.exp(np.mean([np.log(a / b) for a, b in pairs if a and b] or [np.nan]))


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--method")
    arguments = options.parse_args()
    header("Problems", "Solved", "Peer", "The peer solves", "Calls / the peer's", "Unsolved")
    for label, kind, peers in (
        ("No bounds", "u", ("BFGS", "L-BFGS-B")),
        ("Bounds", "b", ("L-BFGS-B",)),
    ):
        calls = score(names_of(kind, arguments.quick), arguments.method)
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
