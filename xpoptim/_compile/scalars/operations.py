"""The operations of a graph, each with its signature.

A signature lists the forms `inputs>result`, with a letter for each kind of value:

    f  the working float                 n  an index, which is the same for every problem
    i  an integer as wide as that float  p  a place in memory
    b  a truth value                     v  an action, or several results

`.` stands for any kind, `*` for any number of further inputs, and `+` for more of the same kind.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np

Kind: TypeAlias = Literal["f", "i", "b", "n", "p", "v"]


class Operation:
    """An operation, whose fields are its attributes. Operations with equal ones are equal."""

    name: str
    signature: str


class Plain(Operation):
    """An operation with no attributes, of which there is a single instance."""

    def __init__(self, name: str, signature: str) -> None:
        self.name, self.signature = name, signature


class Arithmetic(Plain):
    """A function of one problem's numbers."""


_NUMBERS, _INTEGERS = "ff>f ii>i nn>n", "ii>i nn>n"
ADD, SUB, MUL, DIV = (Arithmetic(name, _NUMBERS) for name in ("add", "sub", "mul", "div"))
MAX, MIN = Arithmetic("max", _NUMBERS), Arithmetic("min", _NUMBERS)  # NaN wins, as in NumPy
MOD, SHL, SHR = (Arithmetic(name, _INTEGERS) for name in ("mod", "shl", "shr"))
NEG, ABS, SQRT = (Arithmetic(name, "f>f") for name in ("neg", "abs", "sqrt"))
FLOOR, RINT = Arithmetic("floor", "f>f"), Arithmetic("rint", "f>f")
COPYSIGN = Arithmetic("copysign", "ff>f")
FMA = Arithmetic("fma", "fff>f")  # a b + c, rounded once
ROUNDED_MUL = Arithmetic("rounded_mul", "ff>f")  # which is never merged into a sum
LT, LE = Arithmetic("lt", "ff>b ii>b"), Arithmetic("le", "ff>b ii>b")
EQ, NE = Arithmetic("eq", "ff>b ii>b bb>b"), Arithmetic("ne", "ff>b ii>b bb>b")
AND, OR = Arithmetic("and", "bb>b ii>i"), Arithmetic("or", "bb>b ii>i")
SELECT = Arithmetic("select", "bff>f bii>i")
BITS, FROM_BITS = Arithmetic("bits", "f>i"), Arithmetic("from_bits", "i>f")
TO_FLOAT, TO_INTEGER = Arithmetic("to_float", "i>f"), Arithmetic("to_integer", "f>i")
SPREAD = Arithmetic("spread", "n>i")

HELD = Arithmetic("held", "f>f")  # the same number, which counts as a constant in derivatives
KEPT = Arithmetic("kept", "f>f")  # the same array, which a kernel computes once and keeps
# From an error e, a value y, a floor and a ceiling: the sum, over the variables x, of the squares
# of de/dx over the size of dy/dx. That size counts as at least floor / max(|x|, 1), and as little
# more than ceiling / |x|. The sum is zero wherever no derivatives are carried forward.
SLOPE_ERROR = Arithmetic("slope_error", "ffff>f")
COMPARISONS = frozenset({LT, LE, EQ, NE})


class Elementary(Protocol):
    """What a graph needs of a function's record."""

    @property
    def name(self) -> str: ...
    @property
    def expansion(self) -> Callable[..., Any]: ...
    @property
    def partials(self) -> Callable[..., Sequence[Any]] | None: ...
    @property
    def delicate(self) -> bool: ...
    def on_arrays(self, xp: Any) -> Callable[..., Any]: ...


@dataclass(frozen=True)
class Apply(Operation):
    """An elementary function, which is expanded after differentiating."""

    function: Elementary
    name, signature = "apply", "f*>f"


@dataclass(frozen=True)
class Constant(Operation):
    text: str  # its `repr`, which tells -0.0 from 0.0 and is equal for NaN
    name, signature = "constant", ">f >i >b >n"


# What a traced function reads


@dataclass(frozen=True)
class Variable(Operation):
    place: int
    name, signature = "variable", ">f"


@dataclass(frozen=True)
class Sloped(Operation):
    """A value, and then its derivatives by some variables, which a loop has carried beside it."""

    places: tuple[int, ...]
    name, signature = "sloped", "f+>f"


@dataclass(frozen=True)
class Data(Operation):
    """An entry of one of the problem's own arrays."""

    array: int
    name, signature = "data", "n>f"


INPUT = Plain("input", "n>f")  # one of the numbers that the function has captured
INPUTS = Plain("inputs", ">p")  # all of those


