"""`success` is true only of a right answer, whatever the units and however poor the start."""

import itertools

import numpy as np
import pytest
import scipy.optimize

import xpoptim as xo

T = np.linspace(0.2, 5, 30)
# The model, its parameters, and for each of those the powers of y's and t's units.
MODELS = [
    (lambda t, a, b: a * t + b, [1.5, 2], [1, 1], [-1, 0]),
    (lambda t, a, b, c: (a * t + b) * t + c, [0.4, 1, 2], [1, 1, 1], [-2, -1, 0]),
    (lambda t, a, life, c: a * np.exp(-t / life) + c, [4, 0.9, 1], [1, 0, 1], [0, 1, 0]),
    (lambda t, a, m, w: a / (1 + ((t - m) / w) ** 2), [3, 2.4, 0.7], [1, 0, 0], [0, 1, 1]),
    (lambda t, top, half: top * t / (half + t), [5, 1.1], [1, 0], [0, 1]),
]
SETTINGS = ("plain", "float32", "bounded")


def sweep(solve, seed, settings=SETTINGS, models=MODELS):
    """The share of right answers. A success that a few more steps would improve is an error."""
    rng, right = np.random.default_rng(seed), []
    for (model, truth, of_y, of_t), start, setting in itertools.product(
        models, (None, 1.0, 0.0), settings
    ):
        unit_y, unit_t = 10.0 ** rng.integers(-20, 21), 10.0 ** rng.integers(-12, 13)
        units = unit_y ** np.array(of_y) * unit_t ** np.array(of_t)
        y = model(T, *truth) + rng.normal(0, 0.02, T.size)
        p0 = truth * units * rng.uniform(0.85, 1.15, len(truth))
        if start is not None:
            p0[np.array(of_y) == 1] = start
        data = (y * unit_y).astype(np.float32 if setting == "float32" else float)
        bounds = xo.Bounds(0, np.maximum(1e20, 1e6 * units)) if setting == "bounded" else None
        with np.errstate(all="ignore"):
            result = solve(model, T * unit_t, data, p0.tolist(), bounds)

        def polished(p, **limits):
            residual = lambda p: model(T, *p) - y  # noqa: E731
            return scipy.optimize.least_squares(residual, p, x_scale="jac", **limits).cost

        right.append(False)
        if result.success:
            found = result.x / units
            cost = 0.5 * np.sum((model(T, *found) - y) ** 2)
            nearby = polished(found, max_nfev=10, bounds=(0 if bounds else -np.inf, np.inf))
            assert cost <= 1.01 * nearby, (truth, start, setting, unit_y, unit_t)
            right[-1] = cost <= 1.01 * polished(truth)
    return np.mean(right)


@pytest.mark.parametrize(
    ("seed", "jit"), [(0, False), (1, False), (2, False), (3, True), (4, True)]
)
@pytest.mark.sweep(every=6)
def test_fits(seed, jit):
    def solve(model, t, y, p0, bounds):
        fit = xo.curve_fit(model, t, y, p0, bounds=bounds, jit=jit)
        assert fit.compiled == jit
        return fit

    assert sweep(solve, seed, models=MODELS[seed % 2 :: 2] if jit else MODELS) >= 0.95


@pytest.mark.parametrize(("seed", "jit"), [(0, False), (1, False), (2, True)])
@pytest.mark.sweep(every=3)
def test_minimize(seed, jit):
    def solve(model, t, y, p0, bounds):
        def cost(p):
            return 0.5 * np.sum((model(t, *p) - y) ** 2)

        return xo.minimize(cost, p0, bounds=bounds, jit=jit, maxiter=300)

    assert sweep(solve, seed, ("plain", "bounded"), MODELS[::4] if jit else MODELS) >= 0.75


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize(("unit_y", "unit_t"), [(1e11, 1e-6), (1e-6, 1e-8)])
def test_float32_near_the_ends_of_its_range(unit_y, unit_t, jit):
    for (model, truth, of_y, of_t), noise in itertools.product(MODELS[:3:2], (0.02, 0.03)):
        units = unit_y ** np.array(of_y) * unit_t ** np.array(of_t)
        y = model(T, *truth) + np.random.default_rng(0).normal(0, noise, T.size)
        p0 = np.where(of_y, 1.0, 1.1 * units * truth).tolist()
        fit = xo.curve_fit(model, T * unit_t, (y * unit_y).astype(np.float32), p0, jit=jit)
        assert fit.success
        np.testing.assert_allclose(fit.x / units, truth, rtol=0.05)
