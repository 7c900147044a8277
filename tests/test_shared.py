"""Parameters that the curves of a set share, against the same problem written out for SciPy."""

import itertools
import tracemalloc
from pathlib import Path

import array_api_compat as compat
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo
from xpoptim._arrays import to_host
from xpoptim._steps.sets.membership import Membership

STREAK = Path(__file__).parents[2] / "shared" / "data" / "streak_camera.npz"
T = np.linspace(0, 4, 16)
START = [4.0, 0.8, 0.5]
both_ways = pytest.mark.parametrize("jit", [False, True])


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def decays(shape=(6,), noise=0.1, seed=0, t=T):
    rng = np.random.default_rng(seed)
    clean = decay(t, rng.uniform(3, 9, (*shape, 1)), 1.3, rng.uniform(-0.3, 1, (*shape, 1)))
    return rng.normal(clean, noise)


def by_scipy(residuals, start, shared, lower=-np.inf, **options):
    """x, and each curve's block of the covariance. `residuals` takes (curves, n)."""
    k, n = start.shape
    places = np.arange(k * n).reshape(k, n)
    places[:, shared] = places[0, shared]
    used, places = np.unique(places, return_inverse=True)
    run = scipy.optimize.least_squares(
        lambda z: residuals(z[places]).ravel(),
        start.ravel()[used],
        "3-point",
        (np.broadcast_to(lower, start.shape).ravel()[used], np.inf),
        "dogbox" if np.ndim(lower) else "trf",
        ftol=1e-15,
        xtol=1e-15,
        gtol=1e-12,
        **options,
    )
    cov = np.linalg.inv(run.jac.T @ run.jac)
    return run.x[places], cov[places[:, :, None], places[:, None, :]], run.cost


def assert_same(fit, found, where=..., *, absolute=False, dof=None):
    x, cov, cost = found
    cov = cov if absolute else cov * 2 * cost / fit.dof[where].max()
    errors = np.sqrt(np.einsum("kii->ki", cov))
    assert fit.success[where].all(), fit.message
    assert np.all(np.abs(fit.x[where] - x) <= 1e-3 * errors)
    assert_allclose((fit.cov[where] - cov) / errors[:, None] / errors[..., None], 0, atol=1e-3)
    assert_allclose(fit.cost[where].sum(), cost, rtol=1e-7)
    assert dof is None or (fit.dof[where] == dof).all()


def residuals_of(y, sigma=1.0, t=T):
    return lambda x: np.nan_to_num((decay(t, *x.T[..., None]) - y) / sigma)


@both_ways
@pytest.mark.parametrize("shared", [[1], [0, 2], [0, 1, 2]])
@pytest.mark.sweep(every=3)
def test_the_dense_answer_and_covariance(shared, jit):
    y, names = decays(), np.array(["height", "rate", "floor"])[shared]
    fit = xo.curve_fit(decay, T, y, START, shared=names, jit=jit, keep_jac=True)
    free = 6 * (3 - len(shared)) + len(shared)
    assert_same(fit, by_scipy(residuals_of(y), np.tile(START, (6, 1)), shared), dof=96 - free)
    assert fit.compiled == jit and (np.ptp(fit.x[:, shared], axis=0) == 0).all()
    assert_allclose(fit.fun, residuals_of(y)(fit.x), atol=1e-12)
    assert_allclose(fit.jac[..., 0], np.exp(-fit.x[:, 1:2] * T), atol=1e-7)
    assert_allclose(fit.r_squared, 1 - 2 * fit.cost / (16 * y.var(axis=1)))
    assert_allclose(fit.reduced_chi2, 2 * fit.cost.sum() / (96 - free))
    assert_allclose(fit.bic, 96 * np.log(2 * fit.cost.sum() / 96) + free * np.log(96))


