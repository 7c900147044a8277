"""What fitting an image or a screen needs: names, masks, axes, starts, counts and errors."""

import tracemalloc

import dask
import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from libraries import to_host
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo

T = np.linspace(0, 4, 20)
RATES = np.linspace(0.5, 2, 6).reshape(2, 3)


def decay(t, height, rate, floor):
    return height * np.e ** (-rate * t) + floor


Y = decay(T, 3, RATES[..., None], 1) + np.random.default_rng(0).normal(0, 0.01, (2, 3, 20))


def lazily(model, t, y, p0=None, **options):
    fit = xo.dask.curve_fit(model, t, da.from_array(y, chunks=2), p0, **options)
    return dask.compute(fit, scheduler="sync")[0]


def compiled(*args, **options):
    fit = xo.curve_fit(*args, jit=True, **options)
    assert fit.compiled
    return fit


every_path = pytest.mark.parametrize("fit_with", [xo.curve_fit, compiled, lazily])


@every_path
def test_names_axis_where_and_fixed(fit_with):
    options = {"bounds": {"rate": (None, 1.5)}, "fixed": {"floor": 1}, "where": RATES > 0.6}
    stack = np.moveaxis(Y, -1, 0)
    fit = fit_with(decay, T, stack, {"height": Y.max(-1)}, axis=0, keep_fun=False, **options)
    assert fit.status[0, 0] == xo.Status.SKIPPED and fit.nfev[0, 0] == 0
    assert np.isnan(fit.x[0, 0]).all() and np.isinf(fit.stderr[0, 0]).all()
    assert_array_equal(fit.success, RATES > 0.6)
    good = fit.success
    assert_allclose(fit.params["rate"][good], np.minimum(RATES, 1.5)[good], rtol=0.02)
    assert np.all(fit.params["floor"][good] == 1) and np.all(fit.errors["floor"][good] == 0)
    assert fit.fun is None and np.all(fit.dof[good] == 18)
    assert_array_equal(fit.active_mask[..., 1][good], (RATES > 1.5)[good])


@pytest.mark.sweep(every=4)
def test_names_where_starts_and_counts_on_every_library(lib):
    counts = np.round(100 * Y)
    options = {"loss": "poisson", "fixed": {"floor": 100}, "starts": 2}
    expected = xo.curve_fit(decay, T, counts, {"height": 200}, where=RATES > 0.6, **options)
    fit = xo.curve_fit(
        decay, lib.array(T), lib.array(counts), {"height": 200}, where=RATES > 0.6, **options
    )
    assert_allclose(to_host(fit.x), expected.x, rtol=2e-3)
    life = [xo.propagate(lambda height, rate, floor: 1 / rate, f)[1] for f in (fit, expected)]
    assert_allclose(to_host(life[0]), life[1], rtol=1e-2)


@every_path
def test_masked_points_are_omitted(fit_with):
    mask = np.zeros(Y.shape, bool)
    mask[..., 3] = mask[1, 2] = True
    fit = fit_with(decay, T, np.ma.array(np.where(mask, 1e6, Y), mask=mask))
    plain = xo.curve_fit(decay, np.delete(T, 3), np.delete(Y, 3, -1))
    assert fit.status[1, 2] == xo.Status.SKIPPED
    assert_allclose(fit.x[0], plain.x[0], rtol=1e-5)
    assert_allclose(fit.stderr[0], plain.stderr[0], rtol=1e-3)


@every_path
def test_goodness_of_fit(fit_with):
    sigma = np.linspace(0.005, 0.02, 20)
    fit = fit_with(decay, T, Y, sigma=sigma)
    chi2 = np.sum(((decay(T, *np.moveaxis(fit.x, -1, 0)[..., None]) - Y) / sigma) ** 2, -1)
    mean = np.average(Y, -1, sigma**-2, keepdims=True)
    assert_allclose(fit.reduced_chi2, chi2 / 17)
    assert_allclose(fit.r_squared, 1 - chi2 / np.sum(((Y - mean) / sigma) ** 2, -1))


