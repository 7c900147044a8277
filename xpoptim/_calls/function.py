"""One function of the user's, called on rows of the batch with its output checked."""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, to_backend
from .._batch.batch import Batch, PerProblem
from .._batch.rows import Rows
from .independence import CHECKED_CALLS, ROW_ROUNDING, NotVectorizedError, mixes_rows


class Length:
    """The length of an output, which the first call reveals and later calls must keep."""

    def __init__(self, symbol: str, value: int | None = None) -> None:
        self.symbol, self.value = symbol, value

    def __repr__(self) -> str:
        return self.symbol if self.value is None else str(self.value)


class Output(NamedTuple):
    name: str
    shape: tuple[int | Length, ...]  # for one problem


def takes(function: Callable[..., Any], count: int) -> bool:
    """Whether `function` can be called with `count` positional arguments, as far as it says."""
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:
        pass
    return True


def needs_more_than(function: Callable[..., Any], count: int) -> bool:
    """Whether `function` cannot do with `count` positional arguments, or takes any number."""
    try:
        signature = inspect.signature(function)
        signature.bind(*[None] * count)
    except (TypeError, ValueError):
        return True
    return any(p.kind is p.VAR_POSITIONAL for p in signature.parameters.values())


class Function:
    """Maps (k, n) points to a tuple of arrays led by k, however the user's function is written."""

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        batch: Batch,
        outputs: Sequence[Output],
        *,
        data: Sequence[PerProblem] | None = None,
        args: tuple[Any, ...] | None = None,
        argument_shape: tuple[int, ...] | None = None,
        fresh_output: bool = False,
        may_be_for_one: bool = False,
    ) -> None:
        if not callable(function):
            raise TypeError(f"{name} must be callable, but got {function!r:.60}")
        self.name, self.function, self._batch, self.outputs = name, function, batch, outputs
        self.data = batch.data if data is None else tuple(data)
        self.args = batch.args if args is None else args
        self._argument_shape = argument_shape or batch.variable_shape
        self._fresh_output = fresh_output
        self._vetted, self._tried_one = batch.row_by_row, False
        self.may_be_for_one = may_be_for_one  # even though the batch is vectorised
        self._checks_rows, self._calls = True, 0

    def __call__(self, rows: Rows, x: Array) -> tuple[Array, ...]:
        xp = rows.xp
        rows.real_arrays()
        if rows.batch.row_by_row:
            return self._call_each(rows, x)
        outputs = self._call_pieces(rows, x) if self._vetted else self._call_first(rows, x)
        if self._checks_rows and min(rows.k, rows.batch.call_rows) > 1 and x.dtype == xp.dtype:
            self._calls += 1
            if self._calls in CHECKED_CALLS:
                self._check_rows(rows, x, outputs[0])
        return outputs

    def _call_pieces(self, rows: Rows, x: Array) -> tuple[Array, ...]:
        return rows.xp.join_rows([self._call_many(part, x[cut, ...]) for cut, part in rows.pieces])

    def _check_rows(self, rows: Rows, x: Array, together: Array) -> None:
        mixes = mixes_rows(lambda *at: self._call_many(*at)[0], rows, x, together)
        self._checks_rows = mixes is not None
        if mixes:
            raise NotVectorizedError(
                f"{self.name} mixes the rows of a batch: a problem's value changes with the others "
                "in the call, as it does under a sum or a maximum with no axis. Reduce with "
                "axis=-1 and keepdims=True, or pass vectorized=False.",
                "it mixes the curves of a batch, as a sum or a maximum with no axis does",
            )

    def _call_many(self, rows: Rows, x: Array) -> tuple[Array, ...]:
        data = [rows.of(values) for values in self.data]
        with np.errstate(**rows.batch.user_errstate):
            return self._call(x, data, (rows.k,))

    def _call_each(self, rows: Rows, x: Array) -> tuple[Array, ...]:
        xp, data = rows.xp, [rows.of(values) for values in self.data]
        try:
            with np.errstate(**rows.batch.user_errstate):
                found = [
                    self._call(x[i, ...], [xp.unwrap(own[i, ...]) for own in data], ())
                    for i in range(rows.k)
                ]
        except IndexError as error:
            if "too many indices" in str(error) and not self.may_be_for_one:
                error.add_note(
                    f"{self.name} was given one problem, so x has shape {self._argument_shape}. "
                    "Index it as x[..., i], which serves for one problem and for a batch."
                )
            raise
        return tuple([xp.stack_problems(output) for output in zip(*found, strict=True)])

    def _call(self, x: Array, data: list[Array], lead: tuple[int, ...]) -> tuple[Array, ...]:
        xp, outputs = self._batch.xp, self.outputs
        real = x.dtype == xp.dtype
        # A copy, because the function may keep or overwrite its argument.
        x = xp.row_major(x) if self._batch.row_major else xp.own(x)
        if x.shape[len(lead) :] != self._argument_shape:
            x = xp.reshape(x, (*lead, *self._argument_shape))
        returned = self.function(x, *data, *self.args)
        if len(outputs) == 1:
            return (self._checked(returned, outputs[0], lead, real),)
        if not isinstance(returned, tuple | list) or len(returned) != len(outputs):
            raise TypeError(
                f"{self.name} must return ({', '.join(output.name for output in outputs)}), "
                f"but returned {type(returned).__name__} {returned!r:.60}"
            )
        pairs = zip(returned, outputs, strict=True)
        return tuple([self._checked(value, output, lead, real) for value, output in pairs])

    def _checked(self, value: Any, output: Output, lead: tuple[int, ...], real: bool) -> Array:
        xp = self._batch.xp
        expected = [size.value if isinstance(size, Length) else size for size in output.shape]
        if real and xp.is_native(value) and value.shape == (*lead, *expected):
            return value if self._fresh_output else xp.own(value)  # the usual case
        what = f"the {output.name} returned by {self.name}"
        if isinstance(value, tuple) and not output.shape and len(value) == 2:
            raise TypeError(
                f"{self.name} must return only its {output.name}, but returned a pair; if that "
                "is the value and the gradient, pass jac=True"
            )
        with np.errstate(all="ignore"):
            value = to_backend(xp, what, value, real=real)
        if not real and not xp.isdtype(value.dtype, "complex floating"):
            raise TypeError(
                f"jac='cs' needs {self.name} to carry complex numbers through, but it returned "
                f"{value.dtype} for complex x"
            )
        got = tuple(value.shape)
        for size in output.shape:
            if isinstance(size, Length) and size.value is None:
                if got[: len(lead)] != lead or len(_squeezed(got[len(lead) :])) > 1:
                    raise _wrong_shape(what, got, (*lead, *output.shape))
                size.value = math.prod(got[len(lead) :])
        shape: Any = [size.value if isinstance(size, Length) else size for size in output.shape]
        if got != (*lead, *shape) and _squeezed(got) != _squeezed((*lead, *shape)):
            raise _wrong_shape(what, got, (*lead, *shape))
        shape = (*lead, *shape)
        # A copy, because the function may reuse its output buffer.
        return xp.own(value if got == shape else xp.reshape(value, shape))

    def _call_first(self, rows: Rows, x: Array) -> tuple[Array, ...]:
        """Call one row apart from the rest.

        A function that is written for one problem, or that holds the whole batch's data, can
        return the right shape for one number of rows by accident, but not for two.
        """
        xp, results = rows.xp, []
        apart = [slice(0, 1), slice(1, rows.k)][: rows.k]
        for cut in [slice(None)] if self._tried_one else apart:
            part, points = Rows(rows.batch, rows.index[cut]), x[cut, ...]
            try:
                results += [self._call_many(p, points[c, ...]) for c, p in part.pieces]
            except Exception as error:
                advice = self._advice(Rows(rows.batch, rows.index[:1]), x[:1, ...])
                if advice is None:
                    raise
                raise type(advice)(f"{advice} (With {part.k} row(s): {error})") from error
            if self.may_be_for_one and not self._tried_one:
                self._check_meaning(part, points, results[0][0])
            # For one row, a scalar is taken for a squeezed value, so that alone proves little.
            self._tried_one, self._vetted = True, part.k > 1
        return xp.join_rows(results)

    def _check_meaning(self, row: Rows, x: Array, as_a_row: Array) -> None:
        """A model of one problem may accept a row, and yet index it as if it were its points."""
        xp = row.xp
        try:
            alone = self._call_each(row, x)[0]
        except Exception:  # it is written for rows
            return
        gap, size = (
            xp.max(xp.abs(xp.where(xp.isfinite(alone), a, 0.0))) for a in (alone - as_a_row, alone)
        )
        if bool(gap > ROW_ROUNDING(xp) * size) and bool(
            xp.all((self._call_each(row, x)[0] == alone) | xp.isnan(alone))
        ):
            raise NotVectorizedError(
                f"{self.name} is written for one problem; pass vectorized=False.",
                "it gives other values for a column of parameters than for numbers",
            )

    def _advice(self, first: Rows, x: Array) -> ValueError | None:
        """Tell the two common mistakes from a function's own error, by what it does accept."""
        batch, xp = first.batch, first.xp

        def accepts(call: Callable[[], Any]) -> bool:
            try:
                call()
            except Exception:
                return False
            return True

        def accepts_rows(rows: Rows) -> bool:
            return accepts(lambda: self._call_many(rows, xp.broadcast_to(x, (rows.k, x.shape[1]))))

        counts = [k for k in (1, 2, 3) if k <= batch.call_rows]
        if all(accepts_rows(first.repeated(k)) for k in counts):
            return None
        if accepts(lambda: self._call_each(first, x)):
            return NotVectorizedError(
                f"{self.name} is written for one problem, but was given a batch: x has shape "
                f"(k, {', '.join(map(str, self._argument_shape))}), a problem to a row. Index "
                "with x[..., i] and reduce with axis=-1, or pass vectorized=False."
            )
        if batch.size > 1 and accepts_rows(Rows(batch, xp.arange(0, batch.size))):
            return ValueError(
                f"{self.name} works only on all {batch.size} problems at once, so it seems to "
                "hold per-problem data in a closure or in args. It is called on changing subsets "
                "of the rows: pass that data in batch_args, which is cut to match."
            )
        return None


def _squeezed(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]


def _wrong_shape(what: str, got: tuple[int, ...], expected: tuple[Any, ...]) -> ValueError:
    return ValueError(f"{what} has shape {got}, but expected {expected or 'a scalar, ()'}")