@both_ways
def test_sigma_masks_and_bounds(jit):
    y, sigma = decays((8,)), np.linspace(0.05, 0.2, 16)
    y[2, :5] = y[5, 3] = np.nan
    options = {"sigma": sigma, "absolute_sigma": True, "bounds": {"floor": (0.2, None)}}
    fit = xo.curve_fit(decay, T, np.ma.masked_invalid(y), START, shared="rate", jit=jit, **options)
    found = by_scipy(residuals_of(y, sigma), np.tile(START, (8, 1)), [1], [-np.inf, -np.inf, 0.2])
    assert_same(fit, found, absolute=True, dof=128 - 6 - 17)
    assert (fit.active_mask[:, 2] == -1).any() and not fit.active_mask[:, :2].any()
    assert fit.optimality.max() < 1e-2 < np.abs(fit.grad).max()


@both_ways
@pytest.mark.sweep(every=6)
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses(loss, jit):
    y = decays()
    y[::2, 6] += 3
    start = xo.curve_fit(decay, T, decays(), START, shared="rate").x
    fit = xo.curve_fit(decay, T, y, start, shared="rate", loss=loss, f_scale=0.3, jit=jit)
    x, _, cost = by_scipy(residuals_of(y), start, [1], loss=loss, f_scale=0.3)
    assert fit.success.all() and np.all(np.abs(fit.x - x) <= 1e-3 * fit.stderr)
    assert_allclose(fit.cost.sum(), cost, rtol=1e-7)

    def as_one(t, rate, *others):
        return decay(t, np.array(others[:6])[:, None], rate, np.array(others[6:])[:, None])

    call = {"axis": (0, 1), "loss": loss, "f_scale": 0.3, "jit": False}
    dense = xo.curve_fit(as_one, T, y, [x[0, 1], *x[:, 0], *x[:, 2]], **call).stderr
    assert_allclose(fit.stderr.T, [dense[1:7], dense[[0] * 6], dense[7:]], rtol=0.03)


@both_ways
@pytest.mark.sweep(every=2)
def test_counts(jit):
    y = np.random.default_rng(1).poisson(8 * decays(noise=0) + 6)
    fit = xo.curve_fit(decay, T, y, [40, 1, 9], shared="rate", loss="poisson", jit=jit)
    mean, shape = decay(T, *fit.x.T[..., None]), np.exp(-fit.x[:, 1:2] * T)
    columns = np.stack([shape, -T * fit.x[:, :1] * shape, 0 * shape + 1])
    score = np.sum(columns * (y / mean - 1), axis=-1)
    assert fit.success.all() and np.abs([*score[0], score[1].sum(), *score[2]]).max() < 1e-3
    information = np.einsum("ikm,jkm->kij", columns, columns / mean)
    assert_allclose(fit.stderr[:, 1], np.sum(1 / np.linalg.inv(information)[:, 1, 1]) ** -0.5, 1e-5)


def test_fixed_parameters_and_bounds_on_a_shared_one():
    y = decays()
    fit = xo.curve_fit(decay, T, y, START, shared=["rate", "floor"], fixed={"floor": 0.25})
    alike = xo.curve_fit(lambda t, a, k: decay(t, a, k, 0.25), T, y, START[:2], shared="k")
    assert_allclose(fit.stderr, np.pad(alike.stderr, [(0, 0), (0, 1)]), rtol=1e-5)
    assert_array_equal(fit.dof, alike.dof)
    fit = xo.curve_fit(decay, T, y, START, shared="rate", bounds={"rate": (0, np.arange(1, 7))})
    assert fit.success.all() and (fit.params["rate"] == 1).all()
    with pytest.raises(ValueError, match="no one value for a set"):
        xo.curve_fit(decay, T, y, START, shared="rate", fixed={"rate": np.arange(6)})


@both_ways
def test_curves_that_are_too_short_to_be_fitted_alone(jit):
    t = np.random.default_rng(2).uniform(0, 3, (30, 2))
    y = decay(t, np.linspace(3, 9, 30)[:, None], 1.3, 0.5) + 0.01 * np.sin(1e3 * t)
    fit = xo.curve_fit(decay, t, y, START, batch_t=True, shared=["rate", "floor"], jit=jit)
    assert_same(fit, by_scipy(residuals_of(y, t=t), np.tile(START, (30, 1)), [1, 2]), dof=28)


