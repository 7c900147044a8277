"""Fits of the groups of a long table, in pandas, Polars or Arrow (the extra `tables`)."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ._calls.function import is_from_user as _is_from_user
from ._doors._door import described as _described
from ._doors.curve_fit import curve_fit as _curve_fit
from ._doors.maximum_likelihood import maximum_likelihood as _maximum_likelihood
from ._engine.status import Status as _Status
from ._results.columns import entry_columns as _entry_columns
from ._results.columns import free_name as _free_name
from ._results.result import Result as _Result
from ._results.tables import to_table
from ._steps.driver import drive_together as _drive_together
from .methods._base import check_choice as _check_choice

try:
    from ._problem import tables as _tables
except ImportError as error:
    raise ImportError("xpoptim.tables needs narwhals: install the extra 'tables'") from error

__all__ = ["curve_fit", "maximum_likelihood", "to_table"]

_NO_GROUPS = np.zeros(0, int), np.zeros((0, 1), int)
_MOST_FAULTS = 8  # groups at which the function raises, beyond which the fault is taken for its own
_BY_GROUP = ("p0", "bounds", "fixed", "prior", "batch_args")
_NOT_FOR_TABLES = {
    "axis",
    "batch_t",
    "where",
    "keep_fun",
    "keep_jac",
    "history",
    "full_output",
    "shared_axis",
}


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
        Those of `xpoptim.curve_fit`. `sigma` may name a column, and `sigma_t` one for each of
        `t`'s. So may a value in `p0`, `bounds`, `fixed`, `prior` or `batch_args`, if it is constant
        in each group. `data_cov` is that of any one group's rows, in the table's order. Rows with a
        missing `t`, `y`, `sigma` or `sigma_t` are dropped, unless `nan_policy` says otherwise. With
        `shared`, `shared_by` names the columns whose values make a set of groups; by default all
        the groups are one.

    Returns
    -------
    table
        Of the same library, with a row for each group, sorted by key with missing keys last. Its
        columns are the keys, `points`, each parameter, `<name>_stderr`, `success`, `status`,
        `reduced_chi2`, `cost`, `aic` and `bic`; with `intervals`, also `<name>_low` and
        `<name>_high`. A field whose name a key or a parameter has taken gets `fit_` before it.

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
    if isinstance(model, list | tuple):
        raise TypeError(
            "model must be one function, as each group is one curve; to fit groups together, name "
            "their common parameters in shared"
        )
    table = _tables.Table(table)
    data = {"y": table.numbers("y", y)}
    abscissae, adapted = table.abscissae(t)
    model, options["jac"] = adapted(model), adapted(options.get("jac"))
    if isinstance(options.get("sigma"), str):
        data["sigma"] = table.numbers("sigma", options.pop("sigma"))
    elif np.ndim(options.get("sigma", 1.0)):
        raise TypeError("sigma must be the name of a column, one number, or a function")
    of_t = {"t": abscissae}
    if (sigma_t := options.pop("sigma_t", None)) is not None:
        of_t["sigma_t"] = table.errors_of("sigma_t", sigma_t, t)
    cov, needed = options.pop("data_cov", None), "t, y or sigma" + ", or sigma_t" * (len(of_t) > 1)
    grouped = _Grouped(table, by, [*of_t.values(), *data.values()], needed, options)
    of_rows = None if cov is None else grouped.groups.covariances(cov)

    def call(chosen: np.ndarray, rows: np.ndarray) -> dict[str, Any]:
        is_several = isinstance(t, list | tuple)
        arrays = {name: values[rows] for name, values in data.items()} | grouped.options_of(chosen)
        for name, values in of_t.items():
            arrays[name] = values[rows].swapaxes(1, 2) if is_several else values[rows, 0]
        arrays |= {} if of_rows is None else {"data_cov": of_rows(rows)}
        return arrays | {"model": model, "batch_t": True, "keep_fun": False}

    return grouped.fitted(
        _curve_fit, call, ("success", "status", "reduced_chi2", "cost", "aic", "bic")
    )


def maximum_likelihood(
    logpdf: Callable[..., Any], table: Any, data: Any, by: Any, **options: Any
) -> Any:
    """Fit a distribution to each group of a table's rows.

    Parameters
    ----------
    logpdf
        As for `xpoptim.maximum_likelihood`. It is given a group's rows in the table's order.
    data
        The name of a column; or a list of them, which `logpdf` gets as a tuple.
    table, by, **options
        As for `xpoptim.tables.curve_fit`, with the options of `xpoptim.maximum_likelihood`.

    Returns
    -------
    table
        As for `xpoptim.tables.curve_fit`, without `reduced_chi2`.

    Examples
    --------
    >>> import numpy as np, pandas as pd, xpoptim as xo
    >>> table = pd.DataFrame({"machine": list("aabbb"), "time": [1, 3, 0.2, 0.25, 0.3]})
    >>> waiting = lambda time, rate: np.log(rate) - rate * time
    >>> xo.tables.maximum_likelihood(waiting, table, "time", "machine").rate.round(6).tolist()
    [0.5, 4.0]
    """
    table = _tables.Table(table)
    names = table.names("data", data)
    columns = [table.numbers("data", name) for name in names]
    grouped = _Grouped(table, by, columns, "data", options)
    for i, name in enumerate(names):
        if table.holds_truths(name) and (grouped.omits or not np.isnan(columns[i]).any()):
            columns[i] = columns[i] == 1

    def call(chosen: np.ndarray, rows: np.ndarray) -> dict[str, Any]:
        arrays = tuple(values[rows] for values in columns)
        sample = arrays if isinstance(data, list | tuple) else arrays[0]
        return grouped.options_of(chosen) | {"logpdf": logpdf, "data": sample}

    return grouped.fitted(_maximum_likelihood, call, ("success", "status", "cost", "aic", "bic"))


class _Grouped:
    """A table's groups as a batch for each size, and their results as a table."""

    def __init__(
        self, table: Any, by: Any, columns: list[np.ndarray], needed: str, options: dict[str, Any]
    ) -> None:
        if taken := sorted(_NOT_FOR_TABLES & set(options)):
            raise TypeError(f"{taken[0]} does not apply to a table")
        policy = options.pop("nan_policy", "omit")
        _check_choice("nan_policy", policy, ("propagate", "omit", "raise", None))
        missing = np.isnan(np.column_stack(columns)).any(axis=1)
        if policy == "raise" and missing.any():
            raise ValueError(f"row {missing.argmax()} lacks {needed}, and nan_policy is 'raise'")
        self._table, self._keys, self.omits = table, table.names("by", by), policy == "omit"
        self.groups = groups = _tables.Groups(table, self._keys, missing & self.omits)
        self.batches = list(groups.by_size())
        self._shared_by, self._options = options.pop("shared_by", None), options
        self._varying = {
            name: _tables.ByGroup(groups, name, options[name], options.get("shapes"))
            for name in _BY_GROUP
            if name in options
        }

    def options_of(self, chosen: np.ndarray) -> dict[str, Any]:
        return self._options | {name: option.of(chosen) for name, option in self._varying.items()}

    def fitted(
        self, door: Any, call: Callable[..., dict[str, Any]], others: tuple[str, ...]
    ) -> Any:
        """Fit the groups of each size by `door(**call(groups, rows))`, and return the table.

        `others` are the fields that are wanted besides the parameters'.
        """
        blank, size = door(**call(*_NO_GROUPS)), len(self.groups.sizes)  # which checks the options
        entries = [name for name, _ in _entry_columns(blank)]
        names = [*self._keys, *entries]
        if clash := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"the result would have two columns named {clash[0]!r}; rename one")
        named = {field: _free_name(field, names) for field in ("points", *others)}
        columns = {named["points"]: self.groups.sizes}
        columns |= {
            name: np.full(size, np.nan) for name in (*entries, *(named[field] for field in others))
        }
        statuses = np.where(self.groups.sizes, _Status.UNFINISHED.value, _Status.SKIPPED.value)
        columns[named["status"]] = statuses.astype(blank.status.dtype)
        columns[named["success"]] = np.zeros(size, bool)
        try:
            for chosen, fit in self._fits(door, call):
                for name, values in (*_entry_columns(fit), *((named[f], fit[f]) for f in others)):
                    columns[name][chosen] = values
        except BaseException as error:
            error.partial_result = self._as_table(columns)  # type: ignore[attr-defined]
            raise
        return self._as_table(columns)

    def _as_table(self, columns: dict[str, np.ndarray]) -> Any:
        return self._table.with_results(self._keys, self.groups.firsts, columns)

    def _fits(
        self, door: Any, call: Callable[..., dict[str, Any]]
    ) -> Iterator[tuple[np.ndarray, _Result]]:
        """Yield groups and their fits: batch by batch, or all together if they share parameters."""
        if _described(door, **call(*_NO_GROUPS))[0].parameters.sharing is None:
            if self._shared_by is not None:
                raise ValueError("shared_by is given, but shared names no parameter")
            return self._apart(door, call)
        sets = np.zeros(len(self.groups.sizes), int)
        if self._shared_by is not None:
            sets = self.groups.sets(self._table.names("shared_by", self._shared_by))
        problems = [_described(door, **call(*batch))[0] for batch in self.batches]
        groups = [chosen for chosen, _ in self.batches]
        fits = _drive_together(problems, sets[np.concatenate(groups)]) if problems else []
        return zip(groups, fits, strict=True)

    def _apart(
        self, door: Any, call: Callable[..., dict[str, Any]]
    ) -> Iterator[tuple[np.ndarray, _Result]]:
        """Halve a batch in which the user's function raises, so that the other groups are fitted.

        The first such exception is raised at the end, with the keys of the groups at fault.
        """
        pending, faults = self.batches[::-1], dict[int, Exception]()
        while pending and len(faults) < _MOST_FAULTS:
            chosen, rows = pending.pop()
            try:
                fit = door(**call(chosen, rows))
            except Exception as error:
                if not _is_from_user(error):
                    raise
                if len(chosen) == 1:
                    faults[int(chosen[0])] = error
                else:
                    half = len(chosen) // 2
                    pending += [(chosen[half:], rows[half:]), (chosen[:half], rows[:half])]
            else:
                yield chosen, fit
        if faults:
            first, *rest = (self._table.keys_at(self._keys, self.groups.firsts[i]) for i in faults)
            raised = next(iter(faults.values()))
            also = f" It also raised for: {'; '.join(rest)}." if rest else ""
            raised.add_note(
                f"The function raised this for the group {first}.{also} "
                "The table of the other groups' fits is the exception's partial_result."
            )
            raise raised
