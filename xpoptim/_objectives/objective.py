"""What the engine asks of any problem: evaluating it, and reporting a point."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from .._arrays import HALF_PRECISION, Array, Backend, EpsPower
from .._batch.batch import Batch, PerProblem
from .._batch.region import Box
from .._batch.rows import Rows
from .._calls import differences
from .._calls.derivatives import DIFFERENCES, Differentiable, central_step
from .factor import Factor

# The step for differences of a gradient that has half the digits: the root of that error.
SECOND_DIFFERENCE = EpsPower(0.25)


class BlockTerms(NamedTuple):
    """What the gradient of an objective in blocks is made of."""

    separable: Array  # the gradient of the sum over the blocks
    # Of a control problem. Unless its drive is linear: that drive's Jacobian, and its costates.
    last_costate: Array | None = None
    drive_jacobian: Array | None = None
    costates: Array | None = None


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
        """Return how far each value, after a change, lies beyond its limits."""
        return xp.maximum(xp.maximum(self.lower - change, change - self.upper), 0.0)

    def is_met(self, xp: Backend, change: Array = 0.0) -> Array:
        return xp.all(self.violation(xp, change) <= self.allowed, axis=-1)


class Scatter(NamedTuple):
    """What a fit's steps and gains are measured against."""

    cost: Array  # the value, less what gross outliers add to a robust one
    points: Array


class Point(NamedTuple):
    """Everything known at one point of each problem. An objective fills the fields that it has."""

    x: Array
    value: Array
    gradient: Array
    factor: Factor = None  # type: ignore[assignment]
    scatter: Scatter = None  # type: ignore[assignment]
    terms: BlockTerms = None  # type: ignore[assignment]
    unpenalised: Unpenalised = None  # type: ignore[assignment]
    constraints: Linearised = None  # type: ignore[assignment]
    hessian: Array = None
    outputs: Any = None  # the function's long arrays, which a round only carries to the report


class Footprint(NamedTuple):
    """Rough counts of the floats that one problem holds beyond x, for planning tiles."""

    evaluation: int = 0
    review: int = 0  # only in a review or a report
    step: int = 0  # in working out a step, and so in no call of the user's function


class Recipe(NamedTuple):
    """How to build an objective again inside a kernel."""

    functions: Sequence[Differentiable]  # all of the user's that it calls; they share their data
    # From other functions, and other values of the settings.
    rebuild: Callable[[Sequence[Differentiable], Mapping[str, Any]], "Objective"]
    description: Any  # hashable: all else that its arithmetic depends on
    settings: Mapping[str, Any] = {}  # numbers, which a kernel takes as inputs
    arrays: Sequence[PerProblem] = ()  # that it reads itself, rather than through a function
    constraints: int | None = None  # how many, if it has any
    fit: Any = None  # the `Fit`, if its one function gives residuals
    blank: Callable[[Backend], Any] | None = None  # the form of its points' `factor`, if no fit's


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

    def footprint(self) -> Footprint | None:
        """Return one problem's floats, or `None` until a call has shown the output's length."""
        return Footprint()

    def recipe(self) -> Recipe | None:
        """Return how to build the objective in a kernel, or `None` if it cannot be compiled."""
        return None

    def curvature(self) -> "Curvature":
        return Curvature(self)

    def first_context(self, rows: Rows, x: Array) -> Any:
        return None

    def cost(self, rows: Rows, context: Any) -> Array:
        """Return the most that one evaluation adds to `nfev`."""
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
        """Return the point at x, and what it adds to `nfev`.

        Only active rows need a gradient, and of those none that is known to be rejected for a
        value above `ceiling`. Differences stay within `box`, by default the bounds.
        """
        raise NotImplementedError

    def values(self, rows: Rows, x: Array, context: Any) -> Array:
        return self.evaluate(rows, x, context, rows.xp.flags(rows.k, False))[0].value

    def difference_steps(self, rows: Rows, x: Array, context: Any) -> Array:
        raise NotImplementedError

    def aside(self, work: Any, rows: Rows, mask: Array, inputs: Any, otherwise: Any) -> Any:
        """Return `work(self, rows, *inputs)`, which gives `otherwise` where the mask does not hold.

        It is for rare work that branches on values, and so needs real arrays even in a kernel.
        """
        return work(self, rows, *inputs)

    def probe_box(self, rows: Rows, point: Point, context: Any) -> Box:
        """Return the box within which the function is smooth enough to probe."""
        return rows.region.box

    def preview(self, rows: Rows, point: Point) -> dict[str, Array]:
        """Return the fields of a result that cost nothing to give."""
        return {"fun": point.value, "jac": rows.shaped(point.gradient)}

    def report(self, rows: Rows, point: Point, context: Any) -> dict[str, Array]:
        """Return all the fields of a result that describe the point, calling no user's code."""
        optimality = rows.xp.largest(rows.region.projected(point.x, point.gradient))
        return self.preview(rows, point) | {"optimality": optimality}

    def blank_report(self) -> dict[str, tuple[int, ...]]:
        """Return those fields' shapes for one problem, as far as they are known without a call."""
        return {"fun": (), "jac": self.batch.variable_shape, "optimality": ()}


class Curvature:
    """An objective's second derivatives. This base class differences its gradient."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective

    def cost(self, rows: Rows, context: Any) -> Array:
        return rows.batch.n * self._objective.cost(rows, context)

    def at(self, rows: Rows, point: Point, context: Any, active: Array, box: Box = None) -> Array:
        """Return the Hessian at a point, (k, n, n), which only active rows need."""
        xp, objective = rows.xp, self._objective
        rows.real_arrays()

        def gradients(copies: Rows, x: Array) -> Array:
            inputs = (context, active, None, box)
            if copies is not rows:
                inputs = xp.take_rows(inputs, xp.arange(0, copies.k) % rows.k)
            return objective.evaluate(copies, x, *inputs)[0].gradient

        share = SECOND_DIFFERENCE if objective.differenced else HALF_PRECISION
        step = share(xp) * rows.scales.for_steps(point.x) * xp.real_numbers(active)[:, None]
        matrix = differences.forward(
            gradients, rows, point.x, point.gradient, step, box or rows.region.box
        )
        return 0.5 * (matrix + matrix.mT)


def derivatives_in(objective: Objective, xp: Backend, cost: Array) -> Array:
    """Return how many derivatives an evaluation of this cost took. Differences may be left out."""
    always = isinstance(cost, int) or objective.scheme in ("given", "exact")
    return 1 if always else xp.integers(cost > 1)


class DerivedObjective(Objective):
    """An objective built on one function of the user's, whose context is its difference steps."""

    def __init__(self, function: Differentiable) -> None:
        super().__init__(function.batch)
        self.function = function
        self.scheme = function.scheme

    def first_context(self, rows: Rows, x: Array) -> Any:
        return self.function.first_steps(rows)

    def cost(self, rows: Rows, context: Any) -> Array:
        return 1 + self.function.derivative_cost(rows, context)

    def difference_steps(self, rows: Rows, x: Array, context: Any) -> Array:
        return central_step(rows, x, context)