@pytest.mark.parametrize(("axis", "moved"), [(0, (2,)), (1, (2,)), ((0, 2), (1, 2))])
def test_many_sets_are_each_as_if_alone(axis, moved):
    y = decays((3, 4, 5))
    y[0, 1, 2] = np.nan
    fit = xo.curve_fit(decay, T, y, START, shared="rate", shared_axis=axis)
    y, x, status = (np.moveaxis(a, axis, moved) for a in (y, fit.x, fit.status))
    for index in list(np.ndindex(y.shape[: moved[0]]))[:3]:
        alone = xo.curve_fit(decay, T, y[index], START, shared="rate")
        assert_allclose(x[index], alone.x, atol=1e-7)
        assert_array_equal(status[index], alone.status)


@both_ways
def test_bad_curves_are_left_out_and_harm_no_other(jit):
    def peak(t, height, centre, width):
        return height * np.exp(-0.5 * ((t - centre) / width) ** 2)

    rng = np.random.default_rng(3)
    y = rng.normal(peak(T, 5, rng.uniform(1.5, 2.5, (12, 1)), 0.6), 0.1)
    y[1, 3], y[4], y[7] = np.nan, np.inf, np.exp(4 * (T - 4))
    start = np.tile([4.0, 2, 0.5], (12, 1))
    start[9, 1] = 300
    fit = xo.curve_fit(peak, T, y, start, shared="width", where=np.arange(12) != 2, jit=jit)
    assert [xo.Status(s).name for s in fit.status[[1, 2, 4, 9]]] == [
        "NONFINITE", "SKIPPED", "NONFINITE", "STALLED",
    ]  # fmt: skip
    good = fit.success
    found = by_scipy(lambda x: peak(T, *x.T[..., None]) - y[good], fit.x[good] * 1.01, [2])
    assert_same(fit, found, good, dof=good.sum() * 14 - 1)
    assert good.sum() >= 7 and np.isnan(fit.x[2]).all() and np.isnan(fit.stderr[1]).all()


def test_a_curve_that_runs_away_is_left_out():
    def saturating(t, top, half, floor):
        return top * t / (half + t) + floor

    y = np.random.default_rng(4).normal(saturating(T, 5, np.linspace(0.5, 1, 8)[:, None], 1), 0.05)
    y[3] = 1 + T + 0.02 * T**2
    fit = xo.curve_fit(saturating, T, y, [4, 1, 0.5], shared="floor")
    without = xo.curve_fit(saturating, T, np.delete(y, 3, 0), [4, 1, 0.5], shared="floor")
    assert fit.status[3] == xo.Status.UNBOUNDED and fit.success.sum() == 7
    assert_allclose(np.delete(fit.x, 3, 0), without.x, rtol=1e-6)


@both_ways
@pytest.mark.sweep(every=2)
def test_what_is_undetermined_has_infinite_errors(jit):
    y = decays()
    plain = xo.curve_fit(decay, T, y, START, shared="rate")
    for model, lost in [
        (lambda t, a, k, c, g: decay(t, g * a, k, c), [0, 3]),
        (lambda t, a, k, c, g: decay(t, a, k + g, c), [1, 3]),
        (lambda t, a, k, c, g: decay(t, a, k, c), [3]),
    ]:
        fit = xo.curve_fit(model, T, y, [*START, 1], shared=["k", "g"], jit=jit)
        assert fit.success.all() and np.isinf(fit.stderr[:, lost]).all()
        kept = np.setdiff1d(range(3), lost)
        expected = plain.stderr[:, kept] * np.sqrt(plain.dof / fit.dof)[:, None]
        assert_allclose(fit.stderr[:, kept], expected, rtol=0.01)


def test_a_shared_start_on_a_plateau_is_no_success():
    def peak(t, height, centre):
        return height * np.exp(-((t - centre) ** 2))

    y = np.random.default_rng(0).normal(peak(T, np.arange(1, 5)[:, None], 2), 0.05)
    assert not xo.curve_fit(peak, T, y, [1, 90], shared="centre").success.any()


