"""A long table as groups of rows, through narwhals."""

import functools
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from numbers import Number
from typing import Any

import narwhals as nw
import numpy as np

from .._arrays import TIMES
from .._batch.bounds import Bounds
from .options import suggestion


class Table:
    def __init__(self, table: Any) -> None:
        plain, self._repeated = _with_plain_columns(table)
        frame = nw.from_native(plain, pass_through=True)
        if not isinstance(frame, nw.DataFrame):
            cure = "; collect it first" * isinstance(frame, nw.LazyFrame)
            raise TypeError(
                f"table must be of pandas, Polars or Arrow, but got {type(table).__name__}{cure}"
            )
        self.frame: Any = frame

    def names(self, option: str, given: Any) -> list[Any]:
        """Return the column or columns that an option names, or raise if there is none such."""
        names, columns = (
            list(given) if isinstance(given, list | tuple) else [given],
            self.frame.columns,
        )
        for name in names:
            if isinstance(name, Hashable) and name in self._repeated:
                raise ValueError(f"{option} names {name!r}, but several columns have that name")
            if not isinstance(name, Hashable) or name not in columns:
                known = [str(column) for column in columns]
                raise ValueError(
                    f"{option} names {name!r:.60}, but the columns are {', '.join(known):.300}."
                    f"{suggestion(str(name), known)}"
                )
        if not names or len(set(names)) < len(names):
            raise ValueError(f"{option} must name one or more different columns, but got {given!r}")
        return names

    def numbers(self, option: str, name: Any) -> np.ndarray:
        """Return a column in float64 or complex128, with NaN for a missing value."""
        column = self.frame.get_column(self.names(option, [name])[0])
        if column.dtype.is_numeric() or column.dtype == nw.Boolean:
            if column.implementation.is_pyarrow():  # which otherwise refuses to round an integer
                return np.asarray(column.to_native().cast("float64", safe=False), float)
            return np.asarray(column.cast(nw.Float64).to_numpy(), float)
        values = column.drop_nulls().to_numpy()
        kinds = set(map(type, values)) if values.dtype == object else {values.dtype.type}
        is_number = (issubclass(kind, Number) and kind is not np.timedelta64 for kind in kinds)
        if len(values) and not all(is_number):
            cure = TIMES.get(values.dtype.kind, f"{column.dtype} and not numbers")
            raise TypeError(f"{option} names {name!r}, which holds {cure}")
        is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
        numbers = np.full(len(column), np.nan, complex if is_complex else float)
        numbers[~column.is_null().to_numpy().astype(bool)] = values
        return numbers

    def abscissae(self, t: Any) -> tuple[np.ndarray, Callable[[Any], Any]]:
        """Return the columns of `t`, (rows, columns), and what adapts a model to them.

        A batch holds only numbers, so a date or a duration travels as its rank among the column's.
        """
        names = self.names("t", t)
        column = self.frame.get_column(names[0])
        if len(names) > 1 or column.dtype not in (nw.Datetime, nw.Date, nw.Duration):
            return np.stack([self.numbers("t", name) for name in names], axis=-1), lambda f: f
        times, known = np.unique(column.drop_nulls().to_numpy(), return_inverse=True)
        ranks = np.full((len(column), 1), np.nan)
        ranks[~column.is_null().to_numpy().astype(bool), 0] = known
        return ranks, functools.partial(_taking_ranks, np.append(times, times.dtype.type("NaT")))

    def errors_of(self, option: str, given: Any, t: Any) -> np.ndarray:
        """Return the errors of t's columns, (rows, columns), from a name or a number for each."""
        names = self.names("t", t)
        entries = given if isinstance(given, list | tuple) else [given] * len(names)
        if len(entries) != len(names) or any(map(np.ndim, entries)):
            raise TypeError(f"{option} must be a column's name or a number, for each column of t")
        for name in names:
            self.numbers("t", name)  # which refuses dates, whose ranks cannot be shifted
        columns = (
            self.numbers(option, e) if isinstance(e, str) else np.full(len(self.frame), e, float)
            for e in entries
        )
        return np.stack(list(columns), axis=-1)

    def holds_truths(self, name: Any) -> bool:
        return bool(self.frame.get_column(name).dtype == nw.Boolean)

    def sorted_by(self, keys: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' order, which within a group is the table's, and each group's start."""
        frame = self.frame
        if not len(frame):
            return np.zeros(0, int), np.zeros(0, int)
        columns = {f"key{i}": self._sortable(frame.get_column(key)) for i, key in enumerate(keys)}
        frame = frame.select(*(column.alias(name) for name, column in columns.items()))
        frame = frame.with_row_index("row").sort([*columns], nulls_last=True)
        is_new = np.zeros(len(frame) - 1, bool)
        for column in map(frame.get_column, columns):
            missing = np.asarray(column.is_null().to_numpy(), bool)
            if len(is_new) and not missing.all():
                differs = (column[1:] != column[:-1]).fill_null(False).to_numpy().astype(bool)
                either = missing[1:] | missing[:-1]
                is_new |= np.where(either, missing[1:] != missing[:-1], differs)
        # That sort need not be stable, and would take far longer with the row as a further key.
        is_first = np.append(True, is_new)
        offsets = np.cumsum(is_first) * len(frame)
        order = np.sort(offsets + frame["row"].to_numpy().astype(int)) - offsets
        return order, np.flatnonzero(is_first)

    def _sortable(self, column: Any) -> Any:
        if column.dtype.is_float():
            return column.fill_nan(None)
        native = column.to_native()
        if column.dtype == nw.Categorical and column.implementation.is_pyarrow():
            # Arrow does not sort a dictionary.
            return nw.from_native(native.cast(native.type.value_type), series_only=True)
        if column.implementation.is_pandas_like() and native.dtype == object:
            ranks, keys = native.factorize(sort=True)  # which orders mixed keys as `groupby` does
            ranks = np.where(ranks < 0, len(keys), ranks)
            return nw.new_series("key", ranks, backend=column.implementation)
        return column

    def keys_at(self, keys: list[Any], row: int) -> str:
        """Describe a row by these columns, as in "well='a', plate=2"."""
        values = (self.frame.get_column(key)[[int(row)]].to_list()[0] for key in keys)
        return ", ".join(f"{key}={value!r}" for key, value in zip(keys, values, strict=True))

    def with_results(self, keys: list[Any], rows: np.ndarray, results: dict[str, Any]) -> Any:
        frame = nw.maybe_reset_index(
            self.frame[:, [self.frame.columns.index(k) for k in keys]][rows]
        )
        backend = frame.implementation
        columns = [nw.new_series(name, values, backend=backend) for name, values in results.items()]
        return frame.with_columns(*columns).to_native()


def _with_plain_columns(table: Any) -> tuple[Any, set[Any]]:
    """Return a table that narwhals can sort, and the repeated names whose columns it lacks.

    The named levels of a pandas index become columns, and Arrow's views of strings become strings.
    """
    is_arrow = nw.dependencies.is_pyarrow_table(table)
    if not (is_arrow or nw.dependencies.is_pandas_like_dataframe(table)):
        return table, set()
    names = list(table.column_names if is_arrow else table.columns)
    repeated = {name for name, count in Counter(names).items() if count > 1}
    kept = [i for i, name in enumerate(names) if name not in repeated]
    if is_arrow:
        table = table.select(kept)
        for i, field in enumerate(table.schema):
            if (kind := _without_views(field.type)) != field.type:
                table = table.set_column(i, field.name, table.column(i).cast(kind))
        return table, repeated
    table, levels = table.iloc[:, kept] if repeated else table, list(table.index.names)
    levels = [name for name in levels if name not in [None, *names] and levels.count(name) == 1]
    return table.reset_index(levels) if levels else table, repeated


def _without_views(kind: Any) -> Any:
    pa = nw.dependencies.get_pyarrow()
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, _without_views(kind.value_type), kind.ordered)
    return {"string_view": pa.large_string(), "binary_view": pa.large_binary()}.get(str(kind), kind)


