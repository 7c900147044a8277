"""Every method, on a batch workload and on the CUTEst problems without bounds."""

import importlib.util
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import cutest
import numpy as np
import workloads
from harness import header, parser, race, row, traced

import xpoptim as xo


def on_a_batch(names, size, repeats):
    """Rosenbrock's function with n = 10, from random starts."""
    factory, x0, _ = workloads.make("rosen10", size=size)
    fg, rows_evaluated = factory(np), {}

    def solve(name):
        rows_evaluated[name] = 0

        def counted(x):
            rows_evaluated[name] += len(x)
            return fg(x)

        return xo.minimize(counted, x0, jac=True, method=name, gtol=1e-5)

    # The first run compiles the round, so it is never the best.
    seconds, results = race({name: partial(solve, name) for name in names}, repeats)
    rounds = {name: seconds[name] / rows_evaluated[name] for name in names}
    header("Method", "Solved", "Evaluations", "us per problem", "Round / bfgs's", "Memory, MB")
    for name, result in results.items():
        short = partial(xo.minimize, fg, x0, jac=True, method=name, gtol=1e-5, maxiter=20)
        peak = traced(short)[2]
        cost = "" if name == "newton" else f"{rounds[name] / rounds['bfgs']:.1f}"
        each = f"{seconds[name] / size * 1e6:,.0f}"
        row(
            name,
            f"{result.success.mean():.1%}",
            f"{result.nfev.mean():.0f}",
            each,
            cost,
            f"{peak / 1e6:.0f}",
        )


def dense_or_limited(sizes, size):
    """What decides the default method. The objective is convex, of condition 900."""
    header("n", "bfgs: evaluations", "us per problem", "lbfgs: evaluations", "us per problem")
    for n in sizes:
        rng = np.random.default_rng(0)
        mixing = np.linalg.qr(rng.normal(size=(n, n)))[0] * np.geomspace(1, 30, n)

        def fg(x, mixing=mixing):
            z = x @ mixing
            root = np.sqrt(1 + z * z)
            return root.sum(axis=-1), z / root @ mixing.T

        solve = partial(xo.minimize, fg, rng.normal(size=(size, n)) / 10, jac=True, gtol=1e-5)
        seconds, results = race({m: partial(solve, method=m) for m in ("bfgs", "lbfgs")}, 3)
        cells = [
            (f"{result.nfev.mean():.0f}", f"{seconds[name] / size * 1e6:,.0f}")
            for name, result in results.items()
        ]
        row(n, *cells[0], *cells[1])


def on_cutest(names, problems, workers):
    header("Method", f"Solved of {len(problems)}", "Calls / SciPy's L-BFGS-B")
    calls = {}
    with ProcessPoolExecutor(workers) as pool:
        for name in names:
            calls[name] = cutest.score(pool, problems, method=name, fast=True)
            solved = sum(count is not None for count in calls[name].values())
            row(name, solved, f"{cutest.relative_calls(calls[name], 'L-BFGS-B'):.2f}")
    return calls


def draw_profile(calls, path):
    """Dolan and Moré's performance profile, with a few methods picked out."""
    import matplotlib.pyplot as plt

    table = np.array([[count or np.inf for count in own.values()] for own in calls.values()])
    best = np.minimum(table.min(axis=0), 1e9)
    factors = np.geomspace(1, 16, 200)
    _, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
    for name, counts in zip(calls, table, strict=True):
        shares = np.mean(counts / best <= factors[:, None], axis=1)
        picked = name in ("bfgs", "lbfgs", "vsqn", "rhpcg", "dfp", "cg", "newton")
        style = {"label": name, "lw": 2} if picked else {"color": "0.8", "lw": 0.8, "zorder": 0}
        ax.plot(factors, shares, **style)
    ax.plot([], [], color="0.8", label="the others")
    ax.set(xscale="log", xlim=(1, 16), ylim=(0, 1), ylabel="share of the problems solved")
    ax.set_xticks([1, 2, 4, 8, 16], ["1", "2", "4", "8", "16"])
    ax.minorticks_off()
    ax.set_xlabel("within this multiple of the fewest evaluations")
    ax.legend(loc="lower right", ncols=2)
    plt.savefig(path, dpi=110)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--only", choices=["batch", "default", "cutest"])
    options.add_argument("--workers", type=int, help="processes for the CUTEst problems")
    options.add_argument("--chart", help="where to save the performance profile")
    arguments = options.parse_args()
    names = ["bfgs", "cg"] if arguments.quick else [n for n in xo.METHODS if n != "nelder-mead"]
    if arguments.only in (None, "batch"):
        on_a_batch(names, *((4, 1) if arguments.quick else (2000, 3)))
    if arguments.only in (None, "default"):
        dense_or_limited(*(([3], 2) if arguments.quick else ([25, 50, 100, 200, 400], 200)))
    if arguments.only in (None, "cutest") and importlib.util.find_spec("optiprofiler"):
        calls = on_cutest(names, cutest.names_of("u", arguments.quick), arguments.workers)
        if arguments.chart:
            draw_profile(calls, arguments.chart)
