"""Curves that share parameters, beside SciPy's sparse solver, and beside fitting each alone."""

import numpy as np
import scipy.optimize
import scipy.sparse
from harness import header, parser, race, row

import xpoptim as xo

RNG = np.random.default_rng(0)


def decays(t, fast, slow, a, b, floor):
    return a * np.exp(-t / fast) + b * np.exp(-t / slow) + floor


def response(t, top, hill, potency):
    return top / (1 + 10 ** (hill * (t - potency)))


# t, the shared values, which come first, the ranges of the others, the start and the noise
CASES = {
    decays: (
        np.linspace(0, 12, 64),
        {"fast": 0.6, "slow": 2.8},
        [(20, 100), (20, 100), (1, 5)],
        [0.4, 3.5, 50, 50, 2],
        2,
    ),
    response: (
        np.linspace(-9, -4, 10),
        {"top": 100, "hill": 1.3},
        [(-7.5, -5.5)],
        [90, 1, -6.5],
        4,
    ),
}


def by_scipy(model, y):
    """The least cost. SciPy is told the sparsity, and has its variables in units of the start."""
    (t, shared, own, start, _), k = CASES[model], len(y)
    s = len(shared)

    def residuals(z):
        x = np.hstack([np.tile(z[:s], (k, 1)), z[s:].reshape(k, -1)]) * start
        return (model(t, *x.T[..., None]) - y).ravel()

    blocks = scipy.sparse.kron(scipy.sparse.eye(k), np.ones((len(t), len(own))))
    pattern = scipy.sparse.hstack([np.ones((y.size, s)), blocks])
    ones = np.ones(pattern.shape[1])
    return scipy.optimize.least_squares(residuals, ones, jac_sparsity=pattern, x_scale="jac").cost


def compare(model, few, many):
    t, shared, own, start, noise = CASES[model]
    y = RNG.normal(model(t, *shared.values(), *(RNG.uniform(*r, (many, 1)) for r in own)), noise)
    runners = {
        "few": lambda: xo.curve_fit(model, t, y[:few], start, shared=list(shared)),
        "scipy": lambda: by_scipy(model, y[:few]),
        "many": lambda: xo.curve_fit(model, t, y, start, shared=list(shared)),
        "alone": lambda: xo.curve_fit(model, t, y, start),
    }
    times, found = race(runners, 4)
    assert found["many"].success.all() and found["few"].cost.sum() <= (1 + 1e-9) * found["scipy"]
    row(
        f"{model.__name__}: {len(t)} points, {len(shared)} of {len(start)} shared",
        f"{1e3 * times['few']:.0f}",
        f"{times['scipy'] / times['few']:.1f}",
        f"{1e3 * times['many']:,.0f}",
        f"{times['many'] / times['alone']:.1f}",
    )


if __name__ == "__main__":
    few, many = (5, 20) if parser(__doc__).parse_args().quick else (2000, 200_000)
    np.seterr(all="ignore")
    header(
        "Model", f"{few:,} curves, ms", "SciPy / ours", f"{many:,} curves, ms", "Over each alone"
    )
    for model in CASES:
        compare(model, few, many)
