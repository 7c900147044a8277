"""One function of the user's, called on rows of the batch with its output checked."""

import inspect
import math
import traceback
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, Backend, to_backend
from .._batch.batch import Batch, PerProblem
from .._batch.rows import Rows
from .calling import Calling, diagnosed, probe
from .independence import CHECKED_CALLS, NotVectorizedError, mixes_rows


class Length:
    """The length of an output, which the first call reveals and later calls must keep."""

    def __init__(self, symbol: str, value: int | None = None) -> None:
        self.symbol, self.value = symbol, value

    def __repr__(self) -> str:
        return self.symbol if self.value is None else str(self.value)


class ValueAloneError(TypeError):
    """A function that was to give a derivative too gave one array."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


class Output(NamedTuple):
    name: str
    shape: tuple[int | Length, ...]  # for one problem


def takes(function: Callable[..., Any], count: int) -> bool:
    """Tell whether `function`'s signature allows `count` positional arguments."""
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:
        pass
    return True


def needs_more_than(function: Callable[..., Any], count: int) -> bool:
    """Tell whether `function` cannot do with `count` positional arguments, or takes any number."""
    try:
        signature = inspect.signature(function)
        signature.bind(*[None] * count)
    except (TypeError, ValueError):
        return True
    return any(p.kind is p.VAR_POSITIONAL for p in signature.parameters.values())


def returned_array(xp: Any, name: str, output: Any, *, real: bool = False) -> Array:
    """Convert what the user's function gave. In a trace, `xp` is the stand-in for NumPy."""
    return (
        to_backend(xp, name, output, real=real) if isinstance(xp, Backend) else xp.asarray(output)
    )


