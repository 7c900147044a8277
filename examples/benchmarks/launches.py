"""What whole calls ask of a GPU: launches, of our kernels and of CuPy's, and waits of the host.

No GPU is needed, but the extra `simulated-gpu` is. A second call is counted.
"""

import kernels
import numpy as np
from harness import header, parser, row
from scipy import integrate, stats

import xpoptim as xo

T = np.linspace(0, 6, 32)


def decay(t, height, lifetime):
    return height * np.exp(-t / lifetime)


def integrated(t, height, lifetime):
    return integrate.odeint(lambda y, t: -y / lifetime, height, t)[:, 0]


def line(t, height, centre, width):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2)


def gamma(x, shape, scale):
    return stats.gamma.logpdf(x, shape, scale=scale)


def valley(x, a):
    return (a - x[..., 0]) ** 2 + 100 * (x[..., 1] - x[..., 0] ** 2) ** 2


def chain(x, rest):
    return np.sum(np.cosh(x - rest)) + 30 * np.sum(np.diff(x) ** 2)


def calls(count, xp):
    """Return, by name, functions that solve so many problems, or one that is ten times as large."""
    rng = np.random.default_rng(0)
    decays = xp.asarray(rng.normal(decay(T, rng.uniform(60, 140, (count, 1)), 1.3), 3))
    lines = xp.asarray(rng.normal(line(T + 500, 40, rng.uniform(502, 504, (count, 1)), 0.6), 0.5))
    waits, levels = xp.asarray(rng.gamma(3, 2, (count, 30))), xp.linspace(1, 2, count)
    rest, centres = rng.normal(size=10 * count), rng.uniform(0, 1, (5 * count, 2))

    def fit(model=decay, start=(100, 1.5), **options):
        return lambda: xo.curve_fit(model, T, decays, start, **options)

    def blocks():
        cost, coupling = (lambda x: np.sum(np.cosh(x - centres))), (lambda x: x.sum() ** 2)
        return xo.minimize_separable(cost, coupling, xp.zeros(centres.shape), rank=1, gtol=1e-7)

    return {
        "a fit": fit(),
        "minimize": lambda: xo.minimize(valley, [-1.2, 1.0], batch_args=(levels,)),
        "tested slopes": fit(integrated),
        "no start": fit(start=None),
        "a search": lambda: xo.curve_fit(line, T + 500, lines),
        "intervals": fit(intervals=0.95),
        "shared": fit(shared="lifetime"),
        "shared, with intervals": fit(shared="lifetime", intervals=0.95),
        "a likelihood": lambda: xo.maximum_likelihood(gamma, waits, [2, 2]),
        "lbfgs": lambda: xo.minimize(chain, xp.zeros(rest.shape), (rest,), gtol=1e-6),
        "cg": lambda: xo.minimize(chain, xp.zeros(rest.shape), (rest,), method="cg", gtol=1e-6),
        "blocks": blocks,
    }


NAMES = list(calls(1, np))
LARGE = NAMES[-3:]  # which are one problem each


def counted(call, driver):
    """Return the result of a second call, with its launches and its waits."""
    call()
    driver.COUNTS.clear()
    result, counts = call(), driver.COUNTS.copy()
    return result, counts["launches"] + counts["operations"], counts["waits"]


if __name__ == "__main__":
    quick, (cupy, driver) = parser(__doc__).parse_args().quick, kernels.simulated()
    header("Call", "Launches", "Waits", "Steps")
    for name, call in list(calls(100, cupy).items())[: 1 if quick else None]:
        result, launches, waits = counted(call, driver)
        assert result.compiled and result.success.all() and not driver.FAULTS
        row(name, f"{launches:,}", waits, int(result.nit) if name in LARGE else "")
