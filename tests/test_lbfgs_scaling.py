"""The first matrix of `lbfgs` follows the start's sizes only while its steps bear that out."""

import numpy as np
import scipy.optimize

import xpoptim as xo

RNG = np.random.default_rng(0)
A, NEAR = RNG.normal(size=(400, 200)), RNG.normal(0, 0.05, 200)
H = A.T @ A / 400


def quadratic(best, units=1.0):
    def fun(x):
        gap = (x - best) / units
        return 0.5 * gap @ H @ gap, H @ gap / units

    return fun


def test_one_large_variable_costs_few_more_calls_than_scipy():
    best = np.r_[5, np.random.default_rng(1).normal(0, 0.1, 199)]
    options = {"gtol": 1e-6, "ftol": 0}
    theirs = scipy.optimize.minimize(
        quadratic(best), best + NEAR, jac=True, method="L-BFGS-B", options=options
    )
    ours = xo.minimize(quadratic(best), best + NEAR, jac=True, gtol=1e-6, jit=False)
    assert ours.success and ours.nfev < 1.3 * theirs.nfev


def test_sizes_that_are_the_units_are_kept():
    units = np.repeat([1.0, 1e-3], 100)
    start = units * (1 + np.linalg.solve(H, np.sign(NEAR)) / 100)
    plain, guessed = (
        xo.minimize(quadratic(units, units), start, jac=True, maxfev=150, x_scale=scale, jit=False)
        for scale in (1.0, None)
    )
    assert guessed.fun < 1e-15 < 1e-8 < plain.fun
