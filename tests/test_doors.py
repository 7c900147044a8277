"""Every option at every door: it works, or is refused for what it means.

All four doors are given one problem, a decay with known noise, so each cell has the same answer,
which SciPy finds from a model that has the option written into it by hand.
"""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize, stats

import xpoptim as xo

T = np.linspace(0, 4, 24)
NOISE = 0.05
START = {"a": 4.0, "k": 0.8, "c": 0.8}


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


Y = np.random.default_rng(0).normal(decay(T, np.c_[[5.0, 4.0, 6.0]], 1, 1), NOISE)


def call(door, model=decay, start=START, y=Y, lazy=False, **options):
    """Each function is written for one problem, as SciPy would have it."""
    module, y = (xo.dask, da.from_array(y, chunks=(-1, -1))) if lazy else (xo, y)

    def residual(values, y):
        return (model(T, *values.values()) - y) / NOISE

    if door == "curve_fit":
        return module.curve_fit(model, T, y, start, sigma=NOISE, absolute_sigma=True, **options)
    if door == "maximum_likelihood":
        return module.maximum_likelihood(DENSITIES[model], y, start, **options)
    if door == "least_squares":
        return module.least_squares(
            residual, start, batch_args=(y,), absolute_sigma=True, **options
        )
    return module.minimize(
        lambda values, y: np.sum(residual(values, y) ** 2) / 2,
        start,
        batch_args=(y,),
        covariance=True,
        **options,
    )


def joined(t, sizes, k):
    return decay(t, sizes[0], k, sizes[1])


DENSITIES = {
    decay: lambda y, a, k, c: -0.5 * ((decay(T, a, k, c) - y) / NOISE) ** 2,
    joined: lambda y, sizes, k: -0.5 * ((joined(T, sizes, k) - y) / NOISE) ** 2,
}


def reference(expand, start, y=Y[0], **options):
    """The parameters that `expand` makes of the free ones, and their errors."""
    fit = optimize.least_squares(
        lambda z: np.ravel(decay(T, *expand(z)) - y) / NOISE, start, xtol=1e-13, **options
    )
    slopes = optimize.approx_fprime(fit.x, lambda z: np.ravel(np.broadcast_arrays(*expand(z))))
    cov = slopes @ np.linalg.inv(fit.jac.T @ fit.jac) @ slopes.T
    return np.ravel(np.broadcast_arrays(*expand(fit.x))), np.sqrt(np.diag(cov))


def assert_first(fit, expected, order=slice(None)):
    """A Hessian's errors differ from a Jacobian's by the residuals' share of the curvature."""
    assert np.all(fit.success)
    assert_allclose(np.asarray(fit.x)[0][order], expected[0], rtol=2e-5)
    assert_allclose(np.asarray(fit.stderr)[0][order], expected[1], rtol=0.05, atol=1e-12)


PLAIN = reference(tuple, [4, 1, 1])


def names(door, **how):
    fit = call(door, **how)
    assert_first(fit, PLAIN)
    assert fit.names == ("a", "k", "c") and fit.errors["k"].shape == (3,)


def shapes(door, **how):
    fit = call(door, joined, {"sizes": [4.0, 0.8], "k": 0.8}, shapes={"sizes": 2}, **how)
    assert_first(fit, PLAIN, [0, 2, 1])
    assert fit.names == ("sizes[0]", "sizes[1]", "k")
    assert_allclose(fit.params["sizes"], np.asarray(fit.x)[:, :2])


def bounds(door, **how):
    fit = call(door, bounds={"k": (None, 0.9)}, **how)
    assert_allclose(np.asarray(fit.x)[0], reference(lambda z: (z[0], 0.9, z[1]), [4, 1])[0], 2e-5)
    assert np.asarray(fit.active_mask).tolist() == [[0, 1, 0]] * 3


def fixed(door, **how):
    fit = call(door, fixed={"c": [1.0, 1.1, 1.2]}, **how)
    assert_first(fit, reference(lambda z: (*z, 1.0), [4, 1]))
    assert np.asarray(fit.params["c"]).tolist() == [1.0, 1.1, 1.2]


def ties(door, **how):
    fit = call(door, fixed={"c": lambda a, k: a * k / 5}, **how)
    assert_first(fit, reference(lambda z: (*z, z[0] * z[1] / 5), [4, 1]))
    assert fit.dof is None or np.all(fit.dof == len(T) - 2)