@both_ways
@pytest.mark.sweep(every=5)
@pytest.mark.parametrize("seed", range(10))
def test_any_units_and_noise(seed, jit):
    rng = np.random.default_rng(seed)
    size, time = 10 ** rng.uniform(-9, 9, 2)
    y, units = decays((20,), [0, 1e-8, 0.3][seed % 3], seed), np.array([size, 1 / time, size])
    start = START * rng.uniform(0.4, 2.5, 3)
    fit = xo.curve_fit(decay, T * time, y * size, start * units, shared="rate", jit=jit)
    x = by_scipy(residuals_of(y), np.tile(START, (20, 1)), [1])[0]
    assert fit.success.all(), fit.message
    assert np.all(np.abs(fit.x / units - x) <= 1e-9 + 0.01 * fit.stderr / units)


def test_curves_leave_the_plateau_that_a_poor_shared_start_drove_them_to():
    def response(t, low, high, slope, potency):
        return low + (high - low) / (1 + 10 ** (slope * (t - potency)))

    rng, t = np.random.default_rng(0), np.linspace(-9, -4, 10)
    y = rng.normal(
        response(t, 5, 100, rng.uniform(0.7, 2, (30, 1)), rng.uniform(-8, -4, (30, 1))), 5
    )
    poor, good = (
        xo.curve_fit(response, t, y, [*own, 1.3, -6], shared=["low", "high"], jit=True)
        for own in ([10, 50], [5, 100])
    )
    assert poor.success.all()
    assert_allclose(poor.cost.sum(), good.cost.sum())


@pytest.mark.slow
def test_no_start():
    def two_decays(t, a, fast, b, slow):
        return a * np.exp(-t / fast) + b * np.exp(-t / slow)

    def line(t, height, centre, width):
        return height / (1 + ((t - centre) / width) ** 2)

    rng, t = np.random.default_rng(5), np.linspace(0, 1.2e-8, 60)
    a, b = rng.uniform(200, 900, (2, 2, 12, 1))
    y = rng.normal(two_decays(t, a, 6e-10, b, np.array([[[3e-9]], [[5e-9]]])), 3)
    fit = xo.curve_fit(two_decays, t, y, shared=["fast", "slow"], shared_axis=1)
    assert fit.success.all()
    assert_allclose(np.sort(fit.x[:, 0, 1::2]), [[6e-10, 3e-9], [6e-10, 5e-9]], rtol=0.02)
    t, centres = np.linspace(500, 700, 80), rng.uniform(520, 680, (30, 1))
    fit = xo.curve_fit(line, t, rng.normal(line(t, 40, centres, 4), 0.5), shared="width")
    assert fit.success.all()
    assert_allclose(fit.params["centre"], centres[:, 0], atol=0.3)


def test_several_starts_and_limits():
    def wave(t, height, rate):
        return height * np.sin(rate * t)

    y = wave(T, np.arange(1, 4)[:, None], 5)
    assert xo.curve_fit(wave, T, y, [1, 1], shared="rate").cost.sum() > 1
    fit = xo.curve_fit(wave, T, y, [1, 1], shared="rate", starts=[[1, 4.8], [1, 2]])
    assert_allclose(fit.params["rate"], 5)
    for limit, count in [("maxiter", "nit"), ("maxfev", "nfev")]:
        fit = xo.curve_fit(decay, T, decays(), START, shared="rate", **{limit: 2})
        assert (fit.status == xo.Status[limit.upper()]).all() and (fit[count] == 2).all()


@pytest.mark.filterwarnings("ignore:Conversion of an array")  # by `float`, on older NumPy
@pytest.mark.on_arrays
def test_a_jacobian_complex_data_and_a_model_for_one_curve():
    def jac(t, height, rate, floor):
        return np.stack(
            np.broadcast_arrays(np.exp(-rate * t), -t * decay(t, height, rate, 0), 1), -1
        )

    y = decays()
    plain = xo.curve_fit(decay, T, y, START, shared="rate")
    assert_allclose(xo.curve_fit(decay, T, y, START, shared="rate", jac=jac).cov, plain.cov, 1e-4)
    with pytest.warns(RuntimeWarning, match="one curve at a time") as caught:
        fit = xo.curve_fit(lambda t, a, k, c: decay(t, float(a), k, c), T, y, START, shared="k")
    assert sum(issubclass(own.category, RuntimeWarning) for own in caught) == 1
    assert_allclose(fit.x, plain.x, rtol=1e-5)
    fit = xo.curve_fit(lambda t, a, k, c: 1j * decay(t, a, k, c), T, 1j * y, START, shared="k")
    assert_allclose(fit.fun, 1j * plain.fun, atol=1e-5)


