"""The operations on whole arrays. Beside these, every scalar operation acts on each entry.

Signatures are as in `scalars/operations.py`.
"""

import hashlib
import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..scalars.operations import MAX, MIN, Arithmetic, Operation

Shape: TypeAlias = tuple[int, ...]
_ANY = "f>f b>b i>i"


class Named:
    """An attribute that is too large to print or to compare, and goes by a digest."""

    def __init__(self, content: bytes) -> None:
        self.name = hashlib.sha256(content).hexdigest()[:32]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Named) and self.name == other.name

    def __hash__(self) -> int:
        return hash(self.name)


class Integers(Named):
    def __init__(self, array: Any) -> None:
        self.array = np.array(array, np.int32, order="C")
        super().__init__(repr(self.array.shape).encode() + self.array.tobytes())


class Shaped(Operation):
    """An operation whose result does not have the broadcast shape of its inputs."""

    def shape_of(self, *inputs: Shape) -> Shape:
        return self.shape  # type: ignore[attr-defined]


@dataclass(frozen=True)
class Parameter(Shaped):
    """The variables, data, captured numbers, or what a loop hands to its body."""

    number: int
    shape: Shape
    name, signature = "parameter", ">f >b >i"


@dataclass(frozen=True)
class Places(Shaped):
    integers: Integers
    name, signature = "places", ">i"

    def shape_of(self) -> Shape:  # type: ignore[override]
        return self.integers.array.shape


@dataclass(frozen=True)
class View(Shaped):
    """A strided view, whose entry `at` is the source's entry `origins + steps @ at`."""

    shape: Shape
    origins: tuple[int, ...]
    steps: tuple[tuple[int, ...], ...]
    name, signature = "view", _ANY

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def source(self, at: Any) -> tuple[Any, ...]:
        return tuple(
            sum([i * step for i, step in zip(at, steps, strict=True) if step], origin)
            for origin, steps in zip(self.origins, self.steps, strict=True)
        )

    @property
    def axes(self) -> list[int | None] | None:
        """Return the axis that each of the source's becomes, or `None` if it is no plain slice."""
        moved = [[axis for axis, step in enumerate(steps) if step] for steps in self.steps]
        used = [axis for axes in moved for axis in axes]
        if any(len(axes) > 1 for axes in moved) or len(set(used)) < len(used):
            return None
        return [axes[0] if axes else None for axes in moved]

    def places(self, source: Shape) -> Any:
        """Return the flat place of each entry in the source."""
        place: Any = 0
        for i, length in zip(self.source(np.indices(self.shape, sparse=True)), source, strict=True):
            place = place * length + i
        return np.broadcast_to(place, self.shape)


@dataclass(frozen=True)
class Embed(Shaped):
    """The transpose of a view: zeros, to which each entry is added where the view has it from."""

    view: View
    shape: Shape
    name, signature = "embed", "f>f"


@dataclass(frozen=True)
class Reshape(Shaped):
    shape: Shape
    name, signature = "reshape", _ANY


@dataclass(frozen=True)
class Concat(Shaped):
    axis: int
    name, signature = "concat", "f+>f b+>b i+>i"

    def shape_of(self, *inputs: Shape) -> Shape:
        length = sum(shape[self.axis] for shape in inputs)
        return (*inputs[0][: self.axis], length, *inputs[0][self.axis + 1 :])


@dataclass(frozen=True)
class Stack(Shaped):
    """Arrays joined along a new first axis."""

    name, signature = "stack", "f+>f b+>b i+>i"

    def shape_of(self, *inputs: Shape) -> Shape:
        return (len(inputs), *inputs[0])


@dataclass(frozen=True)
class Take(Shaped):
    """`source[places]`, where every place is within the first axis."""

    name, signature = "take", "fi>f bi>b"

    def shape_of(self, source: Shape, places: Shape) -> Shape:  # type: ignore[override]
        return (*places, *source[1:])


@dataclass(frozen=True)
class Scatter(Shaped):
    """The transpose of `Take`."""

    shape: Shape
    name, signature = "scatter", "fi>f"


