"""`xo.tables.curve_fit`, in each library."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import xpoptim as xo

LIBRARIES = {
    "pandas": lambda table: table.set_axis(np.arange(len(table))[::-1] // 2),
    "nullable": lambda table: table.convert_dtypes(),
    "polars": pl.from_pandas,
    "arrow": lambda table: pa.Table.from_pandas(table, preserve_index=False),
}
START = [2, 1]


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def study(sizes=(5, 9, 5, 30, 12, 9)):
    rng = np.random.default_rng(0)
    subject = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    t, error = rng.uniform(0, 3, len(subject)), rng.uniform(0.02, 0.05, len(subject))
    y = rng.normal(decay(t, 2 + subject, 1.2), error)
    return pd.DataFrame({"subject": subject, "t": t, "y": y, "error": error, "dose": 2.0 + subject})


@pytest.fixture(params=LIBRARIES)
def fitted(request):
    def fit(table, by="subject", model=decay, t="t", **options):
        given = LIBRARIES[request.param](table)
        found = xo.tables.curve_fit(model, given, t, "y", by, **options)
        assert type(found) is type(given)
        return found if isinstance(found, pd.DataFrame) else found.to_pandas()

    return fit


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.sweep(every=3)
def test_each_group_has_scipys_numbers(fitted, absolute):
    table = study()
    table.loc[[3, 17], "y"] = table.loc[8, "t"] = table.loc[9, "error"] = np.nan
    found = fitted(table, p0=START, sigma="error", absolute_sigma=absolute)
    assert list(found) == [
        *("subject", "points", "height", "rate", "height_stderr", "rate_stderr", "success"),
        *("status", "reduced_chi2", "cost", "aic", "bic"),
    ]
    assert found.success.all() and list(found.index) == list(found.subject) == list(range(6))
    for row, (_, own) in zip(found.itertuples(), table.dropna().groupby("subject"), strict=True):
        x, cov = scipy.optimize.curve_fit(decay, own.t, own.y, START, own.error, absolute)
        assert_allclose([row.height, row.rate], x, rtol=1e-5)
        assert_allclose([row.height_stderr, row.rate_stderr], np.diag(cov) ** 0.5, rtol=1e-4)
        chi2, n = np.sum(((decay(own.t, *x) - own.y) / own.error) ** 2), len(own)
        misfit = chi2 if absolute else n * np.log(chi2 / n)
        assert row.points == n
        assert_allclose([row.aic, row.bic], [misfit + 4, misfit + 2 * np.log(n)], rtol=1e-6)


@pytest.mark.sweep(every=3)
def test_a_model_sees_only_its_groups_rows(fitted):
    table = study()
    model = lambda t, a, b: a + b * (t - t.mean(axis=-1, keepdims=True))  # noqa: E731
    assert_allclose(fitted(table, model=model, p0=START).a, table.groupby("subject").y.mean())


@pytest.mark.parametrize(
    "keys",
    [
        ["b", None, "a", "d", None, "c"],
        [2.5, np.nan, 1.5, 4.5, np.nan, 3.5],
        pd.array([2**60 + 1, None, 2**60, 2**60 + 3, None, 2**60 + 2], "Int64"),
        pd.Categorical(["b", None, "a", "d", None, "c"], list("abcdz")),
        pd.to_datetime(["2002", None, "2001", "2004", None, "2003"]),
    ],
)
@pytest.mark.sweep(every=3)
def test_keys_are_sorted_with_missing_ones_last(fitted, keys):
    table = study((5, 6, 7, 8, 9, 10))
    table["key"] = pd.Series(keys).take(table.subject).array
    found = fitted(table, "key", p0=START)
    assert list(found.points) == [7, 5, 10, 8, 15] and list(found.key.isna()) == [0, 0, 0, 0, 1]
    table["half"] = table.subject // 3
    assert list(fitted(table, ["half", "key"], p0=START).points) == [7, 5, 6, 10, 8, 9]


@pytest.mark.parametrize(
    "options",
    [
        {"fixed": {"height": "dose"}},
        {"p0": {"height": "dose"}, "bounds": {"height": ("dose", "dose")}},
        {"p0": ["dose", 1], "bounds": (["dose", None], ["dose", 9])},
        {"model": lambda t, rate, dose: decay(t, dose, rate), "batch_args": ("dose",)},
    ],
)
@pytest.mark.sweep(every=3)
def test_options_may_name_columns(fitted, options):
    table = study()
    table.loc[0, "dose"] = np.nan
    expected = [
        scipy.optimize.curve_fit(lambda t, rate: decay(t, 2 + key, rate), own.t, own.y)[0][0]
        for key, own in table.groupby("subject")
    ]
    assert_allclose(fitted(table, **options).rate, expected, rtol=1e-5)


def test_several_abscissae(fitted):
    table = study().eval("y = 2 * t - 3 * error")
    plane = lambda t, a, b: a * t[0] + b * t[1]  # noqa: E731
    found = fitted(table, model=plane, t=["t", "error"], p0=START, vectorized=False)
    assert_allclose(found[["a", "b"]], [[2, -3]] * 6)


@pytest.mark.sweep(every=3)
def test_groups_with_too_little_harm_no_other(fitted):
    table = study((1, 2, 8, 8))
    table.loc[table.subject == 2, "y"] = np.nan
    found = fitted(table)
    assert list(found.points) == [1, 2, 0, 8] and found.status[2] == xo.Status.SKIPPED
    assert not np.isfinite(found.rate_stderr[:3]).any() and found.success[3]
    assert fitted(table, nan_policy="propagate").status[2] == xo.Status.NONFINITE
    with pytest.raises(ValueError, match="lacks t, y or sigma"):
        fitted(table, nan_policy="raise")


@pytest.mark.parametrize("rows", [0, 1])
@pytest.mark.sweep(every=3)
def test_next_to_no_rows(fitted, rows):
    found = fitted(study()[:rows], p0=START)
    assert len(found) == rows and list(found) == list(fitted(study(), p0=START))


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"by": "subjet"}, ValueError, "by names 'subjet'.*'subject'"),
        ({"sigma": "eror"}, ValueError, "sigma names 'eror'"),
        ({"p0": {"rate": "dos"}}, ValueError, "p0 names 'dos'"),
        ({"fixed": {"rate": "error"}}, ValueError, "'error', which is not constant"),
        ({"t": "label"}, TypeError, "'label', which holds String"),
        ({"model": lambda t, subject: t}, ValueError, "two columns named 'subject'"),
        ({"axis": 0}, TypeError, "axis does not apply"),
    ],
)
def test_bad_input_is_named(fitted, options, error, words):
    with pytest.raises(error, match=words):
        fitted(study().assign(label="a"), **options)


def test_what_is_no_table_is_refused():
    with pytest.raises(TypeError, match="collect it first"):
        xo.tables.curve_fit(decay, pl.from_pandas(study()).lazy(), "t", "y", "subject")


def test_a_model_is_given_the_rows_in_the_tables_order(fitted):
    table = study((300, 200, 400))
    table["t"] = np.arange(len(table), dtype=float)
    table["y"] = table.groupby("subject").cumcount() * (1.0 + table.subject)
    found = fitted(table, model=lambda t, a: a * np.arange(t.shape[-1]), p0=[1], jit=False)
    assert_allclose(found.a, [1, 2, 3])
