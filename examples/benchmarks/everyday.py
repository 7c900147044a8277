"""Everyday calls, with the defaults, each beside the SciPy code that it replaces.

A "box" is a function that cannot be traced and costs little, so that the solver's own time shows.
Our batches stand beside a loop over a sample of their curves, which is always given a good start.
"""

import warnings

import numpy as np
import scipy.optimize
from harness import header, parser, race, row

import xpoptim as xo

RNG = np.random.default_rng(0)
TRUTH, START, T = (2.2, 0.2, 0.9, 0.4), [2, 0, 1, 0.5], np.linspace(-4, 4, 64)


def peak(t, height, centre, width, floor):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2) + floor


def residuals(x, t, y):
    return peak(t, *x) - y


def squares(x, t, y):
    return np.sum((peak(t, *x) - y) ** 2)


def boxed(function):
    calls = [0]

    def box(*arguments):
        calls[0] += 1
        return function(*arguments)

    return box


def on_its_floor(y):
    return lambda t, *p: peak(t, *p, TRUTH[-1] + 1e-3 * y[0])


BOX, VALLEY = boxed(peak), boxed(lambda x: (scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)))
BALL = {"type": "ineq", "fun": boxed(lambda x: 5 - x @ x), "jac": boxed(lambda x: -2 * x)}
# Each takes a library and one curve.
LOOPS = {
    "`curve_fit`, each with its own `t`": lambda lib, t, y: lib.curve_fit(peak, t, y, START),
    "Each with a new closure": lambda lib, t, y: lib.curve_fit(on_its_floor(y), t, y, START[:-1]),
    "With `sigma` and bounds": lambda lib, t, y: lib.curve_fit(
        peak, t, y, START, sigma=np.full(len(t), 0.05), bounds=(-9, 9)
    ),
    "`least_squares` with `args`": lambda lib, t, y: lib.least_squares(
        residuals, START, args=(t, y), method="lm"
    ),
    "`minimize` with `args`": lambda lib, t, y: lib.minimize(squares, START, args=(t, y)),
    "A box: `curve_fit`": lambda lib, t, y: lib.curve_fit(BOX, t, y, START),
    "A box: `minimize` by differences": lambda lib, t, y: lib.minimize(
        boxed(squares), START, args=(t, y)
    ),
}
VALLEYS = {
    "A box of 10 variables: BFGS": (np.full(10, 0.2), {"method": "BFGS"}),
    "L-BFGS-B, with bounds": (np.full(10, 0.2), {"method": "L-BFGS-B", "bounds": [(-1, 0.8)] * 10}),
    "SLSQP, within a ball": (np.full(10, 0.2), {"method": "SLSQP", "constraints": BALL}),
    "L-BFGS-B, 1,000 variables": (np.full(1000, 0.7), {"method": "L-BFGS-B"}),
}


def looped(name, call, items, repeats):
    runners = {lib: lambda lib=lib: [call(lib, *a) for a in items] for lib in (xo, scipy.optimize)}
    seconds, results = race(runners, 1 + repeats)
    assert all(result.success for result in results[xo])
    ours, theirs = (1e3 * seconds[lib] / len(items) for lib in runners)
    row(name, f"{ours:.3g}", f"{theirs:.3g}", f"{theirs / ours:.2g}")


def batched(name, call, curves, repeats, starts=1):
    sample = curves[1:400:2]  # none of these is empty
    runners = {
        "ours": lambda: call(curves),
        "theirs": lambda: [scipy.optimize.curve_fit(peak, T, y, START) for y in sample],
    }
    seconds, results = race(runners, 1 + repeats)
    assert results["ours"].success[1:400:2].mean() > 0.98
    ours, theirs = seconds["ours"] / len(curves), starts * seconds["theirs"] / len(sample)
    row(name, f"{1e3 * ours:.3g}", f"{1e3 * theirs:.3g}", f"{theirs / ours:.3g}")


if __name__ == "__main__":
    quick = parser(__doc__).parse_args().quick
    warnings.simplefilter("ignore")
    count, size, repeats = (2, 40, 0) if quick else (200, 20_000, 3)
    times = [np.sort(RNG.uniform(-4, 4, RNG.integers(30, 70))) for _ in range(count)]
    curves = [(t, RNG.normal(peak(t, *TRUTH), 0.05)) for t in times]
    header("Call", "Ours, ms each", "SciPy, ms each", "SciPy / ours")
    for name, call in list(LOOPS.items())[: 2 if quick else None]:
        looped(name, call, curves, repeats)
    for name, (start, options) in list(VALLEYS.items())[: 1 if quick else None]:
        call = lambda lib, x, options: lib.minimize(VALLEY, x, jac=True, **options)  # noqa: E731
        looped(name, call, [(start, options)] * 5, repeats)

    whole = RNG.normal(peak(T, *TRUTH), 0.05, (size, len(T)))
    half_empty = np.where(np.arange(size)[:, None] % 2, whole, RNG.normal(0.4, 0.05, whole.shape))
    imperfect = whole[: size // 10] + peak(T, 0.55, 2.4, 0.32, 0)
    for name, y, start, options in [
        ("A batch of boxes, row by row", whole[:500], START, {"vectorized": False}),
        ("Ten curves from 31 starts", whole[:10], START, {"starts": 30}),
        ("A batch that is half empty", half_empty, START, {}),
        ("The same, with no start", half_empty, None, {}),
        ("No start, and a model that is slightly wrong", imperfect, None, {}),
    ]:
        model = BOX if "vectorized" in options else peak
        call = lambda y: xo.curve_fit(model, T, y, start, **options)  # noqa: B023, E731
        batched(name, call, y, repeats, 1 + options.get("starts", 0))
