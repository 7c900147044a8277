"""Functions that are more than a formula, beside a loop over SciPy with the same function."""

import time
import warnings

import numpy as np
import scipy.optimize
from harness import header, parser, race, row
from scipy import special, stats
from scipy.integrate import odeint, solve_ivp

import xpoptim as xo

RNG = np.random.default_rng(0)


def impedance(f, series, transfer, capacitance):
    z = series + 1 / (1 / transfer + 2j * np.pi * f * capacitance)
    return np.concatenate([z.real, z.imag])


def voigt(x, area, centre, sigma, gamma):
    return area * special.voigt_profile(x - centre, sigma, gamma)


def gamma_cdf(x, shape, scale):
    return stats.gamma.cdf(x, shape, scale=scale)


def dose(t, uptake, capacity, half):
    def rates(y, _):
        return [-uptake * y[0], uptake * y[0] - capacity * y[1] / (half + y[1])]

    return odeint(rates, [20.0, 0.0], t)[:, 1]


def enzyme(t, off, turnover, first):
    def rates(_, y):
        binding = 1000 * ((0.5 - y[1]) * y[0] - off * y[1])
        return [-binding, binding - turnover * y[1], turnover * y[1]]

    return solve_ivp(rates, (0, t[-1]), [first, 0, 0], "LSODA", t, rtol=1e-8, atol=1e-10).y[2]


FITS = {  # model, t, typical parameters, curves
    "Complex impedance": (impedance, np.geomspace(0.1, 1e4, 30), [20, 100, 2e-5], 10_000),
    "Voigt profile": (voigt, np.linspace(-5, 7, 100), [6, 1, 0.6, 0.4], 10_000),
    "`stats.gamma.cdf`": (gamma_cdf, np.linspace(0.2, 15, 40), [3, 1.5], 2000),
    "`odeint`, two states": (dose, np.geomspace(1, 25, 14) - 1, [1.2, 3, 5], 20_000),
    "`solve_ivp`, stiff": (enzyme, np.linspace(0, 20, 25), [2, 1.5, 5], 2000),
}


def garch(p, returns):
    variance, total = 1.0, 0.0
    for r in returns:
        total += np.log(variance) + r**2 / variance
        variance = p[0] + p[1] * r**2 + p[2] * variance
    return 0.5 * total


def simulated_returns(count, days):
    returns, variance = np.empty((count, days)), 1.0
    for day in range(days):
        returns[:, day] = np.sqrt(variance) * RNG.normal(size=count)
        variance = 0.1 + 0.15 * returns[:, day] ** 2 + 0.75 * variance
    return returns


def compared(name, ours, theirs, count, few):
    began = time.perf_counter()
    ours()
    first = time.perf_counter() - began
    best, found = race({"ours": ours, "SciPy": theirs}, 2)
    each, solved = best["ours"] / count, f"{np.mean(found['ours'].success):.1%}"
    ratio = best["SciPy"] / few / each
    row(
        name,
        f"{count:,}",
        f"{1e6 * each:,.0f}",
        f"{ratio:,.0f}",
        solved,
        f"{first - best['ours']:.1f}",
    )


def fits(name, quick):
    model, t, typical, count = FITS[name]
    count, few = (4, 1) if quick else (count, 10)
    clean = np.array(
        [model(t, *p) for p in typical * RNG.uniform(0.8, 1.2, (min(count, 100), len(typical)))]
    )
    y = RNG.normal(clean[np.arange(count) % len(clean)], 0.01 * np.ptp(clean))
    compared(
        name,
        lambda: xo.curve_fit(model, t, y, typical),
        lambda: [scipy.optimize.curve_fit(model, t, own, typical, epsfcn=1e-10) for own in y[:few]],
        count,
        few,
    )


def likelihoods(count, few):
    returns, options = simulated_returns(count, 1000), {"bounds": [(1e-6, None), (0, 1), (0, 1)]}
    compared(
        "GARCH, a loop over 1,000 days",
        lambda: xo.minimize(
            garch, [0.2, 0.1, 0.6], batch_args=(returns,), vectorized=False, **options
        ),
        lambda: [
            scipy.optimize.minimize(garch, [0.2, 0.1, 0.6], (own,), **options)
            for own in returns[:few]
        ],
        count,
        few,
    )


if __name__ == "__main__":
    quick = parser(__doc__).parse_args().quick
    warnings.simplefilter("ignore", scipy.optimize.OptimizeWarning)
    header("Function", "Problems", "Ours, µs each", "SciPy / ours", "Solved", "Wait, s")
    for name in FITS:
        fits(name, quick)
    likelihoods(*(4, 1) if quick else (2000, 5))
