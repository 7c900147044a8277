"""Tables that their own library can group, whatever their columns are named or hold."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import xpoptim as xo

COLUMNS = {"key": ["b", "a"] * 3, "t": [1, 1, 2, 2, 3, 3], "y": [5.0, 2, 10, 4, 15, 6]}
FRAME, DAY = pd.DataFrame(COLUMNS), np.timedelta64(1, "D")
VIEWS = pa.array(COLUMNS["key"], pa.string_view())
CODED = pa.DictionaryArray.from_arrays([0, 1] * 3, VIEWS[:2])
LIBRARIES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.table}


def line(t, slope):
    return slope * t


def slopes(table, t="t", y="y", by="key", model=line, **options):
    fits = xo.tables.curve_fit(model, table, t, y, by, **options)
    assert np.all(np.asarray(fits["success"]))
    return np.asarray(fits["slope"])


TABLES = {
    "mixed keys": FRAME.assign(key=["blank", 1] * 3),
    "missing keys among objects": FRAME.assign(key=pd.Series([None, 1] * 3, dtype=object)),
    "key in the index": FRAME.set_index("key"),
    "key and t in the index": FRAME.set_index(["key", "t"]),
    "key in the index and a column": FRAME.set_index("key", drop=False),
    "objects": FRAME.astype({"t": object, "y": object}),
    "objects with a gap": FRAME.assign(y=[Decimal(5), 2, None, 4.0, 15, pd.NA]),
    "categories": FRAME.astype({"t": "category"}),
    "a repeated name": pd.concat([FRAME, *[FRAME.t.rename("note")] * 2], axis=1),
    "a repeated name in Arrow": pa.table([*COLUMNS.values(), VIEWS, VIEWS], [*COLUMNS, "n", "n"]),
    "views of strings": pa.table(COLUMNS | {"key": VIEWS}),
    "a dictionary of views": pa.table(COLUMNS | {"key": CODED}),
    "a gap in Arrow's integers": pa.table(COLUMNS | {"t": [1, 1, None, 2, 3, 3]}),
}


@pytest.mark.parametrize("name", TABLES)
def test_the_groups_are_fitted(name):
    assert_allclose(slopes(TABLES[name]), [2, 5])


def test_integers_that_a_float_must_round():
    table = pa.table(COLUMNS | {"t": [t * 10**18 + 1 for t in COLUMNS["t"]]})
    assert_allclose(slopes(table), [2e-18, 5e-18])


def test_columns_named_by_numbers():
    assert_allclose(slopes(FRAME.set_axis([2, 0, 450.5], axis=1), np.int64(0), 450.5, 2), [2, 5])


def test_a_repeated_name_cannot_be_used_and_nor_can_strings_of_digits():
    with pytest.raises(ValueError, match="y names 'note', but several columns"):
        slopes(TABLES["a repeated name"], y="note")
    with pytest.raises(TypeError, match="not numbers"):
        slopes(FRAME.assign(y=[5, "2"] * 3))


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("origin", [np.datetime64("2020-01-01", "us"), np.timedelta64(0, "us")])
def test_dates_and_durations_reach_the_model(library, origin):
    def growth(t, slope):
        return slope * ((t - origin) / DAY)

    def jacobian(t, slope):
        return ((t - origin) / DAY)[..., None]

    times = origin + np.array([1, 1, 2, "NaT", 7, 3], "m8[D]")
    table = LIBRARIES[library](COLUMNS | {"t": times, "y": [5.0, 2, 10, 99, 35, 6]})
    assert_allclose(slopes(table, model=growth), [2, 5])
    assert_allclose(slopes(table, model=growth, jac=jacobian), [2, 5])
    with pytest.raises(TypeError, match="make numbers of them"):
        slopes(table)
    with pytest.raises(TypeError, match=r"y names 't'.*make numbers of them"):
        slopes(table, "y", "t")


def test_a_group_of_one_row_harms_no_other():
    table = pd.concat([FRAME, pd.DataFrame({"key": ["c"], "t": [1], "y": [1.0]})])
    fits = xo.tables.curve_fit(lambda t, a, b: a * t**b, table, "t", "y", "key")
    assert_allclose(fits.a[:2], [2, 5], rtol=1e-6)
    assert np.isinf(fits.a_stderr[2])


def choosy(t, slope):
    if np.any(t < 0):
        raise RuntimeError("a negative time")
    return slope * t


@pytest.mark.parametrize("library", LIBRARIES)
def test_an_exception_names_its_group_and_carries_the_others(library):
    t = np.tile([1.0, 2, 3], 5) * np.repeat([1, 1, -1, 1, 1], 3)
    key = np.repeat(np.arange(5), 3)
    table = LIBRARIES[library]({"key": key, "t": t, "y": key * t})
    with pytest.raises(RuntimeError, match="for the group key=2") as raised:
        xo.tables.curve_fit(choosy, table, "t", "y", "key", p0=[1.0])
    others = raised.value.partial_result
    assert_allclose(np.asarray(others["slope"]), [0, 1, np.nan, 3, 4], atol=1e-8)
    assert np.asarray(others["status"])[2] == xo.Status.UNFINISHED