@pytest.mark.sweep(every=6)
def test_on_every_back_end(lib):
    def model(t, height, rate, floor):
        return height * compat.array_namespace(t).exp(-rate * t) + floor

    y, where = decays((2, 4)), np.arange(8).reshape(2, 4) != 5
    options = {"shared": "rate", "shared_axis": 1, "where": where}
    fit = xo.curve_fit(model, lib.array(T), lib.array(y), START, **options)
    plain = xo.curve_fit(decay, T, y, START, **options)
    assert fit.x.dtype == lib.dtype and compat.device(fit.x) == compat.device(lib.array(0.0))
    assert_array_equal(to_host(fit.success), where)
    assert_allclose(to_host(fit.x), plain.x, atol=lib.tol)
    assert_allclose(to_host(fit.stderr), plain.stderr, rtol=100 * lib.tol**1.5 + 1e-5)


def test_memory_is_linear_in_the_curves():
    peaks = []
    for curves in (10, 10_000, 40_000):
        y = decays((curves,))
        tracemalloc.start()
        fit = xo.curve_fit(decay, T, y, START, shared="rate", jit=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert fit.success.all() and abs(fit.x[0, 1] - 1.3) < 4 * fit.stderr[0, 1]
    assert peaks[2] < 4.2 * peaks[1]


def test_labelled_and_lazy_arrays():
    y = decays((3, 4))
    plain = xo.curve_fit(decay, T, y, START, shared="rate", shared_axis=0)
    data = xr.DataArray(y, {"time": T}, ("well", "plate", "time")).transpose("time", ...)
    for own in (data, data.chunk(plate=2)):
        maps = xo.xarray.curve_fit(decay, own, "time", p0=START, shared="rate", shared_dim="well")
        assert_allclose(maps.rate_stderr, plain.errors["rate"], rtol=1e-6)
    with pytest.raises(ValueError, match=r"one chunk.*rechunk\(\{0: -1\}\)"):
        xo.dask.curve_fit(decay, T, da.from_array(y, (1, 4, 16)), START, shared="rate")
    with pytest.raises(ValueError, match="shared_dim must name some of"):
        xo.xarray.curve_fit(decay, data, "time", shared="rate", shared_dim="time")


@pytest.mark.slow
def test_the_sets_of_a_table_span_groups_of_any_size():
    y = decays((2, 5))
    for i, length in enumerate([16, 9, 4, 9, 0]):
        y[:, i, length:] = np.nan
    table = xr.DataArray(y, {"t": T}, ("plate", "well", "t")).to_dataframe("y").reset_index()
    table, keys = table.sample(frac=1, random_state=0), ["well", "plate"]
    options = {"p0": START, "shared": "rate", "intervals": 0.9}
    found = xo.tables.curve_fit(decay, table, "t", "y", keys, shared_by="plate", **options)
    fit = xo.curve_fit(decay, T, y.swapaxes(0, 1), shared_axis=0, nan_policy="omit", **options)
    assert_array_equal(found.status, fit.status.ravel())
    for name, own in [
        ("height", fit.x[..., 0]),
        ("aic", fit.aic),
        ("floor_low", fit.intervals["floor"][..., 0]),
    ]:
        assert_allclose(found[name], own.ravel(), rtol=1e-4)
    assert xo.tables.curve_fit(decay, table, "t", "y", keys, shared="rate").rate.nunique() == 1
    assert isinstance(
        xo.tables.curve_fit(decay, table[:0], "t", "y", keys, **options), pd.DataFrame
    )
    with pytest.raises(ValueError, match="not constant within each group"):
        xo.tables.curve_fit(decay, table, "t", "y", "well", shared_by="plate", **options)


def test_a_table_with_no_start():
    table = xr.DataArray(decays((3,)), {"t": T}, ("well", "t")).to_dataframe("y").reset_index()[:-2]
    found = xo.tables.curve_fit(decay, table, "t", "y", "well", shared="rate")
    assert found.success.all() and found.rate.nunique() == 1 and abs(found.rate[0] - 1.3) < 0.1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"shared": "rat"}, "Did you mean 'rate'"),
        ({"shared": [1]}, "names of parameters"),
        ({"shared_axis": 0}, "names no parameter"),
        ({"shared": "rate", "shared_axis": 1}, "axis of the batch"),
        ({"shared": "rate", "history": True}, "cannot go with shared"),
    ],
)
def test_a_malformed_call_is_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        xo.curve_fit(decay, T, decays(), START, **options)


