"""Errors keep their digits for a line against dates, whatever else the fit is asked for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpoptim as xo
from xpoptim._arrays import choose_backend
from xpoptim._objectives.fitting.square_roots import repacked

T = 1.7e9 + np.linspace(0, 20, 21)  # Unix times, of which T[10] is the mean
Y = np.random.default_rng(0).normal(3 + 0.01 * (T - T[10]), 0.1, (3, 21))
AT_THE_MEAN = 0.1 / 21**0.5
KNOWN = {"sigma": 0.1, "absolute_sigma": True}


def line(t, level, slope, other):
    return level + slope * t


def backwards(t, slope, level):
    return level + slope * t


def band(fit):
    assert fit.success.all()
    return xo.propagate(lambda level, slope: level + slope * T[10], fit)[1]


def test_a_tie_has_its_digits_and_leaves_those_of_the_others():
    fit = xo.curve_fit(
        line, T, Y, [0, 0, 0], fixed={"other": lambda level, slope: level + slope * T[10]}, **KNOWN
    )
    assert_allclose([band(fit), fit.errors["other"]], AT_THE_MEAN, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("most", [5.0, -5.0])
def test_within_constraints(most):
    def with_a_step(t, level, slope, other):
        return line(t, level, slope, other) + other * (t == T[10])

    limit = {"type": "ineq", "fun": lambda x: most / 100 - x[..., 2] / 10}
    fit = xo.curve_fit(with_a_step, T, Y, [0, 0, 0], constraints=limit, **KNOWN)
    is_active = most < 0
    assert_allclose(band(fit), 0.1 / (20 + is_active) ** 0.5, rtol=1e-3)
    assert ((fit.multipliers != 0) == is_active).all()


@pytest.mark.parametrize("model", [backwards, lambda t, level, slope: level + slope * t])
def test_with_a_shared_parameter_in_any_place(model):
    fit = xo.curve_fit(model, T, Y, [0, 0], shared="slope", jit=False, **KNOWN)
    assert_allclose(band(fit), AT_THE_MEAN, rtol=1e-3)
    assert_allclose(band(xo.xarray.from_dataset(xo.xarray.to_dataset(fit))), band(fit))


def test_of_a_linear_fit():
    matrix = np.stack([0 * T + 1, T], axis=1) / 0.1
    fit = xo.lsq_linear(matrix, Y / 0.1, covariance=True, absolute_sigma=True)
    error = xo.propagate(lambda p1, p0: p0 + p1 * T[10], fit)[1]
    assert_allclose(error, AT_THE_MEAN, rtol=1e-3)


def test_any_root_is_made_triangular():
    root = np.random.default_rng(0).normal(size=(5, 4, 6)) * [[1e9], [1], [0], [1e-9]]
    xp = choose_backend({"x": root})
    with np.errstate(all="ignore"):
        upper = xp.from_upper_triangle(repacked(xp, root))
    assert_allclose(upper @ upper.mT, root @ root.mT, rtol=1e-10)