def shared(door, **how):
    fit = call(door, shared="k", **how)
    x, errors = reference(lambda z: (z[:3, None], z[3], z[4:, None]), np.ones(7), Y)
    assert np.all(fit.success) and np.all(fit.dof == Y.size - 7)
    assert_allclose(np.asarray(fit.x).T.ravel(), x, rtol=2e-5)
    assert_allclose(np.asarray(fit.stderr).T.ravel(), errors, rtol=0.02)


def intervals(door, **how):
    low, high = np.asarray(call(door, intervals=0.9, **how).intervals["k"])[0]

    def cost(k):
        return np.sum((decay(T, *reference(lambda z: (z[0], k, z[1]), [4, 1])[0]) - Y[0]) ** 2)

    rises = (np.array([cost(low), cost(high)]) - cost(PLAIN[0][1])) / NOISE**2
    assert low < high
    assert_allclose(rises, stats.chi2.ppf(0.9, 1), rtol=2e-3)


def starts(door, **how):
    """From x0 the rate is so high that it has no effect."""
    fit = call(door, start=START | {"k": 900.0}, starts=[[1, 500, 0], [4, 2, 1]], **how)
    assert_first(fit, PLAIN)


def where(door, **how):
    fit = call(door, where=[True, False, True], **how)
    assert np.asarray(fit.status)[1] == xo.Status.SKIPPED and np.isnan(np.asarray(fit.x)[1]).all()
    assert_allclose(np.asarray(fit.x)[0], PLAIN[0], rtol=2e-5)


def jac(door, **how):
    def slopes(t, a, k, c):
        fall = np.exp(-k * t)
        return np.stack([fall, -a * t * fall, np.ones_like(fall)], axis=-1)

    def of_density(y, *p):
        return ((y - decay(T, *p)) / NOISE**2)[..., None] * slopes(T, *p)

    def of_sum(values, y):
        return dict(zip(values, -of_density(y, *values.values()).sum(axis=0), strict=True))

    given = {
        "curve_fit": slopes,
        "maximum_likelihood": of_density,
        "least_squares": lambda values, y: slopes(T, *values.values()) / NOISE,
        "minimize": of_sum,
    }[door]
    assert_first(call(door, jac=given, **how), PLAIN)
    # One that is wrong shows that it is used.
    wrong = call(door, jac=lambda *arguments: np.zeros(np.shape(given(*arguments)) or 3), **how)
    assert not np.allclose(wrong.x, PLAIN[0], rtol=0.05)


def loss(door, **how):
    fit = call(door, loss="soft_l1", **how)
    assert_allclose(np.asarray(fit.x)[0], reference(tuple, [4, 1, 1], loss="soft_l1")[0], rtol=1e-4)


def constraints(door, **how):
    """The product is 5 in the first curve, and in the second too small for its limit to matter."""

    def limit(x):
        return 4.9 - (x["a"] * x["k"] if isinstance(x, dict) else x[0] * x[1])

    fit = call(door, constraints={"type": "ineq", "fun": limit}, **how)
    assert_first(fit, reference(lambda z: (z[0], 4.9 / z[0], z[1]), [4, 1]))
    assert_allclose(np.asarray(fit.x)[1], reference(tuple, [4, 1, 1], Y[1])[0], rtol=2e-5)
    assert fit.dof is None or np.asarray(fit.dof).tolist() == [22, 21, 22]


def prior(door, **how):
    fit = call(door, prior={"k": ([1.05, 1.0, 0.9], 0.01)}, **how)
    best = optimize.least_squares(
        lambda z: np.r_[(decay(T, *z) - Y[0]) / NOISE, (z[1] - 1.05) / 0.01], [4, 1, 1], xtol=1e-13
    )
    assert_first(fit, (best.x, np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))))
    assert_allclose(np.asarray(fit.cost)[0], best.cost)
    assert np.all(fit.dof == len(T) - 2)


