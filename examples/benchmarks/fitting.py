"""`curve_fit`, given only the model, beside fitters written by hand and a loop over SciPy's."""

import fit_peers
import numpy as np
import scipy.optimize
from harness import draw, header, parser, race, row

import xpoptim as xo


def compare(name, arguments):
    factory, t, y, p0 = fit_peers.make(name, arguments.seed, 20 if arguments.quick else 200_000)
    model, starts = factory(np), np.broadcast_to(p0, (len(y), p0.shape[-1]))
    runners = {
        "ours": lambda: xo.curve_fit(model, t, y, p0),
        "jit=False": lambda: xo.curve_fit(model, t, y[:10_000], starts[:10_000], jit=False).x,
        "SciPy": lambda: [
            scipy.optimize.curve_fit(model, t, *pair) for pair in zip(y[:300], starts, strict=False)
        ],
    }
    if not arguments.quick:
        runners["JAX"] = fit_peers.by_jax(factory, t, y, p0)
        if name in fit_peers.BY_HAND:
            runners["Numba"] = fit_peers.by_numba(name, t, y, p0)
    seconds, found = race(runners, 1 if arguments.quick else arguments.repeats)
    fit, found["ours"] = found["ours"], found["ours"].x
    each = {who: 1e6 * seconds[who] / len(found[who]) for who in runners}

    def cost(x):
        return np.sum((model(t, *x.astype(float).T[..., None]) - y) ** 2, axis=-1)

    peers = [who for who in ("Numba", "JAX") if who in found] or ["jit=False"]
    lowest = np.fmin.reduce([cost(found[who]) for who in peers])
    good = fit.success & (cost(fit.x) <= (1 + (1e-8 if y.dtype == float else 1e-3)) * lowest)
    times = [
        f"{each[who]:.3g}" if who in each else ""
        for who in ("ours", "Numba", "JAX", "jit=False", "SciPy")
    ]
    row(name, *times, f"{min(each[who] for who in peers) / each['ours']:.1f}", f"{good.mean():.3%}")
    return each


def poisson_spots(arguments):
    count = 20 if arguments.quick else 200_000
    factory, t, _, p0 = fit_peers.make("spot", arguments.seed, count)
    model, rng = factory(np), np.random.default_rng(arguments.seed)
    counts = rng.poisson(model(t, *p0.reshape(count, -1).T[..., None])).astype(np.uint16)
    start = (p0 * rng.uniform(0.9, 1.1, p0.shape)).astype(np.float32)
    runners = {
        loss: lambda loss=loss: xo.curve_fit(model, t, counts, start, loss=loss)
        for loss in ("linear", "poisson")
    }
    seconds, found = race(runners, 1 if arguments.quick else arguments.repeats)
    header("Spots of counts, loss", "us a fit", "Over least squares", "Solved")
    for loss, time in seconds.items():
        ratio = time / seconds["linear"]
        row(loss, f"{1e6 * time / count:.3g}", f"{ratio:.2f}", f"{found[loss].success.mean():.3%}")


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument(
        "workloads", nargs="*", default=[*fit_peers.BY_HAND, "ringdown", "stretched"]
    )
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--repeats", type=int, default=5)
    options.add_argument("--chart", help="where to save a chart")
    arguments = options.parse_args()
    header(
        "Workload",
        "Ours, us a fit",
        "Numba",
        "JAX",
        "Ours, jit=False",
        "SciPy",
        "Faster peer / ours",
        "Solved, and as low",
    )
    times = {name: compare(name, arguments) for name in arguments.workloads}
    poisson_spots(arguments)
    if arguments.chart:
        labels = {"ours": "xpoptim", "Numba": "Numba, by hand", "JAX": "JAX, by hand"}
        bars = {
            label: [times[name][who] for name in fit_peers.BY_HAND]
            for who, label in (labels | {"SciPy": "SciPy, looped"}).items()
        }
        draw(fit_peers.BY_HAND, bars, "fit", arguments.chart)
