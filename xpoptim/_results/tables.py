"""A result as a table, with a row for each problem."""

import importlib
from typing import Any, Literal

import numpy as np

from .._arrays import to_host
from .columns import BY_ENTRY, arrays_of, entry_columns, free_name
from .datasets import as_result, batch_labels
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
        Its columns are a Dataset's coordinates; the problem's place along any axis that has none,
        as `index`, or `index_0` and so on; each parameter, with `<name>_stderr`, `<name>_low` and
        `<name>_high` where those are known; and every field that is one number for a problem or
        for an experiment. A field whose name a parameter has taken gets `fit_` before it.

    Examples
    --------
    >>> import xpoptim as xo
    >>> fit = xo.curve_fit(lambda t, slope: slope * t, [1, 2], [[2, 4], [5, 10]])
    >>> xo.tables.to_table(fit)[["index", "slope", "success"]].round(6)
       index  slope  success
    0      0    2.0     True
    1      1    5.0     True
    """
    given, result = result, as_result(result)
    if not isinstance(result, Result):
        raise TypeError(f"result must be a solver's result, but got {result!r:.60}")
    if library not in _MAKERS:
        raise ValueError(f"library must be one of {', '.join(map(repr, _MAKERS))}, not {library!r}")
    shape, entries = tuple(result.status.shape), entry_columns(result)
    if len(columns := dict(entries)) < len(entries):
        raise ValueError("a parameter has the name of another's error or interval; rename it")
    for name, array in arrays_of(result):
        if array.ndim == len(shape) and name not in BY_ENTRY:
            columns[free_name(name, columns)] = array
        elif name == "reduced_chi2":  # of several experiments
            for i in range(array.shape[-1]):
                columns[free_name(f"{name}_{i}", columns)] = array[..., i]
    labels, has_index = (
        ({}, [False] * len(shape)) if given is result else batch_labels(given, result)
    )
    keys = ["index"] if len(shape) == 1 else [f"index_{i}" for i in range(len(shape))]
    for key, places, is_labelled in zip(keys, np.indices(shape), has_index, strict=True):
        if not is_labelled:
            labels[free_name(key, {*columns, *labels})] = places
    labels = {free_name(name, columns): values for name, values in labels.items()}
    columns = {name: to_host(values).flatten() for name, values in (labels | columns).items()}
    return getattr(importlib.import_module(library), _MAKERS[library])(columns)