def test_one_curve_and_none():
    y = decays()
    one, plain = (xo.curve_fit(decay, T, y[0], START, shared=own) for own in ("rate", None))
    assert_allclose(one.cov, plain.cov, rtol=1e-4)
    assert one.success is np.True_ and one.dof == 13
    assert xo.curve_fit(decay, T, y[:0], START, shared="rate").x.shape == (0, 3)
    assert not xo.curve_fit(decay, T, y * np.nan, START, shared="rate").success.any()


@pytest.mark.skipif(not STREAK.exists(), reason="the real data are not here")
@pytest.mark.parametrize("jit", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_real_streak_camera_image(jit):
    def blurred(t, k, c, w):
        return (
            np.exp(k * (c - t + k * w * w / 2))
            * scipy.special.erfc((c + k * w * w - t) / (w * 2**0.5))
            / 2
        )

    def model(t, k1, k2, k3, c, w, a1, a2, a3, b):
        return a1 * blurred(t, k1, c, w) + a2 * blurred(t, k2, c, w) + a3 * blurred(t, k3, c, w) + b

    data, start = np.load(STREAK), [0.2, 0.05, 0.01, -83, 1.5, 1, 1, 1, 1]
    shared = ["k1", "k2", "k3", "c", "w"]
    fit = xo.curve_fit(
        model, data["time"], data["signal"].astype(float), start, shared=shared, jit=jit
    )
    assert fit.success.all() and (fit.dof == 45_026).all()
    assert np.all(np.abs(fit.x[:, :5] - data["reference_shared"]) < 1e-2 * data["reference_errors"])
    assert_allclose(fit.stderr[0, :5], data["reference_errors"], rtol=1e-3)
    assert_allclose(fit.cost.sum(), 75_247_266.83, rtol=1e-9)


@pytest.mark.parametrize("solves", [0, 1, 3])
def test_an_interrupt_leaves_the_last_step(solves, monkeypatch):
    y, again, calls = decays((2, 3)), Membership.solve, itertools.count()
    options = {"shared": "rate", "shared_axis": -1}
    whole = xo.curve_fit(decay, T, y, START, **options)

    def interrupted(*arguments, **more):
        if next(calls) == solves:
            raise KeyboardInterrupt
        return again(*arguments, **more)

    monkeypatch.setattr(Membership, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        xo.curve_fit(decay, T, y, START, **options)
    partial = caught.value.partial_result
    assert np.all(partial.status == xo.Status.UNFINISHED) and partial.names == whole.names
    if solves:
        assert_allclose(partial.fun, decay(T, *np.moveaxis(partial.x, -1, 0)[..., None]) - y)
    assert_allclose(partial.params["rate"], whole.x[..., 1] if solves > 1 else START[1], 0.01)
    assert_allclose(xo.curve_fit(decay, T, y, partial.x, **options).x, whole.x, 1e-5)


@both_ways
@pytest.mark.sweep(every=2)
def test_members_with_fewer_points_than_parameters_all_stay(jit):
    """Each member is a point with an error in t, and has dependent columns for the shared three."""

    def point(i, height, rate, floor, place):
        return np.where(i == 0, decay(place, height, rate, floor), place)

    rng, true = np.random.default_rng(12), np.linspace(0, 4, 12)
    t, y = rng.normal(true, 0.1, (100, 12)), rng.normal(decay(true, 5, 1, 1), 0.05, (100, 12))
    fit = xo.curve_fit(
        point,
        np.arange(2),
        np.stack([y, t], axis=-1),
        {"height": 4, "rate": 0.8, "floor": 0.8, "place": t},
        sigma=[0.05, 0.1],
        shared=["height", "rate", "floor"],
        shared_axis=1,
        jit=jit,
    )
    assert fit.success.all()