@every_path
def test_starts_find_a_frequency_that_one_start_misses(fit_with):
    def wave(t, frequency):
        return np.sin(frequency * t)

    truth = np.array([[4.0], [6.0], [1.1]])
    one, many = (
        fit_with(wave, T, wave(T, truth), [1], bounds=(0, 8), starts=s) for s in (None, 12)
    )
    assert np.abs(one.x - truth)[:2].min() > 1
    assert_allclose(many.x, truth, rtol=1e-6)
    assert np.all(many.nfev > one.nfev)


def test_minimize_and_least_squares_take_starts_and_where():
    options = {"starts": [[-2.0]], "where": [True, False]}
    wells = xo.minimize(lambda x: (x[:, 0] ** 2 - 4) ** 2 + x[:, 0], [[2.0], [2.0]], **options)
    roots = xo.least_squares(
        lambda x: np.hstack([x**2 - 4, 0.1 * (x + 2)]), [[2.0], [2.0]], **options
    )
    for result in (wells, roots):
        assert_allclose(result.x[0], -2, atol=0.05)
        assert result.status[1] == xo.Status.SKIPPED


def spot(pixels, photons, x, y, width, background):
    squared = ((pixels[1] - x) ** 2 + (pixels[0] - y) ** 2) / width**2
    return photons / (2 * np.pi * width**2) * np.exp(-squared / 2) + background


@pytest.mark.slow
def test_poisson_errors_and_bands_match_the_scatter():
    pixels, truth = np.mgrid[:7, :7], (600, 3.2, 2.9, 1.1, 4)
    counts = np.random.default_rng(0).poisson(spot(pixels, *truth), (10_000, 7, 7))
    fit = xo.curve_fit(spot, pixels, counts, [500, 3, 3, 1, 1], axis=(-2, -1), loss="poisson")
    assert fit.success.all() and fit.fun.shape == counts.shape
    assert_allclose(fit.stderr.mean(0), fit.x.std(0), rtol=0.05)
    image, band = xo.propagate(lambda *p: spot(pixels, *p), fit)
    assert_allclose(band.mean(0), image.std(0), rtol=0.05)


