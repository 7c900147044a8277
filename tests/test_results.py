"""Results: some problems of a batch, what is shown, and Datasets and tables."""

from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo
from xpoptim._arrays import to_host

pytestmark = pytest.mark.on_arrays
DATA, T = Path(__file__).parent / "data", np.arange(6.0)
Y = np.random.default_rng(0).normal(np.arange(12.0).reshape(3, 4, 1) * T + 1, 0.1)
Y[0, 1, 2] = np.nan


def line(t, slope, level):
    return slope * t + level


@pytest.fixture(scope="module")
def fit():
    return xo.curve_fit(line, T, Y, [1, 1], intervals=0.9, history=True, keep_jac=True, jit=False)


def assert_same(ours, theirs):
    assert type(ours) is type(theirs) and ours.keys() == theirs.keys()
    assert (ours.names, ours._shapes, ours.message) == (
        theirs.names,
        theirs._shapes,
        theirs.message,
    )
    for name in {*ours.keys(), "_intervals", "_root"} - {"message", "history"}:
        assert_array_equal(getattr(ours, name), getattr(theirs, name), err_msg=name, strict=False)
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name)), name


INDICES = [
    (2, -1),
    1,
    np.s_[..., 2],
    np.s_[None, 1:9:2],
    np.s_[::-1, 0],
    np.s_[[2, 0], [1, 3]],
    np.s_[..., [[0], [3]]],
    np.s_[np.int64(1), np.int64(2)],
    np.arange(12).reshape(3, 4) > 8,
    np.s_[2:1],
]


@pytest.mark.parametrize("index", INDICES, ids=str)
def test_at_takes_the_same_problems_from_every_field(fit, index):
    places, part = np.arange(12).reshape(3, 4)[index], fit.at[index]
    pairs = [(part[name], fit[name]) for name in {*fit.keys()} - {"history", "message"}]
    pairs += [
        (part.history.fun, fit.history.fun),
        (part.intervals["level"], fit.intervals["level"]),
    ]
    for ours, whole in pairs:
        assert_array_equal(ours, whole.reshape(12, *whole.shape[2:])[places], strict=True)
    assert isinstance(part, xo.FitResult) and part.message in repr(part)


def test_one_problem_is_as_if_solved_alone(fit):
    one = fit.at[2, 1]
    (popt, pcov), (slope, level) = one, np.polyfit(T, Y[2, 1], 1)
    assert_allclose(popt, [slope, level], rtol=1e-5)
    assert_allclose(xo.propagate(lambda slope: slope, one), [slope, pcov[0, 0] ** 0.5], rtol=1e-5)
    assert one.success is np.True_ and one.at[None].x.shape == (1, 2)
    with pytest.raises(IndexError, match=r"batch has the shape \(3, 4\)"):
        fit.at[0, 0, 0]


def test_at_on_every_library(lib):
    centres = lib.array(np.arange(6).reshape(2, 3, 1))
    result = xo.minimize(lambda x, c: (x[:, 0] - c[:, 0]) ** 2, 0 * centres, batch_args=(centres,))
    for index in (1, 2), np.s_[:, ::-1], np.s_[..., 1:7], to_host(centres)[..., 0] > 3:
        expected = to_host(centres)[..., 0][index]
        assert_allclose(to_host(result.at[index].x)[..., 0], expected, atol=10 * lib.tol)
    assert result.at[result.x[..., 0] > 3.5].x.shape == (2, 1) and "median" in repr(result)
    assert_allclose(xo.xarray.to_dataset(result).p0, to_host(centres)[..., 0], atol=10 * lib.tol)


def test_fields_that_are_lists_or_sparse(fit):
    jacobians = scipy.sparse.coo_array(np.nan_to_num(fit.jac))
    odd = replace(fit, fun=[fit.fun, fit.fun[..., :2] * 1j], jac=jacobians)
    assert_array_equal(odd.at[1, 2].jac.toarray(), fit.jac[1, 2])
    assert_array_equal(odd.at[1:, 0].jac.toarray(), fit.jac[1:, 0])
    back = xo.xarray.from_dataset(xo.xarray.to_dataset(odd)).at[1, 2]
    assert_array_equal(back.fun[1], fit.fun[1, 2, :2] * 1j)
    assert back.jac is None and len(back.fun) == 2


def test_a_batch_prints_the_median_and_spread_of_its_successes():
    rng, status = np.random.default_rng(0), np.zeros(20_000, np.int32)
    x, status[::2] = rng.normal([5, -300], [2, 0.1], (20_000, 2)), xo.Status.STALLED
    x[::2], x[1] = 1e9, 1e9
    title, _, *rows = repr(
        xo.Result(x, success=status == 0, status=status, nfev=status)
    ).splitlines()
    assert "10,000 CONVERGED, 10,000 STALLED" in title
    figures = [[float(cell) for cell in row.split()[1:]] for row in rows[:2]]
    assert_allclose(figures, [[5, 2], [-300, 0.1]], rtol=0.05)


