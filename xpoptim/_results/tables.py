"""A result as a table, with a row for each problem."""

import importlib
from typing import Any, Literal

import numpy as np

from .._arrays import to_host
from .columns import BY_ENTRY, arrays_of, entry_columns, free_name
from .datasets import as_result
from .result import Result

_MAKERS = {"pandas": "DataFrame", "polars": "DataFrame", "pyarrow": "table"}


def to_table(result: Any, library: Literal["pandas", "polars", "pyarrow"] = "pandas") -> Any:
    """Return a result, or a Dataset of one, as a table with a row for each problem.

    Parameters
    ----------
    library
        The library whose DataFrame or Table is wanted.

    Returns
    -------
    table
        Its columns are the problem's place in the batch, as `index`, or `index_0` and so on; each
        parameter, with `<name>_stderr`, `<name>_low` and `<name>_high` where those are known; and
        every field that is one number for a problem. A field whose name a parameter has taken gets
        `fit_` before it.

    Examples
    --------
    >>> import xpoptim as xo
    >>> fit = xo.curve_fit(lambda t, slope: slope * t, [1, 2], [[2, 4], [5, 10]])
    >>> xo.tables.to_table(fit)[["index", "slope", "success"]].round(6)
       index  slope  success
    0      0    2.0     True
    1      1    5.0     True
    """
    if not isinstance(result := as_result(result), Result):
        raise TypeError(f"result must be a solver's result, but got {result!r:.60}")
    if library not in _MAKERS:
        raise ValueError(f"library must be one of {', '.join(map(repr, _MAKERS))}, not {library!r}")
    shape, entries = tuple(result.status.shape), entry_columns(result)
    if len(columns := dict(entries)) < len(entries):
        raise ValueError("a parameter has the name of another's error or interval; rename it")
    for name, array in arrays_of(result):
        if array.ndim == len(shape) and name not in BY_ENTRY:
            columns[free_name(name, columns)] = array
    keys = ["index"] if len(shape) == 1 else [f"index_{i}" for i in range(len(shape))]
    places = dict(zip([free_name(key, columns) for key in keys], np.indices(shape), strict=True))
    columns = {name: to_host(values).flatten() for name, values in (places | columns).items()}
    return getattr(importlib.import_module(library), _MAKERS[library])(columns)
