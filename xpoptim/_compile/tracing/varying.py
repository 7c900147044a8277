"""Finding how a trace's captured numbers follow from those of a call, so that it serves for others.

A trace works out at once, in NumPy, whatever does not depend on the variables, as `np.log(t)`, and
captures the results. For a second trace the numbers that vary between calls are wrapped. What is
done with those alone goes on a `Tape`, and everything else sees them as symbols, whose values it
cannot read. If the two graphs are the same, then running the tape on other numbers gives all that a
new trace would.
"""

import operator
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..arrays.graph import ArrayNode
from ..arrays.operations import Parameter
from .recording import Recording
from .registry import CALLING, INSTANCES, full_name
from .symbol import Symbol, apply_function, apply_ufunc, is_symbolic, unwrapped
from .trace import Recorded


class _Step(NamedTuple):
    function: Callable[..., Any]
    operands: list[Any]  # constants, with `None` where an earlier value goes
    earlier: list[tuple[int, int]]  # the place among the operands, and among the values
    expected: tuple[Any, ...]  # the result, if the trace has relied on it


class Tape:
    """Steps that each add a value, after those of the call's numbers."""

    def __init__(self, numbers: Sequence[Any]) -> None:
        self.values = list(numbers)  # for the call that is being traced
        self._steps: list[_Step] = []

    def add(self, function: Callable[..., Any], operands: Sequence[Any]) -> "Taped":
        """Apply a function to constants and to earlier values, and return its result's place."""
        earlier = [(i, a.place) for i, a in enumerate(operands) if isinstance(a, Taped)]
        constants = [None if isinstance(a, Taped) else _copied(a) for a in operands]
        step = _Step(function, constants, earlier, ())
        self.values.append(_applied(step, self.values))
        self._steps.append(step)
        return Taped(self, len(self.values) - 1)

    def relied_on(self, function: Callable[..., Any], *operands: Any) -> Any:
        """Return a function's real result, which must then be the same for any other call."""
        self.add(function, operands)
        self._steps[-1] = self._steps[-1]._replace(expected=(self.values[-1],))
        return self.values[-1]

    def __call__(self, numbers: list[Any]) -> list[Any] | None:
        """Return all the values for another call's numbers, or `None` if its trace would differ."""
        if not self._steps:
            return numbers
        values = numbers.copy()
        for step in self._steps:
            try:
                values.append(value := _applied(step, values))
            except (ArithmeticError, LookupError, ValueError):  # the user's code would raise too
                return None
            if step.expected and step.expected != (value,):
                return None
        return values


def _applied(step: _Step, values: list[Any]) -> Any:
    operands = step.operands.copy()
    for operand, place in step.earlier:
        operands[operand] = values[place]
    return step.function(*operands)


def _copied(constant: Any) -> Any:
    return constant.copy() if type(constant) is np.ndarray else constant


class Taped:
    """One of a tape's values. In a call's function or arguments, it marks a number that varies."""

    def __init__(self, tape: Tape, place: int) -> None:
        self.tape, self.place = tape, place

    @property
    def value(self) -> Any:
        return self.tape.values[self.place]


class _Varying(Symbol):
    """A value of the tape, as the function sees it. It becomes a plain symbol when written to."""

    def __init__(self, recording: Recording, taped: Taped, *, writeable: bool = True) -> None:
        self._taped, self._real = taped, np.asarray(taped.value)
        if self._real.dtype.kind not in "biuf":
            raise recording.refuse(f"varying {self._real.dtype} values")
        node = recording.graph.parameter(self._real.shape)
        recording.constants[node] = taped
        value = node.differs(0.0) if self._real.dtype.kind == "b" else node
        super().__init__(recording, value, self._real.dtype, writeable=writeable)

    def _read(self, function: Callable[[Any], Any]) -> Any:
        return self._taped.tape.relied_on(function, self._taped)

    def _measured(self, function: Callable[[Any], Any]) -> Any:
        """Return a length. One that a rule takes shows in the graph, but the user's may not."""
        is_ours = sys._getframe(2).f_globals.get("__name__", "").startswith(("xpoptim.", "numpy."))
        return function(self._real) if is_ours else self._read(function)

    shape = property(lambda self: self._measured(np.shape))  # type: ignore[assignment]
    size = property(lambda self: self._measured(np.size))

    def __len__(self) -> int:
        return int(self._measured(len))

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(self._read(len)))

    def __bool__(self) -> bool:
        return bool(self._read(bool))

    def __index__(self) -> int:
        if self.dtype.kind == "f":
            raise TypeError("a float is not an integer")
        return int(self._read(operator.index))

    def __getitem__(self, key: Any) -> Any:
        result = _on_tape(self.recording, operator.getitem, (self, key), {})
        return _plain(self)[_plain(key)] if result is None else result

    def assign(self, value: Any) -> None:
        self.__class__ = Symbol  # type: ignore[assignment]
        self.assign(value)

    @staticmethod
    def _applies(recording: Recording, function: Any, args: Any, options: Any) -> Any:
        """Apply a ufunc's method or a function: on the tape, unless the variables take part."""
        ufunc = getattr(function, "__self__", None)
        if function.__name__ != "at" and "out" not in options:
            is_call = isinstance(ufunc, np.ufunc) and function.__name__ == "__call__"
            result = _on_tape(recording, ufunc if is_call else function, args, options)
            if result is not None:
                return result
        args, options = tuple(map(_plain, args)), {k: _plain(a) for k, a in options.items()}
        if isinstance(ufunc, np.ufunc):
            return apply_ufunc(recording, ufunc, function.__name__, args, options)
        return apply_function(recording, function, args, options)


