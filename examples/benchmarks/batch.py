"""Race xpoptim against a loop over SciPy, and against optimistix and optax under JAX."""

import importlib.util
import time

import numpy as np
import scipy.optimize
import workloads
from harness import Timed, draw, header, parser, race, row

import xpoptim as xo

GTOL = 1e-5
ON_ARRAYS = "jit=False, with the gradient"
SOLVED = 1e-4  # the largest gradient entry of an answer that counts


def solved_share(fg, x, data):
    data = [array[: len(x)] for array in data]
    return np.mean(np.abs(fg(np.asarray(x), *data)[1]).max(axis=-1) <= SOLVED)


def compare(name, arguments):
    size = 50 if arguments.quick else None
    factory, x0, data = workloads.make(name, arguments.seed, size)
    fg, looped = factory(np), min(len(x0), 5 if arguments.quick else 200)

    def ours():
        return xo.minimize(lambda *arguments: fg(*arguments)[0], x0, batch_args=data).x

    def on_arrays(fun=fg):
        return xo.minimize(fun, x0, jac=True, batch_args=data, gtol=GTOL, jit=False).x

    def scipy_loop():
        rows = zip(x0[:looped], *data, strict=False)
        return np.array([scipy.optimize.minimize(fg, x, tuple(d), jac=True).x for x, *d in rows])

    runners = {"xpoptim": ours, ON_ARRAYS: on_arrays, "SciPy, looped": scipy_loop}
    if not arguments.quick and importlib.util.find_spec("jax"):
        import peers

        solver, tol, chunk = peers.BEST[name]
        runners[f"{solver}, chunks of {chunk}"] = peers.build(
            factory, (x0, *data), solver, tol, chunk
        )
        if arguments.all_peers:
            for solver, setting in (("optimistix", tol or 1e-8), ("optax", None)):
                runners[f"{solver}, jit(vmap)"] = peers.build(factory, (x0, *data), solver, setting)
    seconds, answers = race(runners, arguments.repeats)

    timed, start = Timed(fg), time.perf_counter()
    on_arrays(timed)
    in_objective = timed.seconds / (time.perf_counter() - start)
    each = {who: seconds[who] / len(answers[who]) for who in runners}
    for who, cost in each.items():
        solved = solved_share(fg, answers[who], data)
        share = f"{in_objective:.0%}" if who == ON_ARRAYS else ""
        row(
            name,
            who,
            f"{cost * 1e6:,.1f}",
            f"{cost / each['xpoptim']:,.2f}",
            f"{solved:.2%}",
            share,
        )
    return each


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("workloads", nargs="*", default=list(workloads.SIZES))
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--repeats", type=int, default=5)
    options.add_argument(
        "--all-peers", action="store_true", help="also plain jit(vmap), which is slow"
    )
    options.add_argument("--chart", help="where to save a chart")
    arguments = options.parse_args()
    header("Workload", "Solver", "us per problem", "Time / ours", "Solved", "In the objective")
    times = {name: compare(name, arguments) for name in arguments.workloads}
    if arguments.chart:
        kinds = {"xpoptim": "xpoptim", "JAX, its best setting": "opt", "SciPy, looped": "SciPy"}
        bars = {
            label: [
                1e6 * min((t for who, t in each.items() if who.startswith(start)), default=np.nan)
                for each in times.values()
            ]
            for label, start in kinds.items()
        }
        draw(list(times), bars, "problem", arguments.chart)