def is_from_user(error: BaseException) -> bool:
    """Tell whether an exception arose in a call of the user's function, and not in our own code."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_globals is globals() for frame, _ in frames)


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
        calling: Calling | None = None,  # if it has been probed already
    ) -> None:
        if not callable(function):
            raise TypeError(f"{name} must be callable, but got {function!r:.60}")
        self.name, self.function, self._batch, self.outputs = name, function, batch, outputs
        self.data = batch.data if data is None else tuple(data)
        self.args = batch.args if args is None else args
        self.argument_shape = argument_shape or batch.variable_shape
        self._fresh_output = fresh_output
        self.calling = calling
        self.may_be_for_one = may_be_for_one  # even though the batch is vectorised
        self._checks_rows, self._calls = True, 0

    def converted(self, convert: Callable[[Any], Any]) -> "Function":
        """Return one whose function and shared arguments have been passed through `convert`."""
        return Function(
            self.name,
            convert(self.function),
            self._batch,
            self.outputs,
            data=self.data,
            args=convert(self.args),
            argument_shape=self.argument_shape,
            fresh_output=self._fresh_output,
            may_be_for_one=self.may_be_for_one,
        )

    def __call__(self, rows: Rows, x: Array) -> tuple[Array, ...]:
        """Call the function on these rows, and check now and then that it does not mix them."""
        xp = rows.xp
        rows.real_arrays()
        if rows.batch.row_by_row:
            return self.each(rows, x)
        outputs = None
        if self.calling is None or not (self.calling.takes_rows or self.calling.error):
            self.calling, outputs = probe(self, rows, x)
        if self.calling.error is not None:
            raise self.calling.error
        try:
            outputs = outputs or self._call_pieces(rows, x)
        except (ValueError, IndexError) as error:
            # A function of one problem may have broadcast by accident for the rows of the probe.
            calling = diagnosed(self, Rows(rows.batch, rows.index[:1]), x[:1, ...], error, rows.k)
            if calling.takes_one and calling.error is not None:
                raise calling.error from error
            raise
        if self._checks_rows and min(rows.k, rows.batch.call_rows) > 1 and x.dtype == xp.dtype:
            self._calls += 1
            if self._calls in CHECKED_CALLS:
                self._check_rows(rows, x, outputs[0])
        return outputs

    def for_one(self, rows: Rows) -> Callable[[Array], Array]:
        """Return a function that gives one problem's first output at many points, cheaply."""
        at_once = (
            getattr(type(self.function), "_for_each_row", None) if rows.batch.row_by_row else None
        )
        data, errstate = [rows.of(values) for values in self.data], rows.batch.user_errstate

        def values(points: Array) -> Array:
            if at_once is not None:
                with np.errstate(**errstate):
                    output = at_once(self.function, points.copy(), *data)
                if output is not None and output.dtype == points.dtype:
                    return output
            return self(rows.repeated(len(points)), points)[0]

        return values

    def alone(self, rows: Rows) -> Callable[[Array], Sequence[Any]]:
        """Return a function of one problem's x, (n,), whose outputs last until its next call."""
        xp, function, outputs = rows.xp, self.function, self.outputs
        rest = *[xp.unwrap(rows.of(values)[0, ...]) for values in self.data], *self.args
        errstate, shape = rows.batch.user_errstate, self.argument_shape
        shapes: Any = [tuple(getattr(size, "value", size) for size in out.shape) for out in outputs]
        lean = [tuple(squeezed(shape)) for shape in shapes]  # as of a single constraint

        def call(x: Array) -> Sequence[Any]:
            try:
                with np.errstate(**errstate):
                    returned = function(x.copy().reshape(shape), *rest)
            except IndexError as error:
                self._note_indexing(error)
                raise
            values = (returned,) if len(outputs) == 1 else returned
            if type(values) is tuple and [*map(_usual_shape, values)] in (shapes, lean):
                return values
            return self._outputs_of(returned, (), True)

        return call

    def _call_pieces(self, rows: Rows, x: Array) -> tuple[Array, ...]:
        return rows.xp.join_rows([self.together(part, x[cut, ...]) for cut, part in rows.pieces])

    def _check_rows(self, rows: Rows, x: Array, together: Array) -> None:
        """Raise `NotVectorizedError` if a row's output depends on the other rows."""
        mixes = mixes_rows(lambda *at: self.together(*at)[0], rows, x, together)
        self._checks_rows = mixes is not None
        if mixes:
            raise NotVectorizedError(
                f"{self.name} mixes the rows of a batch: a problem's value changes with the others "
                "in the call, as it does under a sum or a maximum with no axis. Reduce with "
                "axis=-1 and keepdims=True, or pass vectorized=False.",
                "it mixes the curves of a batch, as a sum or a maximum with no axis does",
            )

    def together(self, rows: Rows, x: Array) -> tuple[Array, ...]:
        data = [rows.of(values) for values in self.data]
        with np.errstate(**rows.batch.user_errstate):
            return self._call(x, data, (rows.k,))

    def each(self, rows: Rows, x: Array) -> tuple[Array, ...]:
        """Call the function once for each row, and stack the outputs."""
        xp, data = rows.xp, [rows.of(values) for values in self.data]
        try:
            with np.errstate(**rows.batch.user_errstate):
                at_once = getattr(type(self.function), "_for_each_row", None)
                if at_once and (output := at_once(self.function, x, *data)) is not None:
                    return (self._checked(output, self.outputs[0], (rows.k,), x.dtype == xp.dtype),)
                outputs = [
                    self._call(x[i, ...], [xp.unwrap(array[i, ...]) for array in data], ())
                    for i in range(rows.k)
                ]
        except IndexError as error:
            self._note_indexing(error)
            raise
        return tuple([xp.stack_problems(output) for output in zip(*outputs, strict=True)])

    def _note_indexing(self, error: IndexError) -> None:
        if "too many indices" in str(error) and not self.may_be_for_one:
            error.add_note(
                f"{self.name} was given one problem, so x has shape {self.argument_shape}. "
                "Index it as x[..., i], which serves for one problem and for a batch."
            )

    def _call(self, x: Array, data: list[Array], lead: tuple[int, ...]) -> tuple[Array, ...]:
        """Make one call of the user's code, and return its checked outputs."""
        xp = self._batch.xp
        real = x.dtype == xp.dtype
        # A copy, because the function may keep or overwrite its argument.
        x = xp.row_major(x) if self._batch.row_major else xp.own(x)
        if x.shape[len(lead) :] != self.argument_shape:
            x = xp.reshape(x, (*lead, *self.argument_shape))
        return self._outputs_of(self.function(x, *data, *self.args), lead, real)

    def _outputs_of(self, returned: Any, lead: tuple[int, ...], real: bool) -> tuple[Array, ...]:
        outputs = self.outputs
        if len(outputs) == 1:
            return (self._checked(returned, outputs[0], lead, real),)
        if not isinstance(returned, tuple | list) or len(returned) != len(outputs):
            message = (
                f"{self.name} must return ({', '.join(output.name for output in outputs)}), "
                f"but returned {type(returned).__name__} {returned!r:.60}"
            )
            is_alone = hasattr(returned, "shape") or isinstance(returned, float | int)
            raise ValueAloneError(message, self.name) if is_alone else TypeError(message)
        pairs = zip(returned, outputs, strict=True)
        return tuple([self._checked(value, output, lead, real) for value, output in pairs])

    def _checked(self, value: Any, output: Output, lead: tuple[int, ...], real: bool) -> Array:
        """Return an output as our own array of the expected shape, or say what is wrong with it."""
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
                if got[: len(lead)] != lead or len(squeezed(got[len(lead) :])) > 1:
                    raise _wrong_shape(what, got, (*lead, *output.shape))
                size.value = math.prod(got[len(lead) :])
        shape: Any = [size.value if isinstance(size, Length) else size for size in output.shape]
        if got != (*lead, *shape) and squeezed(got) != squeezed((*lead, *shape)):
            raise _wrong_shape(what, got, (*lead, *shape))
        shape = (*lead, *shape)
        # A copy, because the function may reuse its output buffer.
        return xp.own(value if got == shape else xp.reshape(value, shape))


def _usual_shape(value: Any) -> tuple[int, ...] | None:
    """Return the shape of a number or a NumPy array in float64, and else `None`."""
    kind = type(value)
    if kind is np.ndarray:
        return value.shape if value.dtype == np.float64 else None
    return () if kind is float or kind is np.float64 else None


def squeezed(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]


def _wrong_shape(what: str, got: tuple[int, ...], expected: tuple[Any, ...]) -> ValueError:
    return ValueError(f"{what} has shape {got}, but expected {expected or 'a scalar, ()'}")