def test_names_stay_text():
    class Cells(HTMLParser):
        def handle_starttag(self, tag, _):
            tags.add(tag)

        def handle_data(self, text):
            texts.append(text)

    name, tags, texts = "<script>&$a^$", set(), []
    result = xo.minimize(lambda v: (v[name] - 1) ** 2, {name: 0.0})
    for shown in result, result.at[None]:
        Cells().feed(shown._repr_html_())
    assert texts.count(name) == 2 and "script" not in tags
    figure = xo.plot.maps(result.at[None])
    figure.canvas.draw()  # which would fail on it as mathematics
    assert figure.axes[0].get_title() == name
    pytest.importorskip("matplotlib.pyplot").close("all")


def test_a_result_comes_back_from_a_file(fit, tmp_path):
    xo.xarray.to_dataset(fit, ("row", "column")).to_netcdf(tmp_path / "fit.nc")
    stored = xr.load_dataset(tmp_path / "fit.nc")
    assert stored.attrs["xpoptim_version"] == xo.__version__
    assert stored.cov.sel(cov_i="slope", cov_j="level")[2, 1] == fit.cov[2, 1, 0, 1]
    assert_same(back := xo.xarray.from_dataset(stored), fit)
    assert_array_equal(back.history.gnorm, fit.history.gnorm)
    assert_same(xo.xarray.from_dataset(stored.isel(row=2, column=1)), fit.at[2, 1])
    turned = xo.xarray.from_dataset(stored.transpose("cov_j", "column", ...).drop_attrs())
    assert_array_equal(turned.cov, fit.cov.swapaxes(0, 1))
    assert_array_equal(turned.x, fit.x.swapaxes(0, 1))
    masked = xo.xarray.from_dataset(stored.where(stored.slope > 5.5))
    assert masked.message == "12 problems: 6 CONVERGED, 6 SKIPPED"


def test_array_parameters_and_the_names_of_fields():
    model = lambda t, dof, w: dof + w[..., 0] * t + w[..., 1] * t * t  # noqa: E731
    fit = xo.curve_fit(model, T, Y[2, 0], {"dof": 1, "w": 1}, shapes={"w": 2})
    stored = xo.xarray.to_dataset(fit)
    assert stored.dof == fit.params["dof"] and stored.fit_dof == 3
    for dataset in stored, stored.drop_attrs():
        assert_same(xo.xarray.from_dataset(dataset), fit)
    assert xo.tables.to_table(fit).fit_dof.tolist() == [3]


def test_a_labelled_fit_serves_propagate_and_the_plots(fit):
    data = xr.DataArray(Y, {"time": T}, ("row", "column", "time"))
    expected = xo.propagate(lambda slope, level: level / slope, fit)
    for given in data, data.chunk(row=2):
        maps = xo.xarray.curve_fit(line, given, "time", p0=[1, 1])
        assert isinstance(maps.cov.data, da.Array) == (given is not data)
        assert_allclose(xo.propagate(lambda slope, level: level / slope, maps), expected, rtol=1e-6)
    lazy = xo.xarray.from_dataset(maps)
    assert_array_equal(lazy.at[[2, 1], 3].x.compute(), lazy.x.compute()[[2, 1], 3])


@pytest.mark.slow
def test_the_plots_take_a_dataset(fit):
    maps = xo.xarray.curve_fit(line, xr.DataArray(Y, {"t": T}, ("a", "b", "t")), "t", p0=[1, 1])
    assert xo.plot.maps(maps).axes[0].get_title() == "slope"
    assert len(xo.plot.fits(line, T, Y, maps).axes) == 8
    assert_array_equal(xo.plot.statuses(maps).images[0].get_array(), fit.status)
    assert xo.plot.convergence(xo.xarray.to_dataset(fit)).lines
    pytest.importorskip("matplotlib.pyplot").close("all")


@pytest.mark.parametrize("version", [3, 4])
def test_stored_datasets_open(version):
    """That of version 3 (commit f689f8d) has no `cov` and no attributes."""
    stored = xr.load_dataset(DATA / f"version_{version}.nc")
    back = xo.xarray.from_dataset(stored)
    assert back.names == ("slope", "level") and back.success.all() and "slope" in repr(back)
    assert_allclose(back.params["slope"], [2.01, 1.01], rtol=1e-5)
    assert_allclose(back.errors["slope"], [0.03, 0.025166], rtol=1e-3)
    if version == 3:
        with pytest.raises(TypeError, match="cov"):
            xo.propagate(lambda slope: slope, stored)
    else:
        assert_allclose(xo.propagate(lambda slope: slope, stored)[1], back.errors["slope"], 1e-5)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_a_table_has_a_row_for_each_problem(fit, library):
    table = xo.tables.to_table(fit, library)
    assert type(table).__module__.startswith(library)
    columns = {"index_0": np.repeat(range(3), 4), "slope": fit.x[..., 0], "dof": fit.dof}
    for name, expected in (columns | {"level_high": fit.intervals["level"][..., 1]}).items():
        assert_array_equal(np.asarray(table[name]), expected.ravel())


