"""Several experiments in one fit, against SciPy's fit of their residuals, reweighted by hand."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import xpoptim as xo
from xpoptim._arrays import to_host

slow = pytest.mark.slow
T, U = np.linspace(0, 4, 20), np.linspace(0.5, 9, 12)
START = {"a": 4, "k": 0.8, "top": 1}


def fall(t, a, k):
    return a / (1 + k * t)


def rise(t, top, k):
    return top * t / (k + t)


RNG = np.random.default_rng(0)
Y, Z = RNG.normal(fall(T, 5, 1), 0.2, (3, 20)), RNG.normal(rise(U, 2, 1), 0.01, (3, 12))


def parts_of(x, row=0):
    return [fall(T, x[0], x[1]) - Y[row], rise(U, x[2], x[1]) - Z[row]]


def kenward_and_rogers(jacobian, counts):
    """The covariance from a weighted Jacobian, whose weights come from so many points each."""
    cov, parts = np.linalg.inv(jacobian.T @ jacobian), np.split(jacobian, np.cumsum(counts)[:-1])
    whole, dof = np.zeros_like(cov), len(jacobian) - len(cov)
    for part in parts:
        information = part.T @ part
        freedom = len(part) - np.trace(cov @ information)
        unbiased = len(part) / freedom * dof / len(jacobian)
        whole += unbiased * (
            information + 4 / freedom * (information - information @ cov @ information)
        )
    return cov @ whole @ cov


def reweighted(parts, start, *, is_set=False):
    """Return x, its errors, and each experiment's variance."""
    variances = [1, 1]
    for _ in range(12):
        fit = optimize.least_squares(
            lambda x, v=variances: np.concatenate(
                [np.ravel(r) / s**0.5 for r, s in zip(parts(x), v, strict=True)]
            ),
            start,
            method="lm",
            ftol=1e-14,
            xtol=1e-14,
        )
        start, share = fit.x, 1 - len(start) / len(fit.fun)
        variances = [np.mean(r**2) / share for r in parts(fit.x)]
    counts = [len(fit.fun)] if is_set else [np.size(r) for r in parts(fit.x)]
    return fit.x, np.sqrt(np.diag(kenward_and_rogers(fit.jac, counts))), np.array(variances)


@pytest.mark.on_arrays
@pytest.mark.sweep(every=4)
def test_each_experiment_has_its_own_noise(lib):
    fit = xo.curve_fit(
        [fall, rise], [lib.array(T), lib.array(U)], [lib.array(Y), lib.array(Z)], START
    )
    x, errors, variances = reweighted(parts_of, [4, 1, 1])
    squares, points = np.array([r @ r for r in parts_of(x)]), np.array([20, 12])
    assert fit.names == ("a", "k", "top") and to_host(fit.success).all()
    expected = {"x": x, "stderr": errors, "reduced_chi2": variances, "cost": squares.sum() / 2}
    expected |= {"dof": 29, "aic": points @ np.log(squares / points) + 6}
    for name, value in expected.items():
        assert_allclose(to_host(fit[name])[0], value, rtol=max(1e-4, lib.tol), err_msg=name)
    assert_allclose(to_host(fit.fun[1])[0], parts_of(x)[1], atol=lib.tol)
    assert "3 CONVERGED" in repr(fit) and [part.shape for part in fit.at[1].fun] == [(20,), (12,)]


@slow
def test_no_start_and_any_units():
    fit = xo.curve_fit([fall, rise], [T, U], [1e6 * Y[0], 1e-3 * Z[0]], jit=False)
    x, errors, _ = reweighted(parts_of, [4, 1, 1])
    assert_allclose(np.array([fit.x, fit.stderr]) / [1e6, 1, 1e-3], [x, errors], rtol=1e-4)
    assert " and " in repr(fit) and fit.jac.shape == (32, 3)


@slow
def test_a_set_has_one_level_for_each_experiment():
    def parts(z):
        return [fall(T, z[:3, None], z[3]) - Y, rise(U, z[4:, None], z[3]) - Z]

    fit = xo.curve_fit([fall, rise], [T, U], [Y, Z], START, shared="k", jit=False)
    x, errors, variances = reweighted(parts, np.ones(7), is_set=True)
    assert_allclose([fit.x[0], fit.stderr[0]], [x[[0, 3, 4]], errors[[0, 3, 4]]], rtol=1e-4)
    assert_allclose(fit.reduced_chi2, [variances] * 3, rtol=1e-4)


@slow
def test_each_experiment_has_its_own_kind_of_data():
    """The first is an image with a gap, and the second has correlated noise."""

    def image(grid, a, k):
        return fall(grid[0] + grid[1], a, k)

    grid, y = np.meshgrid(T[::5], T[:5], indexing="ij"), Y[0].reshape(4, 5)
    cov, kept = 1e-4 * (np.eye(12) + 0.5), y != y[1, 2]
    data = [np.ma.masked_array(y, ~kept), Z[:1].T]
    options = {"sigma": [0.2, None], "data_cov": [None, cov], "absolute_sigma": True, "jit": False}
    fit = xo.curve_fit([image, rise], [grid, U[:, None]], data, START, axis=(0, 1), **options)
    root = np.linalg.inv(np.linalg.cholesky(cov))
    best = optimize.least_squares(
        lambda x: np.r_[(image(grid, *x[:2]) - y)[kept] / 0.2, root @ parts_of(x)[1]],
        [4, 1, 1],
        ftol=1e-14,
    )
    assert_allclose([*fit.x, fit.cost], [*best.x, best.cost], rtol=1e-5)
    assert fit.fun[0].shape == (4, 5) and fit.dof == 28


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"sigma_t": 0.02, "sigma": 0.2},
        {"sigma": abs},
        {"loss": "huber", "f_scale": 0.1},
        {"prior": {"k": (1.1, 0.05)}},
        {"intervals": 0.9},
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_list_of_one_is_a_plain_fit(options):
    fit = xo.curve_fit([fall], [T], [Y], [4, 1], jit=False, **options)
    plain = xo.curve_fit(fall, T, Y, [4, 1], jit=False, **options)
    for name in ("x", "stderr", "cost", "_intervals"):
        assert_allclose(
            getattr(fit, name) if getattr(plain, name) is not None else 0,
            0 if getattr(plain, name) is None else getattr(plain, name),
            rtol=1e-4,
            err_msg=name,
        )