# Loops over an axis. The first input is the counter, which they bind.


@dataclass(frozen=True)
class Counter(Operation):
    """A loop's index. Any input is the number of passes, at least 1, and `length` only a name."""

    length: int
    depth: int  # the loops around it
    name, signature = "counter", ">n n>n"


class Loop(Operation):
    """A loop. Those with one counter are fused if they do not depend on each other."""


@dataclass(frozen=True)
class Reduce(Loop):
    combine: Arithmetic
    name, signature = "reduce", "nf>f ni>i nb>b"


@dataclass(frozen=True)
class Table(Loop):
    """A row of words for each pass, or their running sums."""

    cumulative: bool = False
    capacity: int = 0  # the most passes, if their number comes at run time
    name, signature = "table", "n*>p"


@dataclass(frozen=True)
class Each(Loop):
    """Actions for each pass."""

    last: bool = False  # after all else in the stage
    name, signature = "each", "n*>v"


# Control flow

WHEN = Plain("when", "b*>v")  # a mask, the results if it holds anywhere, and those if it does not


@dataclass(frozen=True)
class Carried(Operation):
    """Inside a `Repeat`: the number of the pass, at place 0, or a value from the pass before."""

    loop: int
    place: int
    name, signature = "carried", ">."


@dataclass(frozen=True)
class Repeat(Operation):
    """A loop, from the count, a mask to go on for, and the `Carried`, first and next values."""

    loop: int
    name, signature = "repeat", "nbn*>v"


@dataclass(frozen=True)
class Result(Operation):
    """One result of a `WHEN` or a `Repeat`."""

    place: int
    name, signature = "result", "v>."


@dataclass(frozen=True)
class Call(Operation):
    """Runs a stage on a frame, which it returns: a table of the inputs and then the results."""

    stage: Any  # or the name of an entry of the linked module, whose address is the last input
    sizes: tuple[int, ...]  # of the inputs, in words; a table is copied
    words: int  # in the frame
    name, signature = "call", "*>p"


@dataclass(frozen=True)
class Rolled(Operation):
    """Runs a routine on tables and counts. It returns the first, which it has written."""

    routine: Any  # a function of a `Builder`, the inputs and the sizes
    sizes: tuple[int, ...]
    name, signature = "rolled", "p*>p"


FRAME = Plain("frame", ">p")  # that of the call which is running


# Tables, which hold a word for each problem at each place


@dataclass(frozen=True)
class Scratch(Operation):
    """A table that lasts while one group of problems is worked on."""

    words: int
    serial: int
    name, signature = "scratch", ">p"


LIST = Plain("list", "*>p")  # a table of its inputs
APPEND = Plain("append", "pn*>p")  # a table, with one of its rows written in place
ADVANCE = Plain("advance", "pn>p")  # the table that starts so many words into an argument
OFFSET = Plain("offset", "pn>p")  # the part of a table from some word on
READ = Plain("read", "pn>f pn>i pn>b")
WRITE = Plain("write", "pnff>v pnii>v pnbb>v")  # the last input is the word that it replaces


# The kernel's arguments and the caller's arrays


@dataclass(frozen=True)
class Argument(Operation):
    place: int
    name, signature = "argument", ">p >n"


@dataclass(frozen=True)
class Fixed(Operation):
    """An array of constants."""

    data: bytes
    name, signature = "fixed", ">p"


@dataclass(frozen=True)
class Load(Operation):
    dtype: np.dtype[Any]
    shared: bool  # one value for all problems, rather than one each
    name, signature = "load", "pn>f pn>i pn>b pn>n"


@dataclass(frozen=True)
class Store(Operation):
    dtype: np.dtype[Any]
    name, signature = "store", "pnf>v pni>v pnb>v"


@dataclass(frozen=True)
class Update(Operation):
    """Adds to memory, or the like, lane by lane. Its last inputs are the loops that it stays in."""

    combine: Arithmetic
    serial: int
    name, signature = "update", "pnf*>v"


GROUP = Plain("group", ">n")  # the number of this group of problems
WIDTH = Plain("width", ">n")  # the problems in a group
LANE = Plain("lane", ">i")  # each one's place in the group
FIRST = Plain("first", ">n")  # where lanes are points: the first one that this call is to take
LAST = Plain("last", ">n")  # and the one after its last
ROWS = Plain("rows", "pin>p")  # a place for each problem: an array, its row, and a row's bytes
GATHER = Plain("gather", "pi>f pn>n")  # an entry that each problem chooses, or an index