def test_bad_input_is_named(fit):
    with pytest.raises(ValueError, match="dims must name each axis"):
        xo.xarray.to_dataset(fit, "row")
    with pytest.raises(ValueError, match="lacks any parameter"):
        xo.xarray.from_dataset(xr.Dataset({"status": 0}))
    with pytest.raises(ValueError, match="all of the parameters"):
        xo.xarray.from_dataset(xo.xarray.to_dataset(fit).isel(cov_i=[1, 0]))
    with pytest.raises(ValueError, match="library must be one of"):
        xo.tables.to_table(fit, "excel")


def test_a_table_keeps_a_datasets_labels(fit):
    labels = {"well": list("ABC"), "dose": ("well", [1, 10, 100])}
    maps = xo.xarray.to_dataset(fit, ("well", "plate")).assign_coords(labels)
    table = xo.tables.to_table(maps.sel(well=["C", "B"]).transpose("plate", ...))
    assert table.well.tolist() == list("CB" * 4) and table.dose.tolist() == [100, 10] * 4
    assert table.index_0.tolist() == [0, 0, 1, 1, 2, 2, 3, 3] and "index_1" not in table
    assert_array_equal(table.slope, fit.params["slope"][[2, 1]].T.ravel())
    stacked = xo.tables.to_table(maps.assign_coords(plate=range(4)).stack(both=("well", "plate")))
    assert stacked.plate.tolist() == [0, 1, 2, 3] * 3 and "both" not in stacked


def test_a_table_has_each_experiments_scatter_and_yields_to_a_parameters_name():
    both = xo.curve_fit([line, line], T, [Y[1], Y[1] + np.cos(T)], [1, 1])
    assert_array_equal(xo.tables.to_table(both).reduced_chi2_1, both.reduced_chi2[:, 1])
    rows = xr.DataArray(Y[2], {"t": T}, ("well", "t")).to_dataframe("y").reset_index()
    fits = xo.tables.curve_fit(lambda t, cost, points: cost * t + points, rows, "t", "y", "well")
    assert_allclose(fits.cost, [8, 9, 10, 11], atol=0.1)
    assert fits.fit_points.tolist() == [6] * 4 and (fits.fit_cost < 0.1).all()


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The codec `vlen-utf8`")
def test_a_name_with_slashes_is_kept_by_zarr(tmp_path):
    pytest.importorskip("xarray", minversion="2025.1.1")  # the first that works with Zarr 3
    names = "a/b", "c\\d"
    start = dict.fromkeys(names, 0.0)
    result = xo.minimize(
        lambda v: sum((v[name] - 1) ** 2 for name in names), start, covariance=True
    )
    xo.xarray.to_dataset(result.at[None]).to_zarr(tmp_path / "fit.zarr")
    back = xo.xarray.from_dataset(xr.open_zarr(tmp_path / "fit.zarr").load())
    assert back.names == names
    assert_array_equal(back.stderr[0], result.stderr)


def test_a_name_may_be_spelt_with_a_micro_sign():
    micro = "\N{MICRO SIGN}"
    model = eval(f"lambda t, {micro}: {micro} * t")  # which Python spells with the Greek letter
    fit = xo.curve_fit(model, T, 2 * T, {micro: 1}, bounds={micro: (0, 1.5)})
    assert fit.x.tolist() == [1.5]


def test_every_solvers_variables_have_the_same_names_everywhere():
    squares = np.arange(1.0, 13).reshape(3, 4)
    roots = xo.root_scalar(lambda x, a: x * x - a, bracket=(0, 9), batch_args=(squares,))
    assert_allclose(xo.plot.maps(roots).axes[0].images[0].get_array(), np.sqrt(squares))
    assert xo.plot.maps(roots.at[0, 0]).axes[0].get_title() == "x"
    cost = lambda x: (np.sum(np.cosh(x), axis=(-2, -1)), np.sinh(x))  # noqa: E731
    shares = xo.allocate(cost, np.zeros((4, 2, 1)), [[1.0, 1.0]], np.arange(4.0)[:, None])
    table = xo.tables.to_table(shares)
    assert list(shares.params) == ["p0", "p1"] and len(xo.plot.maps(shares).axes) == 2
    assert_allclose([table.p1, shares.params["p1"]], [np.arange(4) / 2] * 2, atol=1e-5)
    pytest.importorskip("matplotlib.pyplot").close("all")


def test_a_legends_labels_stay_text(fit):
    ax = xo.plot.convergence({"$\\bad{$": fit, "_hidden": fit})
    ax.figure.canvas.draw()
    assert [text.get_text().strip() for text in ax.get_legend().texts] == ["$\\bad{$", "_hidden"]
    pytest.importorskip("matplotlib.pyplot").close("all")