@dataclass(frozen=True)
class Overwrite(Shaped):
    """From a store (1, m, n), a slot, a row and a mask: the store, with the row put in place.

    Only the engine's own code has it, and then does not read the old store again.
    """

    name, signature = "overwrite", "fifb>f"

    def shape_of(self, *inputs: Shape) -> Shape:
        return inputs[0]


@dataclass(frozen=True)
class Fold(Shaped):
    """A sum, or the like, over some axes, which keep a length of one."""

    combine: Arithmetic
    axes: tuple[int, ...]
    name, signature = "fold", "f>f b>b"

    def shape_of(self, source: Shape) -> Shape:  # type: ignore[override]
        return tuple(1 if axis in self.axes else n for axis, n in enumerate(source))


@dataclass(frozen=True)
class RunningSum(Operation):
    axis: int
    name, signature = "running_sum", "f>f"


@dataclass(frozen=True)
class Product(Shaped):
    """The product of matrices, or of stacks of them with equally many axes."""

    # The operand of a transpose that is no weight. Its entries that are not finite meet weights of
    # zero, as the function has skipped them, and add nothing.
    skipped: int | None = None
    name, signature = "product", "ff>f"

    def shape_of(self, a: Shape, b: Shape) -> Shape:  # type: ignore[override]
        return (*np.broadcast_shapes(a[:-2], b[:-2]), a[-2], b[-1])


class Algebraic(Shaped):
    """An operation on a whole matrix, which is a routine in a kernel and else the library's."""

    def shape_of(self, *inputs: Shape) -> Shape:
        return inputs[-1]


@dataclass(frozen=True)
class Cholesky(Algebraic):
    """The lower factor of a matrix, of which the lower triangle is read."""

    name, signature = "cholesky", "f>f"


@dataclass(frozen=True)
class Solve(Algebraic):
    """X, from A and B = A X. The form of A is "general", "lower" or "upper"."""

    form: str
    name, signature = "solve", "ff>f"


@dataclass(frozen=True)
class LogDeterminant(Algebraic):
    """A determinant's sign, and the logarithm of its size."""

    name, signature = "log_determinant", "f>f"

    def shape_of(self, *inputs: Shape) -> Shape:
        return (2,)


@dataclass(frozen=True)
class Pseudoinverse(Algebraic):
    """From a matrix that is not wide, and the share of its largest singular value that is zero."""

    name, signature = "pseudoinverse", "ff>f"

    def shape_of(self, *inputs: Shape) -> Shape:
        return inputs[0][::-1]


@dataclass(frozen=True)
class Eigenpairs(Algebraic):
    """Of finite symmetric matrices: the rising eigenvalues as a row, above the eigenvectors.

    Only the engine's own code has it, so it has no derivative and no routine.
    """

    name, signature = "eigenpairs", "f>f"

    def shape_of(self, *inputs: Shape) -> Shape:
        return (*inputs[0][:-2], inputs[0][-1] + 1, inputs[0][-1])


@dataclass(frozen=True)
class Order(Algebraic):
    """The places that sort the last axis stably, with NaN last."""

    name, signature = "order", "f>i"


@dataclass(frozen=True)
class Scan(Shaped):
    """Runs a `Body` for each of `count` passes.

    The inputs, like the body's, are the carried values, then series with an entry for each pass,
    then whatever does not change. The body gives the next carried values and then any others. The
    results are the last carried values, and a series of each of the others. With nothing carried,
    the passes are independent.

    If it `stops`, the first carried value is a truth value; once that is false, a pass changes
    nothing, and so may be left out.
    """

    body: Any
    count: int
    carried: int
    series: int
    stops: bool = False
    name, signature, shape = "scan", "*>v", ()

    def parts(self, inputs: Any) -> tuple[Any, Any, Any]:
        end = self.carried + self.series
        return inputs[: self.carried], inputs[self.carried : end], inputs[end:]


@dataclass(frozen=True)
class Outcome(Shaped):
    """One of a scan's results."""

    place: int
    shape: Shape
    name, signature = "outcome", "v>."


def is_extreme(op: object) -> bool:
    """Return whether this is a search for the largest or the least entry.

    What it searches must be stored, if entries are to be compared with what it finds.
    Computed again in another loop, they may have other products fused, and so round otherwise.
    """
    return isinstance(op, Fold) and op.combine in (MAX, MIN)