def _taking_ranks(times: np.ndarray, function: Any) -> Any:
    """Return the function with ranks among `times` as its first argument. NaN is the last rank."""
    if not callable(function):
        return function
    refusal = f"the model does not take t, which holds {TIMES[times.dtype.kind]}"

    @functools.wraps(function)
    def of_ranks(ranks: Any, *arguments: Any) -> Any:
        try:
            output = function(times[np.nan_to_num(ranks, nan=-1).astype(int)], *arguments)
        except TypeError as error:
            raise TypeError(refusal) from error
        if isinstance(output, np.ndarray) and output.dtype.kind in TIMES:
            raise TypeError(refusal)
        return output

    return of_ranks


class Groups:
    """The groups of a table, without the rows that are dropped."""

    def __init__(self, table: Table, keys: list[Any], dropped: np.ndarray) -> None:
        self._table, (self._order, starts) = table, table.sorted_by(keys)
        self._group = np.cumsum(np.isin(np.arange(len(self._order)), starts)) - 1
        self.firsts, kept = self._order[starts], ~dropped[self._order]
        self._rows = self._order[kept]
        self.sizes = np.bincount(self._group[kept], minlength=len(starts))

    def by_size(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the groups of each size but zero, and their rows, (groups, size).

        Nothing is padded, so the model sees what it would in a loop. N rows have at most sqrt(2 N)
        sizes.
        """
        starts, order = np.cumsum(self.sizes) - self.sizes, np.argsort(self.sizes, kind="stable")
        for alike in np.split(order, np.flatnonzero(np.diff(self.sizes[order])) + 1):
            if len(alike) and (size := self.sizes[alike[0]]):
                yield alike, self._rows[starts[alike, None] + np.arange(size)]

    def covariances(self, given: Any) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function from some groups' rows to their parts of a group's covariance."""
        cov, counts = np.asarray(given, float), np.bincount(self._group)
        if cov.ndim != 2 or np.any(counts[:, None] != cov.shape):
            raise ValueError(
                f"data_cov has shape {cov.shape}, but must be that of each group's rows, of which "
                f"there are {', '.join(map(str, np.unique(counts))):.60}; give a "
                "missing point a row with NaN"
            )
        ranks = np.empty(len(self._order), int)
        ranks[self._order] = np.arange(len(ranks)) - (np.cumsum(counts) - counts)[self._group]

        def of_rows(rows: np.ndarray) -> np.ndarray:
            if not len(rows):
                return np.eye(rows.shape[1])
            places = ranks[rows]
            places = places[0] if (places == places[0]).all() else places
            return np.asarray(cov[places[..., :, None], places[..., None, :]])

        return of_rows

    def constant(self, option: str, name: str) -> np.ndarray:
        """Return a column's one value in each group. Missing entries count only if all are."""
        values = self._table.numbers(option, name)[self._order]
        of_group, is_known = np.full(len(self.sizes), np.nan, values.dtype), ~np.isnan(values)
        of_group[self._group[is_known]] = values[is_known]
        if np.any(of_group[self._group[is_known]] != values[is_known]):
            raise ValueError(f"{option} names {name!r}, which is not constant within each group")
        return of_group

    def sets(self, names: list[Any]) -> np.ndarray:
        """Number the groups, alike for those that agree in these columns."""
        order, starts = self._table.sorted_by(names)
        numbers = np.empty(len(order), int)
        numbers[order] = np.cumsum(np.isin(np.arange(len(order)), starts)) - 1
        of_group = numbers[self.firsts]
        if np.any(of_group[self._group] != numbers[self._order]):
            raise ValueError(f"shared_by names {names}, which are not constant within each group")
        return of_group


class ByGroup:
    """An option in which the names of columns stand for a value in each group."""

    def __init__(self, groups: Groups, option: str, given: Any, shapes: Any) -> None:
        self._option, self._given, self._shapes = option, given, shapes or {}
        self._values = {name: groups.constant(option, name) for name in _strings(given)}

    def of(self, chosen: np.ndarray) -> Any:
        """Return the option for the chosen groups, with values in place of the columns' names."""
        given, option = self._given, self._option
        if not self._values:
            return given

        def one(value: Any) -> Any:
            return self._values[value][chosen] if isinstance(value, str) else value

        def row(values: Any, blank: float = np.nan) -> Any:
            if not isinstance(values, list | tuple):
                return one(values)[:, None] if isinstance(values, str) else values
            filled = (blank if entry is None else one(entry) for entry in values)
            return np.stack(np.broadcast_arrays(*filled), axis=-1)

        if isinstance(given, Mapping):
            # The value of an array has its axis, or else a list with an entry for each place.
            read: Any = {name: row if self._shapes.get(name) else one for name in given}
            return {
                name: tuple(map(read[name], setting))
                if option in ("bounds", "prior") and isinstance(setting, list | tuple)
                else read[name](setting)
                for name, setting in given.items()
            }
        if option == "bounds":
            low, high = (given.lb, given.ub) if isinstance(given, Bounds) else given
            return Bounds(row(low, -np.inf), row(high, np.inf))
        return row(given) if option == "p0" else tuple(map(one, _listed(given)))


def _listed(given: Any) -> Sequence[Any]:
    return given if isinstance(given, list | tuple) else [given]


def _strings(given: Any) -> Iterator[str]:
    if isinstance(given, str):
        yield given
    elif isinstance(given, Mapping | Bounds | list | tuple):
        parts = (given.lb, given.ub) if isinstance(given, Bounds) else given
        for part in parts.values() if isinstance(parts, Mapping) else parts:
            yield from _strings(part)
