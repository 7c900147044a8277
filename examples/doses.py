"""Dose-response curves of a simulated screen, with missing wells and several starts."""

import numpy as np

import xpoptim as xo


def response(dose, pec50, slope, top, bottom):
    return bottom + (top - bottom) / (1 + 10 ** (slope * (np.log10(dose) + pec50)))


if __name__ == "__main__":
    rng, dose = np.random.default_rng(0), np.geomspace(1e-10, 1e-4, 12)
    pec50, slope, bottom = rng.uniform([5.5, 0.7, 0], [8.5, 2, 0.5], (384, 3)).T[..., None]
    viability = response(dose, pec50, slope, 1, bottom) + rng.normal(0, 0.04, (384, 12))
    viability = np.ma.masked_where(rng.random(viability.shape) < 0.03, viability)

    limits = {"pec50": (3, 12), "slope": (0.1, 10), "bottom": (0, 1)}
    fit = xo.curve_fit(response, dose, viability, bounds=limits, fixed={"top": 1}, starts=10)
    nanomolar, error = xo.propagate(lambda pec50, *others: 10 ** (9 - pec50), fit)
    print(f"{fit.message}; the first EC50 is {nanomolar[0]:.1f} +- {error[0]:.1f} nM")
    xo.plot.fits(response, dose, viability, fit).savefig("doses.png", dpi=70)