@every_path
def test_a_step_to_a_negative_mean_is_rejected(fit_with):
    counts = np.array([[40, 22, 9, 3, 1, 1], [30, 20, 12, 5, 2, 1]])
    t = np.arange(6.0)
    fit = fit_with(lambda t, a, b: a - b * t, t, counts, [100, 1], loss="poisson")
    mean = fit.x[:, :1] - fit.x[:, 1:] * t
    assert fit.success.all() and np.all(mean > 0)
    assert_allclose((counts / mean - 1) @ np.stack([t**0, t], 1), 0, atol=1e-3)  # the score


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.slow
def test_an_integer_stack_is_never_converted_whole(tmp_path, jit):
    t = np.linspace(0, 1, 250)
    stack = np.lib.format.open_memmap(tmp_path / "stack.npy", "w+", np.uint8, (250, 200, 200))
    stack[:] = np.round(200 * t)[:, None, None]
    tracemalloc.start()
    fit = xo.curve_fit(lambda t, a: a * t, t, stack, axis=0, keep_fun=False, jit=jit, tile=512)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(fit.x, 200, rtol=1e-3)
    assert peak < 4 * stack.nbytes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p0": {"rat": 1}}, "height, rate, floor"),
        ({"fixed": {"offset": 1}}, "height, rate, floor"),
        ({"bounds": {"rate": 3}}, "low, high"),
        ({"axis": 3}, "from -3 to 2"),
        ({"where": np.ones(5, bool)}, "where"),
        ({"loss": "poisson", "sigma": 1}, "sigma must be None"),
        ({"loss": "poisson", "y": -Y}, "negative"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        xo.curve_fit(decay, T, **{"y": Y} | options)


def test_one_fit_prints_as_a_table():
    fit = xo.curve_fit(decay, T, Y[0, 0])
    name, value, error = repr(fit).splitlines()[3].split()
    assert name == "rate"
    assert_allclose([float(value), float(error)], [fit.x[1], fit.stderr[1]], rtol=0.01)


def test_propagate():
    fit = xo.curve_fit(decay, T, Y, where=RATES > 0.6)
    value, error = xo.propagate(lambda height, rate, floor: height + floor, fit)
    assert_allclose(value, fit.x @ [1, 0, 1])
    with np.errstate(invalid="ignore"):
        expected = np.sqrt(fit.cov @ [1, 0, 1] @ [1, 0, 1])
    assert_allclose(error, np.where(fit.success, expected, np.nan), rtol=1e-6)

    def shares(*p):
        return decay(T, *p) / decay(T, *p).sum()

    alone = xo.propagate(shares, xo.curve_fit(decay, T, Y[1, 1]))
    assert_allclose(np.array(xo.propagate(shares, fit))[:, 1, 1], alone, rtol=1e-4)
    lazy = xo.dask.curve_fit(decay, T, da.from_array(Y, chunks=2))
    assert_allclose(np.array(dask.compute(*xo.propagate(shares, lazy)))[:, 1, 1], alone, rtol=1e-4)


def test_only_what_depends_on_an_undetermined_parameter_has_an_infinite_error():
    fit = xo.curve_fit(lambda t, a, unused: a * t, T, Y[0, 0])
    error = xo.propagate(lambda a, unused: np.array([2 * a, a + unused]), fit)[1]
    assert_allclose(error, [2 * fit.stderr[0], np.inf], rtol=1e-6)


@pytest.mark.parametrize("lazy", [False, True])
def test_xarray(lazy):
    data = xr.DataArray(Y, {"row": [10, 20], "column": list("abc"), "time": T})
    data = data.transpose("time", "row", "column")
    data = data.chunk(row=1, time=7) if lazy else data
    options = {"p0": {"height": data.max("time").T}, "where": data.column != "c"}
    maps = xo.xarray.curve_fit(decay, data, "time", sigma=1 + data.time, **options)
    assert dask.is_dask_collection(maps) == lazy and set(maps.height.coords) == {"row", "column"}
    plain = xo.curve_fit(decay, T, Y, sigma=1 + T, where=[True, True, False])
    assert_allclose(maps.rate, plain.params["rate"], rtol=1e-5)
    assert_allclose(maps.floor_stderr, plain.errors["floor"], rtol=1e-3)
    assert_array_equal(maps.status, plain.status)
    with pytest.raises(ValueError, match="dimensions"):
        xo.xarray.curve_fit(decay, data, "tim")
    with pytest.raises(ValueError, match="coordinates"):
        xo.xarray.curve_fit(decay, data, "time", where=(data.row > 10)[::-1])


@pytest.mark.slow
def test_xarray_along_two_dimensions():
    images = spot(np.mgrid[:6, :7], np.array([300, 500])[:, None, None], 3.2, 2.5, 1, 2)
    data = xr.DataArray(images, dims=("frame", "i", "j")).T
    maps = xo.xarray.curve_fit(spot, data, ["i", "j"], p0=[400, 3, 3, 1, 1])
    assert_allclose([maps.photons, maps.x, maps.y], [[300, 500], [3.2, 3.2], [2.5, 2.5]], 1e-6)


def test_the_pictures_show_the_fit():
    fit = xo.curve_fit(decay, T, Y, where=RATES > 0.6)
    top, bottom = xo.plot.fits(decay, T, Y, fit, [(1, 2)]).axes
    assert_allclose(top.lines[0].get_ydata().astype(float), Y[1, 2])
    assert_allclose(top.lines[1].get_ydata(), decay(top.lines[1].get_xdata(), *fit.x[1, 2]))
    assert_allclose(bottom.lines[1].get_ydata().astype(float), -fit.fun[1, 2], atol=1e-12)
    assert len(xo.plot.fits(decay, T, Y, fit, ~fit.success).axes) == 2
    assert len(xo.plot.fits(decay, T, Y[0, 0], xo.curve_fit(decay, T, Y[0, 0])).axes) == 2
    shown = xo.plot.maps(fit).axes[1].images[0].get_array()
    assert_allclose(shown.filled(np.nan), fit.params["rate"])
    plt.close("all")
