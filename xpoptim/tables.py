"""Fits of the groups of a long table, in pandas, Polars or Arrow (the extra `tables`)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ._engine.status import Status as _Status
from ._execute.result import FitResult as _FitResult
from ._solvers.curve_fit import curve_fit as _curve_fit
from .methods._base import check_choice as _check_choice

try:
    from ._intake import tables as _tables
except ImportError as error:
    raise ImportError("xpoptim.tables needs narwhals: install the extra 'tables'") from error

__all__ = ["curve_fit"]

_BY_GROUP = ("p0", "bounds", "fixed", "batch_args")
_NOT_FOR_TABLES = {"axis", "batch_t", "where", "keep_fun", "keep_jac", "history", "full_output"}


def curve_fit(
    model: Callable[..., Any], table: Any, t: Any, y: str, by: Any, **options: Any
) -> Any:
    """Fit a model to each group of a table's rows.

    Parameters
    ----------
    model
        As for `xpoptim.curve_fit`. It is given a group's rows in the table's order.
    table
        A DataFrame of pandas or Polars, or a Table of Arrow.
    t
        The name of a column; or a list of them, which the model gets as (columns, points).
    y
        The name of a column.
    by
        The name of the column whose values make the groups, or a list of them.
    **options
        Those of `xpoptim.curve_fit`. `sigma` may name a column, and so may a value in `p0`,
        `bounds`, `fixed` or `batch_args`, if it is constant in each group. Rows with a missing `t`,
        `y` or `sigma` are dropped, unless `nan_policy` says otherwise.

    Returns
    -------
    table
        Of the same library, with a row for each group, sorted by key with missing keys last. Its
        columns are the keys, `points`, each parameter, `<name>_stderr`, `success`, `status`,
        `reduced_chi2`, `cost`, `aic` and `bic`.

    Examples
    --------
    >>> import pandas as pd, xpoptim as xo
    >>> table = pd.DataFrame({"well": list("abab"), "time": [1, 1, 2, 2], "size": [2, 5, 4, 10]})
    >>> fits = xo.tables.curve_fit(lambda t, slope: slope * t, table, "time", "size", "well")
    >>> fits[["well", "points", "slope"]].round(6)
      well  points  slope
    0    a       2    2.0
    1    b       2    5.0
    """
    if taken := sorted(_NOT_FOR_TABLES & set(options)):
        raise TypeError(f"{taken[0]} does not apply to a table")
    policy = options.pop("nan_policy", "omit")
    _check_choice("nan_policy", policy, ("propagate", "omit", "raise", None))
    table = _tables.Table(table)
    keys, data = table.names("by", by), {"y": table.numbers("y", y)}
    abscissae = np.stack([table.numbers("t", name) for name in table.names("t", t)], axis=-1)
    if isinstance(options.get("sigma"), str):
        data["sigma"] = table.numbers("sigma", options.pop("sigma"))
    elif np.ndim(options.get("sigma", 1.0)):
        raise TypeError("sigma must be the name of a column, or one number")
    missing = np.isnan(np.column_stack([abscissae, *data.values()])).any(axis=1)
    if policy == "raise" and missing.any():
        raise ValueError(f"row {missing.argmax()} lacks t, y or sigma, and nan_policy is 'raise'")
    groups = _tables.Groups(table, keys, missing & (policy == "omit"))
    varying = {
        name: _tables.ByGroup(groups, name, options.pop(name))
        for name in _BY_GROUP
        if name in options
    }

    def fitted(chosen: np.ndarray, rows: np.ndarray) -> dict[str, np.ndarray]:
        own = {name: values[rows] for name, values in data.items()}
        own |= {name: option.of(chosen) for name, option in varying.items()}
        times = (
            abscissae[rows].swapaxes(1, 2) if isinstance(t, list | tuple) else abscissae[rows, 0]
        )
        fit = _curve_fit(model, times, batch_t=True, keep_fun=False, **own, **options)
        is_known = bool(options.get("absolute_sigma")) or options.get("loss") == "poisson"
        return _columns(fit, keys, rows.shape[1] * (1 + np.iscomplexobj(own["y"])), is_known)

    blank = fitted(np.zeros(0, int), np.zeros((0, 1), int))  # which also checks the options
    results = {name: np.full(len(groups.sizes), np.nan) for name in blank}
    results["status"] = np.full(len(groups.sizes), _Status.SKIPPED.value, blank["status"].dtype)
    results["success"] = np.zeros(len(groups.sizes), bool)
    for chosen, rows in groups.by_size():
        for name, values in fitted(chosen, rows).items():
            results[name][chosen] = values
    return table.with_results(keys, groups.firsts, {"points": groups.sizes} | results)


def _columns(
    fit: _FitResult, keys: list[Any], points: int, is_known: bool
) -> dict[str, np.ndarray]:
    """`is_known`: the noise's size is, and is not estimated from the residuals."""
    with np.errstate(all="ignore"):
        misfit = 2 * fit.cost if is_known else points * np.log(2 * fit.cost / points)
    free = points - fit.dof
    columns = [
        *fit.params.items(),
        *((f"{name}_stderr", errors) for name, errors in fit.errors.items()),
        *((name, fit[name]) for name in ("success", "status", "reduced_chi2", "cost")),
        ("aic", misfit + 2 * free),
        ("bic", misfit + np.log(points) * free),
    ]
    names = [*keys, "points", *(name for name, _ in columns)]
    if clash := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"the result would have two columns named {clash[0]!r}; rename one")
    return dict(columns)