def _plain(value: Any) -> Any:
    return Symbol(value.recording, value.value, value.dtype) if type(value) is _Varying else value


def _on_tape(recording: Recording, function: Any, args: Any, options: Any) -> Any:
    """Return a function's result from the tape, or `None` if it takes other symbols."""
    others = [a for a in args if type(a) is not _Varying]
    if is_symbolic((*others, *options.values())) or full_name(function) in CALLING:
        return None
    tape = next(a._taped.tape for a in args if type(a) is _Varying)
    if options:
        function = partial(function, **{k: _copied(unwrapped(a)) for k, a in options.items()})
    operands = [a._taped if type(a) is _Varying else unwrapped(a) for a in args]
    result = tape.add(function, operands)
    if isinstance(result.value, np.ndarray | np.generic):
        return _Varying(recording, result)
    if isinstance(result.value, int | float | np.dtype) or function is np.shape:
        return tape.relied_on(lambda value: value, result)
    raise recording.refuse(f"a varying {type(result.value).__name__}")


INSTANCES["xpoptim.Taped"] = lambda recording, taped, _: _Varying(recording, taped, writeable=False)


def sources(first: Recorded, second: Recorded) -> dict[int, Taped] | None:
    """Return the tape's value for each of a trace's captured numbers that varies.

    `second` was traced with a tape. The answer is `None` unless the two are the same function.
    """
    leaves: dict[ArrayNode, list[ArrayNode]] = {}
    pairs = list(zip(first.body.outputs, second.body.outputs, strict=True))
    seen = set(pairs)
    while pairs:
        a, b = pairs.pop()
        if isinstance(a.op, Parameter) and isinstance(b.op, Parameter) and a.shape == b.shape:
            leaves.setdefault(a, []).append(b)
        elif (a.op, a.shape, len(a.inputs)) != (b.op, b.shape, len(b.inputs)):
            return None
        pairs += (new := set(zip(a.inputs, b.inputs, strict=True)) - seen)
        seen |= new
    return _captured_by(first, second, leaves)


def _captured_by(
    first: Recorded, second: Recorded, leaves: dict[ArrayNode, list[ArrayNode]]
) -> dict[int, Taped] | None:
    """Match the captured numbers of two graphs, given the leaves that stand in the same places."""
    given, varying = len(first.body.parameters) - len(first.captured), {}
    for leaf, twins in leaves.items():
        number, *numbers = (node.op.number - given for node in (leaf, *twins))  # type: ignore[attr-defined]
        if min(number, *numbers) < 0:  # the variables, or a problem's data
            if numbers != [number]:
                return None
            continue
        captured = [second.captured[i] for i in numbers]
        values = (a.value if isinstance(a, Taped) else a for a in captured)
        if not all(np.array_equal(a, first.captured[number], equal_nan=True) for a in values):
            return None
        if taped := [a for a in captured if isinstance(a, Taped)]:
            varying[number] = taped[0]
            for other in captured:  # which the first trace took for one array, as they were equal
                if getattr(other, "place", None) != taped[0].place:
                    taped[0].tape.relied_on(np.array_equal, taped[0], other)
    return varying
