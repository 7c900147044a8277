"""Finding out how a function of the user's can be called: for one problem, for rows, or both."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from .._arrays import Array
from .._batch.rows import Rows
from .independence import ROW_ROUNDING, NotVectorizedError, mixes_rows


class Calling(NamedTuple):
    """What a probe found. `None` says that it did not ask, or could not tell."""

    takes_one: bool | None = None
    takes_rows: bool | None = None
    error: Exception | None = None  # to raise if the function is given rows all the same

    def ways(self, one_first: bool) -> list[bool]:
        """List the ways that are not ruled out: `True` for one problem, `False` for rows."""
        verdicts = {True: self.takes_one, False: self.takes_rows}
        return [way for way in (one_first, not one_first) if verdicts[way] is not False]


class Probed(Protocol):
    name: str
    argument_shape: tuple[int, ...]
    may_be_for_one: bool
    calling: Calling | None  # as far as an earlier probe could tell

    def each(self, rows: Rows, x: Array) -> tuple[Array, ...]: ...
    def together(self, rows: Rows, x: Array) -> tuple[Array, ...]: ...


def probe(
    function: Probed, rows: Rows, x: Array, *, entrywise: bool = False
) -> tuple[Calling, tuple[Array, ...] | None]:
    """Call one row apart from the rest; and give the outputs too, if that works.

    A function that is written for one problem, or that holds the whole batch's data, can return
    the right shape for one number of rows by accident, but not for two. If it may be for one
    problem, its two ways of calling are compared: on the first row, beside the size of its
    output, or `entrywise` on all.
    """
    xp, returned, first = rows.xp, [], function.calling is None
    for cut in [slice(0, 1), slice(1, rows.k)][: rows.k] if first else [slice(None)]:
        part, points = Rows(rows.batch, rows.index[cut]), x[cut, ...]
        try:
            call = function.each if rows.batch.row_by_row else function.together
            returned += [call(piece, points[span, ...]) for span, piece in part.pieces]
        except Exception as error:  # it is kept in the verdict, and raised if the call is needed
            return diagnosed(
                function, Rows(rows.batch, rows.index[:1]), x[:1, ...], error, part.k
            ), None
    outputs = xp.join_rows(returned)
    if rows.batch.row_by_row:
        return Calling(True, False), outputs
    few = slice(rows.k if entrywise else 1)
    sample = Rows(rows.batch, rows.index[few]), x[few, ...], outputs[0][few, ...]
    if first and function.may_be_for_one and not _agrees_alone(function, *sample, entrywise):
        fault = NotVectorizedError(
            f"{function.name} is written for one problem; pass vectorized=False.",
            "it gives other values for a column of parameters than for numbers",
        )
        return Calling(True, False, fault), None
    # For one row, a scalar is taken for a squeezed value, so that alone proves little.
    return Calling(None, True if part.k > 1 else None), outputs


def is_for_one_problem(function: Probed, rows: Rows, x: Array) -> bool:
    """Tell whether a function that may take rows refuses them, or mixes them, but takes one."""
    calling, outputs = probe(function, rows, x)
    if outputs is None or calling.takes_one is not None:
        return bool(calling.takes_one)
    mixes = mixes_rows(lambda *at: function.together(*at)[0], rows, x, outputs[0])
    return bool(mixes) and _accepts(function.each, rows, x[:1, ...])


def _accepts(call: Callable[[Rows, Array], object], rows: Rows, x: Array) -> bool:
    try:
        call(rows, rows.xp.broadcast_to(x, (rows.k, x.shape[1])))
    except Exception:  # only the user's code and the check of its output run here
        return False
    return True


def diagnosed(function: Probed, row: Rows, x: Array, error: Exception, count: int) -> Calling:
    """Tell the two common mistakes from a function's own error, by what it does accept."""
    batch = row.batch
    counts = [k for k in (1, 2, 3) if k <= batch.call_rows]
    if batch.row_by_row:
        return Calling(error=error)
    if all(_accepts(function.together, row.repeated(k), x) for k in counts):
        return Calling(None, True, error)
    advice: Exception
    if _accepts(function.each, row, x):
        advice = NotVectorizedError(
            f"{function.name} is written for one problem, but was given a batch: x has shape "
            f"(k, {', '.join(map(str, function.argument_shape))}), a problem to a row. Index "
            "with x[..., i] and reduce with axis=-1, or pass vectorized=False. "
            f"(With {count} row(s): {error})"
        )
    elif batch.size > 1 and _accepts(
        function.together, Rows(batch, row.xp.arange(0, batch.size)), x
    ):
        advice = ValueError(
            f"{function.name} works only on all {batch.size} problems at once, so it seems to "
            "hold per-problem data in a closure or in args. It is called on changing subsets "
            "of the rows: pass that data in batch_args, which is cut to match. "
            f"(With {count} row(s): {error})"
        )
    else:
        return Calling(error=error)
    advice.__cause__ = error
    return Calling(isinstance(advice, NotVectorizedError), False, advice)


def _agrees_alone(function: Probed, rows: Rows, x: Array, together: Array, entrywise: bool) -> bool:
    """Tell whether a call for each row gives what one call for them all gave.

    A model of one problem may accept rows, and yet index them as if they were its points.
    """
    xp = rows.xp
    try:
        alone = function.each(rows, x)[0]
    except Exception:  # as in `_accepts`, from the user's code, which is then written for rows
        return True
    gap, size = (xp.abs(xp.where(xp.isfinite(alone), a, 0.0)) for a in (alone - together, alone))
    if xp.none_marked(~(gap <= ROW_ROUNDING(xp) * (size if entrywise else xp.max(size)))):
        return True
    is_noisy = (function.each(rows, x)[0] != alone) & ~xp.isnan(alone)
    return bool(xp.any(is_noisy))