DOORS = ["minimize", "least_squares", "curve_fit", "maximum_likelihood"]
OPTIONS = [names, shapes, bounds, fixed, ties, shared, intervals, starts, where, jac, loss]
OPTIONS += [constraints, prior]
MEANINGLESS = {
    (shared, "minimize"): "the problems' values need not be in one unit, so they do not add up",
    (loss, "minimize"): "there are no residuals",
    (loss, "maximum_likelihood"): "the density is the loss",
    (prior, "minimize"): "the function is whatever its author adds up",
}
WAYS = {
    "default": {},
    "on arrays": {"jit": False, "vectorized": False},
    "Dask": {"lazy": True},
}


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize(
    "option",
    [
        pytest.param(one, marks=[pytest.mark.slow] * (one in (constraints, prior)))
        for one in OPTIONS
    ],
    ids=lambda option: option.__name__,
)
@pytest.mark.parametrize(
    "way", ["default", *(pytest.param(way, marks=pytest.mark.slow) for way in list(WAYS)[1:])]
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning:test_doors")  # overflow, at a wild start
@pytest.mark.sweep(every=3)
def test_the_matrix(way, option, door):
    if (option, door) in MEANINGLESS:
        with pytest.raises(TypeError, match=option.__name__):
            option(door, **WAYS[way])
    else:
        option(door, **WAYS[way])


@pytest.mark.parametrize("door", DOORS[1:])
@pytest.mark.sweep(every=3)
@pytest.mark.slow
def test_arrays_ties_sets_and_intervals_at_once(door):
    def model(t, sizes, k, half_life):
        return decay(t, sizes[..., 0], np.log(2) / half_life, sizes[..., 1])

    DENSITIES[model] = lambda y, sizes, k, half_life: DENSITIES[decay](
        y, sizes[..., 0], np.log(2) / half_life, sizes[..., 1]
    )
    options = {"shared": "k", "intervals": 0.9}
    start = {"sizes": [4.0, 0.8], "k": 0.8, "half_life": 1.0}
    tie = {"half_life": lambda k: np.log(2) / k}
    fit = call(door, model, start, shapes={"sizes": 2}, fixed=tie, **options)
    plain = call("curve_fit", **options)
    assert_allclose(fit.x[:, [0, 2, 1]], plain.x, rtol=2e-5)
    assert_allclose(fit.intervals["sizes"][:, 1], plain.intervals["c"], rtol=1e-4)
    assert_allclose(fit.intervals["half_life"], np.log(2) / plain.intervals["k"][:, ::-1], 1e-4)


@pytest.mark.slow
def test_labelled_data_and_tables_take_the_same_options():
    def density(y, sizes, k):
        return -0.5 * ((decay(T, sizes[..., 0], k, sizes[..., 1]) - y) / NOISE) ** 2

    options = {"shapes": {"sizes": 2}, "shared": "k", "jit": False}
    plain = call("curve_fit", shared="k", jit=False)
    data = xr.DataArray(Y, {"t": T}, ("well", "t"))
    start = {"sizes": xr.DataArray(plain.x[:, ::2].T * 0.9, dims=("part", "well")), "k": 0.8}
    maps = xo.xarray.maximum_likelihood(density, data, "t", p0=start, shared_dim="well", **options)
    table = pd.DataFrame({"well": np.repeat([0, 1, 2], len(T)), "y": Y.ravel(), "top": 4.0})
    start = {"sizes": ["top", 0.8], "k": 0.8}
    rows = xo.tables.maximum_likelihood(density, table, "y", "well", p0=start, **options)
    for labelled in (maps, rows):
        assert_allclose(labelled["sizes[1]"], plain.params["c"], rtol=2e-5)
        assert_allclose(labelled["k_stderr"], plain.errors["k"], rtol=0.02)


def test_a_likelihoods_set_has_the_intervals_of_its_whole_cost():
    """With so many members, each one's own profile stands on a model of the others."""
    data = np.random.default_rng(1).normal(np.arange(40.0)[:, None], 2, (40, 6))
    logpdf = lambda x, mean, width: -np.log(width) - 0.5 * ((x - mean) / width) ** 2  # noqa: E731
    fit = xo.maximum_likelihood(logpdf, data, shared="width", intervals=0.9, jit=True)
    squares, rise = np.sum((data - data.mean(axis=1, keepdims=True)) ** 2), stats.chi2.ppf(0.9, 1)
    half = np.sqrt(squares * np.expm1(rise / data.size) / 6)
    assert_allclose(fit.intervals["mean"], data.mean(axis=1)[:, None] + [-half, half], atol=2e-3)
    ratio = squares / data.size / fit.intervals["width"][0] ** 2
    assert_allclose(data.size * (ratio - 1 - np.log(ratio)), rise, rtol=2e-3)
