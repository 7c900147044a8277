"""Roots and minima in one variable, and small systems, beside SciPy's solvers."""

import harness
import numpy as np
from scipy import optimize
from scipy.optimize import elementwise

import xpoptim as xo


def kepler(angle, mean, eccentricity):
    return angle - eccentricity * np.sin(angle) - mean


def colebrook(friction, reynolds, roughness):
    return friction**-0.5 + 2 * np.log10(roughness / 3.7 + 2.51 / (reynolds * np.sqrt(friction)))


def tilted(x, slope, depth):
    return depth * np.cosh(x) - slope * x


def crossing(x, radius, slope):
    return np.array([x[0] ** 2 + x[1] ** 2 - radius**2, x[1] - np.exp(slope * x[0]) + 1])


def binding(x, total, affinity):
    free, partner, bound = x
    return np.array([free + bound - total, partner + bound - 1, affinity * free * partner - bound])


def chain(x, load, stiffness):
    padded = np.concatenate([[0], x, [0]])
    return (3 - stiffness * x) * x - padded[:-2] - 2 * padded[2:] + load


def report(name, count, peer, ours, theirs, repeats, share=1.0):
    """`theirs` solves only this share of the problems."""
    times, outputs = harness.race({"ours": ours, "theirs": theirs}, repeats)
    each = 1e6 * times["ours"] / count
    ratio = times["theirs"] / share / times["ours"]
    harness.row(
        name, f"{np.mean(outputs['ours'].success):.0%}", f"{each:.3f}", peer, f"{ratio:.3g}"
    )


def main(count, repeats):
    rng, few = np.random.default_rng(0), max(count // 200, 1)

    def between(*ranges):
        return tuple(rng.uniform(*pair, count) for pair in ranges)

    harness.header("Job", "Solved", "Microseconds each", "SciPy's", "Times as fast")
    for fun, ends, data in [
        (kepler, (0, 7), between((0.1, 6), (0, 0.9))),
        (colebrook, (0.005, 0.1), between((4e3, 1e6), (1e-5, 1e-2))),
    ]:
        report(
            fun.__name__,
            count,
            "find_root",
            lambda: xo.root_scalar(fun, bracket=ends, batch_args=data),  # noqa: B023
            lambda: elementwise.find_root(fun, ends, args=data),  # noqa: B023
            repeats,
        )
    data = between((-2, 2), (1, 2))
    report(
        "tilted",
        count,
        "find_minimum",
        lambda: xo.minimize_scalar(tilted, (-5, 0, 5), batch_args=data),
        lambda: elementwise.find_minimum(tilted, (-5, 0, 5), args=data),
        repeats,
    )
    for fun, x0, data in [
        (crossing, [1.0, 1.0], between((1, 3), (0.2, 1))),
        (binding, [0.5, 0.5, 0.5], between((0.5, 3), (1, 100))),
        (chain, [-1.0] * 10, between((0.5, 2), (1, 2))),
    ]:
        report(
            f"{fun.__name__}, n = {len(x0)}",
            count,
            "a loop of root",
            lambda: xo.root(fun, x0, batch_args=data),  # noqa: B023
            lambda: [optimize.root(fun, x0, row) for row in zip(*(a[:few] for a in data))],  # noqa: B023, B905
            repeats,
            few / count,
        )
    for name, call in {
        "root_scalar": lambda module: module.root_scalar(kepler, (1.0, 0.5), bracket=(0, 7)),
        "minimize_scalar": lambda module: module.minimize_scalar(tilted, args=(1.0, 2.0)),
        "root": lambda module: module.root(crossing, [1.0, 1.0], (2.0, 0.5)),
    }.items():
        times = harness.race(
            {m: lambda m=m, call=call: call(m) for m in (xo, optimize)}, 10 * repeats
        )[0]
        ratio = f"{times[optimize] / times[xo]:.3g}"
        harness.row(f"One call of {name}", "", f"{1e6 * times[xo]:.0f}", name, ratio)


if __name__ == "__main__":
    quick = harness.parser(__doc__).parse_args().quick
    main(200 if quick else 100_000, 1 if quick else 4)
