"""What the engine asks of any problem: evaluating it, and reporting a point."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

from .._arrays import HALF_PRECISION, Array, Backend, EpsPower
from .._batch.batch import Batch, PerProblem
from .._batch.region import Box
from .._batch.rows import Rows
from .._calls import differences
from .._calls.derivatives import DIFFERENCES, Differentiable

# The step for differences of a gradient that has half the digits: the root of that error.
SECOND_DIFFERENCE = EpsPower(0.25)


class BlockTerms(NamedTuple):
    """What the gradient of an objective in blocks is made of."""

    separable: Array  # the gradient of the sum over the blocks
    drive_jacobian: Array | None = None  # of a control problem, unless it is constant
    last_costate: Array | None = None


class Unpenalised(NamedTuple):
    """The objective beneath a penalty or a barrier."""

    value: Array
    gradient: Array
    constraints: Array


class Linearised(NamedTuple):
    """The constraints at a point."""

    values: Array
    jacobian: Array  # (k, c, n)
    lower: Array  # the limits, less the values
    upper: Array
    rounding: Array  # in the values
    allowed: Array  # the violation that counts as none
    spans: Array  # the change in each value over the variables' likely range
    scale: Array  # of the variables, which understates that range if they started near zero

    def violation(self, xp: Backend, change: Array = 0.0) -> Array:
        """How far each value, after a change, lies beyond its limits."""
        return xp.maximum(xp.maximum(self.lower - change, change - self.upper), 0.0)

    def is_met(self, xp: Backend, change: Array = 0.0) -> Array:
        return xp.all(self.violation(xp, change) <= self.allowed, axis=-1)


class Point(NamedTuple):
    """Everything known at one point of each problem. An objective fills the fields that it has."""

    x: Array
    value: Array
    gradient: Array
    factor: Array = None  # a fit's [R, Q'r], (k, n, n + 1), for the Jacobian Q R
    terms: BlockTerms = None  # type: ignore[assignment]
    unpenalised: Unpenalised = None  # type: ignore[assignment]
    constraints: Linearised = None  # type: ignore[assignment]
    hessian: Array = None
    bulk: Any = None  # a record too wide for a round's arithmetic, which only carries it along


class Objective:
    """A smooth function of each problem's variables.

    `context` is a record of per-problem settings, such as difference steps or multipliers. The
    engine carries it, and only refining the differences or starting a stage changes it.
    """

    # Where the derivative comes from: "given", "exact", "cs", or differences (`Differentiable`).
    scheme: str | None = "given"

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self.xp = batch.xp

    @property
    def differenced(self) -> bool:
        return self.scheme in DIFFERENCES

    def width(self) -> int | None:
        """Floats per problem that an evaluation holds beyond x, or `None` before it is known."""
        return 0

    def review_floats(self) -> int:
        """Floats per problem that only a review or a report holds."""
        return 0

    def settings(self) -> dict[str, Any]:
        """The numbers that it depends on, which a kernel takes as inputs."""
        return {}

    def description(self) -> Any:
        """All else that its arithmetic depends on, apart from the user's function."""
        return type(self), self.scheme

    def first_context(self, rows: Rows, x: Array) -> Any:
        return None

    def cost(self, rows: Rows, context: Any) -> Array:
        """The most that one evaluation adds to `nfev`."""
        return 1

    def evaluate(
        self,
        rows: Rows,
        x: Array,
        context: Any,
        active: Array,
        ceiling: Array | None = None,
        box: Box = None,
    ) -> tuple[Point, Array]:
        """The point at x, and what it adds to `nfev`.

        Only active rows need a gradient, and of those none that is known to be rejected for a
        value above `ceiling`. Differences stay within `box`, by default the bounds.
        """
        raise NotImplementedError

    def derivatives_in(self, xp: Backend, cost: Array) -> Array:
        """How many derivatives an evaluation of this cost took. Differences may be left out."""
        return (
            1
            if isinstance(cost, int) or self.scheme in ("given", "exact")
            else xp.integers(cost > 1)
        )

    def values(self, rows: Rows, x: Array, context: Any) -> Array:
        return self.evaluate(rows, x, context, rows.xp.flags(rows.k, False))[0].value

    def begin(self, rows: Rows, x: Array, context: Any, active: Array) -> tuple[Point, Array, Any]:
        """The first point, its cost, and the context, which may depend on that point."""
        return *self.evaluate(rows, x, context, active), context

    def difference_steps(self, rows: Rows, x: Array, context: Any) -> Array:
        raise NotImplementedError

    def hessian_cost(self, rows: Rows, context: Any) -> Array:
        return self.batch.n * self.cost(rows, context)

    def hessian(
        self, rows: Rows, point: Point, context: Any, active: Array, box: Box = None
    ) -> Array:
        """Second derivatives, by differences of the gradient."""
        xp = self.xp
        rows.real_arrays()

        def gradients(copies: Rows, x: Array) -> Array:
            inputs = (context, active, None, box)
            if copies is not rows:
                inputs = xp.take_rows(inputs, xp.arange(0, copies.k) % rows.k)
            return self.evaluate(copies, x, *inputs)[0].gradient

        step = (SECOND_DIFFERENCE if self.differenced else HALF_PRECISION)(
            xp
        ) * rows.scales.for_steps(point.x)
        step = step * xp.real_numbers(active)[:, None]
        matrix = differences.forward(
            gradients, rows, point.x, point.gradient, step, box or rows.region.box
        )
        return 0.5 * (matrix + matrix.mT)

    def probe_room(self, rows: Rows, point: Point, context: Any) -> Box:
        """The box within which the function is smooth enough to probe."""
        return rows.region.box

    def is_outside(self, rows: Rows, point: Point) -> Array:
        """The points at which constraints forbid evaluating the function."""
        return rows.xp.flags(rows.k, False)

    def progress_value(self, point: Point) -> Array:
        """The number that the user is minimising."""
        return point.value

    def glimpse(self, rows: Rows, point: Point) -> dict[str, Array]:
        """The fields of a result that cost nothing to give."""
        return {"fun": point.value, "jac": self.shaped(point.gradient)}

    def report(self, rows: Rows, point: Point, context: Any) -> dict[str, Array]:
        """All the fields of a result that describe the point. The user's code is not called."""
        optimality = rows.xp.largest(rows.region.projected(point.x, point.gradient))
        return self.glimpse(rows, point) | {"optimality": optimality}

    def blank_report(self) -> dict[str, tuple[int, ...]]:
        """The shapes of those fields for one problem, as far as they are known without a call."""
        return {"fun": (), "jac": self.batch.variable_shape, "optimality": ()}

    def shaped(self, flat: Array) -> Array:
        shape = self.batch.variable_shape
        return flat if len(shape) == 1 else self.xp.reshape(flat, (flat.shape[0], *shape))


class DerivedObjective(Objective):
    """An objective built on one function of the user's, whose context is its difference steps."""

    def __init__(self, function: Differentiable) -> None:
        super().__init__(function.batch)
        self.function = function
        self.scheme = function.scheme

    def with_function(
        self, function: Differentiable, settings: Mapping[str, Any] | None = None
    ) -> Self:
        other = copy.copy(self)
        other.function, other.scheme = function, function.scheme
        return other

    def functions(self) -> list[Differentiable]:
        """All of the user's that it calls."""
        return [self.function]

    def with_functions(
        self, functions: Sequence[Differentiable], settings: Mapping[str, Any] | None = None
    ) -> Self:
        return self.with_function(functions[0], settings)

    def arrays(self) -> list[PerProblem]:
        """Those that it reads itself, rather than through a function."""
        return []

    def first_context(self, rows: Rows, x: Array) -> Any:
        return self.function.first_steps(rows)

    def cost(self, rows: Rows, context: Any) -> Array:
        return 1 + self.function.derivative_cost(rows, context)

    def difference_steps(self, rows: Rows, x: Array, context: Any) -> Array:
        return self.function.central_step(rows, x, context)
