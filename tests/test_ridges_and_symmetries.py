"""Valleys that differences misread: ridges of corners, symmetries, and columns with lost digits."""

import array_api_strict as xp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

import xpoptim as xo

either_path = pytest.mark.parametrize("jit", [False, True], ids=["arrays", "compiled"])
SHARE = np.linspace(0, 1, 50)
Y = 2 + SHARE + np.random.default_rng(0).normal(0, 0.05, (6, 50))


def regression(seed):
    rng = np.random.default_rng(seed)
    X = np.c_[np.ones(100), rng.normal(size=(100, 2))]
    return X, X @ [1, 2, -1] + rng.standard_t(3, 100)


@pytest.mark.parametrize(("seed", "highest"), [(1, None), (2, None), (1, 1.5)])
def test_a_ridge_of_corners_is_followed_to_the_minimum(seed, highest):
    X, y = regression(seed)
    bounds = [(None, None), (None, highest), (None, None)]
    rows = np.c_[np.r_[X, -X], -np.ones(200)]
    least = scipy.optimize.linprog([0, 0, 0, 1], rows, np.r_[y, -y], bounds=[*bounds, (0, None)])
    result = xo.minimize(lambda b: np.abs(y - X @ b).max(), np.zeros(3), bounds=bounds, jit=False)
    assert result.fun < least.fun + 1e-3


@pytest.mark.slow
def test_a_batch_leaves_its_ridges_with_standard_arrays():
    def crease(x):
        return 8 * xp.abs(x[..., 0] - x[..., 1]) + (x[..., 0] + x[..., 1] - 2) ** 2 / 4

    result = xo.minimize(crease, xp.asarray([[3.0, 3.0], [-2.0, -1.0]]), jit=False)
    assert float(xp.max(result.fun)) < 1e-3


def test_a_minimum_at_a_corner_is_still_a_success():
    points = np.c_[np.cos([0.3, 2.3, 4.5]), np.sin([0.3, 2.3, 4.5])] + [0.4, -0.7]
    result = xo.minimize(lambda x: np.hypot(*(points - x).T).max(), [2.0, -1.0], jit=False)
    assert result.success
    assert_allclose(result.x, [0.4, -0.7], atol=1e-4)


@pytest.mark.parametrize(("atoms", "runs"), [(2, 12), (3, 2)])
def test_a_molecule_that_can_move_and_turn_is_at_its_minimum(atoms, runs):
    def energy(x):
        inverse = pdist(x.reshape(-1, 3)) ** -6
        return 4 * np.sum(inverse * inverse - inverse)

    for seed in range(runs):
        start = np.random.default_rng(seed).normal(0.8 * np.eye(atoms, 3), 0.05).ravel()
        result = xo.minimize(energy, start, jit=False)
        assert result.success
        assert_allclose(pdist(result.x.reshape(-1, 3)), 2 ** (1 / 6), rtol=1e-6)


def straight_fit(t):
    """Return the least cost of a line through each curve, and its band, from centred times."""
    basis = np.linalg.qr(np.vander(t - t[0], 2))[0]
    cost = 0.5 * np.sum((Y - Y @ basis @ basis.T) ** 2, axis=1)
    return cost, np.sqrt(np.outer(cost / 24, np.sum(basis**2, axis=1)))


def line(t, a, b):
    return a * t + b


@either_path
@pytest.mark.filterwarnings("ignore:.* may lie more than")
@pytest.mark.parametrize("roundings", [1.3, 4, 12])
def test_a_line_against_a_few_roundings_of_t_is_no_success_far_from_its_minimum(roundings, jit):
    t = 1.7e9 + roundings * np.spacing(1.7e9) * SHARE
    fit = xo.curve_fit(line, t, Y, [1, 1], jit=jit)
    assert np.all((fit.cost < 2 * straight_fit(t)[0])[fit.success])


@pytest.mark.parametrize("span", [10, 100])
def test_a_line_against_seconds_of_unix_time_has_its_band_on_arrays(span):
    t = 1.7e9 + span * SHARE
    fit = xo.curve_fit(line, t, Y, [1, 1], jit=False)
    assert_allclose(xo.propagate(lambda *p: line(t, *p), fit)[1], straight_fit(t)[1], rtol=0.01)


def test_a_time_of_crossing_is_found_from_a_start_of_one():
    t = 1.7e9 + 1e5 * SHARE
    fit = xo.curve_fit(lambda t, a, b: a * (t - b), t, Y, [1, 1], jit=False)
    assert fit.success.all()
    assert_allclose(fit.cost, straight_fit(t)[0], rtol=1e-6)