@slow
def test_dask_cuts_every_experiment():
    lazy = xo.dask.curve_fit(
        [fall, rise], [T, U], [da.from_array(Y, (2, -1)), Z], START, sigma=[None, 1 + Z], jit=False
    )
    whole = xo.curve_fit([fall, rise], [T, U], [Y, Z], START, sigma=[None, 1 + Z], jit=False)
    for ours, theirs in zip(
        da.compute(lazy.fun[1], lazy.reduced_chi2), (whole.fun[1], whole.reduced_chi2), strict=True
    ):
        assert_allclose(ours, theirs, rtol=1e-6)


@slow
def test_an_exact_experiment_leaves_the_errors_of_another():
    def line(t, slope):
        return slope * t

    options = {"intervals": 0.9, "jit": False}
    alone = xo.curve_fit(fall, T, Y[0], [4, 1], **options)
    fit = xo.curve_fit(
        [fall, line], [T, 0.5 * np.arange(90)], [Y[0], np.arange(90)], [4, 1, 1], **options
    )
    assert fit.success and fit.dof == 107
    assert_allclose(fit.stderr[:2], alone.stderr, rtol=0.05)
    assert_allclose(np.diff(fit.intervals["k"]), np.diff(alone.intervals["k"]), rtol=0.06)
    assert_allclose(fit.reduced_chi2[0], alone.reduced_chi2, rtol=0.1)


@slow
def test_an_exact_experiment_leaves_the_errors_of_a_set():
    options, ramp = {"shared": "k", "intervals": 0.9, "jit": False}, np.arange(90.0)
    alone = xo.curve_fit(fall, T, Y, [4, 1], **options)
    data = [Y, np.tile(ramp, (3, 1))]
    fit = xo.curve_fit(
        [fall, lambda t, slope: slope * t], [T, ramp / 2], data, [4, 1, 1], **options
    )
    assert fit.success.all()
    assert_allclose(fit.stderr[:, :2], alone.stderr, rtol=0.05)
    assert_allclose(np.diff(fit.intervals["k"]), np.diff(alone.intervals["k"]), rtol=0.06)


def test_an_experiment_too_small_to_show_its_noise_is_no_success():
    assert not xo.curve_fit([fall, rise], [T, U[:1]], [Y[0], Z[0, :1]], START, jit=False).success


@slow
def test_the_picture_has_a_panel_for_each_experiment_and_bars_in_t():
    given = {"sigma": [0.2, 0.01], "sigma_t": [0.03, None]}
    fit = xo.curve_fit(
        [fall, rise], [T, U], [Y[0], Z[0]], START, absolute_sigma=True, jit=False, **given
    )
    first, _, second, _ = xo.plot.fits([fall, rise], [T, U], [Y[0], Z[0]], fit, **given).axes
    assert first.containers[0].has_xerr and not second.containers[0].has_xerr
    assert_allclose(np.ptp(first.collections[0].get_segments()[3][:, 0]), 0.06)
    t, curve = second.lines[-1].get_data()
    assert_allclose(curve, rise(t, fit.params["top"], fit.params["k"]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": Y}, "y must be a list of 2"),
        ({"sigma": [1, 2, 3]}, "sigma must be a list of 2"),
        ({"model": [fall, lambda t, *p: t]}, r"model\[1\] does not show"),
        ({"t": [T, T]}, r"model\[1\] has shape"),
        ({"p0": [1, 1]}, "each of a, k, top"),
    ],
)
def test_a_malformed_call_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        xo.curve_fit(**{"model": [fall, rise], "t": [T, U], "y": [Y, Z], "p0": START} | changes)


def first_line(t, first, slope):
    return first + slope * t


def second_line(t, second, slope):
    return second + slope * t


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize(("counts", "noise"), [((15, 9), 0.1), ((10, 10), 0.1), ((20, 6), 0.02)])
def test_the_errors_of_small_experiments_match_their_scatter(counts, noise):
    rng, truth, t = np.random.default_rng(0), [1, 2, 3], [np.linspace(-1, 1, n) for n in counts]
    y = [
        rng.normal(first_line(t[0], 1, 2), 0.1, (3000, counts[0])),
        rng.normal(second_line(t[1], 3, 2), noise, (3000, counts[1])),
    ]
    call = [first_line, second_line], t, y, truth
    plain = xo.curve_fit(*call, intervals=0.95, jit=False)
    for (low, high), value in zip(
        (ends.T for ends in plain.intervals.values()), truth, strict=True
    ):
        assert 0.925 < np.mean((low < value) & (value < high)) < 0.965
    robust = xo.curve_fit(*call, loss="huber", f_scale="auto", jit=False)
    assert robust.success.mean() > 0.99
    within = (abs(robust.x - truth) < robust.stderr)[robust.success].mean(axis=0)
    assert np.all((within > 0.6) & (within < 0.71))  # Student's is 0.63 for 4 degrees of freedom
