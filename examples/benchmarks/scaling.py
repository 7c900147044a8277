"""Time and memory against the batch's size, and one problem, large or small, against SciPy."""

import contextlib
import io
from functools import partial
from unittest import mock

import numpy as np
import scipy.optimize
import workloads
from harness import Timed, header, parser, race, row, traced
from tqdm.auto import tqdm

import xpoptim as xo


def batch_growth(size, jit):
    header(f"Problems, jit={jit}", "us per problem", "Working memory, MB")
    runners = {}
    for count in (size, 10 * size):
        x0 = workloads.make("rosen2", size=count)[1]
        runners[count] = partial(
            xo.minimize, workloads.rosenbrock(np), x0, jac=True, gtol=1e-5, jit=jit
        )
    seconds, _ = race(runners, 3)
    for count, run in runners.items():
        result, held, peak = traced(run)
        assert result.success.mean() > 0.999
        row(f"{count:,}", f"{seconds[count] / count * 1e6:.2f}", f"{(peak - held) / 1e6:.1f}")
    print(f"\nTen times the batch takes {seconds[10 * size] / seconds[size]:.1f} times as long.")


def progress_cost(size):
    """The bar's own time. The difference between two whole runs would be lost in their noise."""
    x0, fg = workloads.make("rosen2", size=size)[1], workloads.rosenbrock(np)
    solve = partial(xo.minimize, fg, x0, jac=True, gtol=1e-5, progress=True)
    timers = {name: Timed(getattr(tqdm, name)) for name in ("__init__", "update", "close")}
    methods = {name: lambda *a, t=timer, **k: t(*a, **k) for name, timer in timers.items()}
    with contextlib.redirect_stderr(io.StringIO()):
        solve()
        with mock.patch.multiple(tqdm, **methods):
            seconds, _ = race({"run": solve}, 1)
    share = sum(timer.seconds for timer in timers.values()) / seconds["run"]
    print(f"The progress bar takes {share:.2%} of a run of {size:,}.")


def single_problems(n, repeats):
    fg = workloads.rosenbrock(np)
    large = np.random.default_rng(0).uniform(-2, 2, n)
    small = np.array([-1.2, 1.0])
    cases = {
        f"n = {n:,}, L-BFGS-B, 30 iterations": (
            {"x0": large, "jac": True, "method": "L-BFGS-B", "options": {"maxiter": 30}},
            2,
        ),
        "n = 2, with the gradient": ({"x0": small, "jac": True}, repeats),
        "n = 10, with the gradient": ({"x0": np.tile(small, 5), "jac": True}, repeats),
        "n = 2, from the value alone": ({"x0": small}, repeats),
    }
    header("One Rosenbrock problem", "Ours, ms", "SciPy, ms", "SciPy / ours", "Iterations")
    for label, (call, count) in cases.items():
        fun = fg if call.get("jac") else lambda x: fg(x)[0]
        solvers = {"ours": xo.minimize, "SciPy": scipy.optimize.minimize}
        runners = {who: lambda s=s, f=fun, c=call: s(f, **c) for who, s in solvers.items()}
        seconds, results = race(runners, count)
        ours, theirs = seconds.values()
        steps = " and ".join(str(result.nit) for result in results.values())
        row(label, f"{ours * 1e3:,.1f}", f"{theirs * 1e3:,.1f}", f"{theirs / ours:.2f}", steps)


if __name__ == "__main__":
    quick = parser(__doc__).parse_args().quick
    for jit in True, False:
        batch_growth(20 if quick else 100_000, jit)
    progress_cost(20 if quick else 100_000)
    single_problems(*((200, 1) if quick else (1_000_000, 30)))
