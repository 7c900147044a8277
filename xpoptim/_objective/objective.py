"""What the engine asks of any problem, and the plain problem of `minimize`."""

from typing import Any, NamedTuple

from .._arrays import Array
from . import differences
from .batch import Batch, Rows
from .budget import Budget
from .calibration import Calibration, calibrate
from .derivatives import Differentiable
from .differences import Box
from .function import Function


class Point(NamedTuple):
    """Everything known at one point of each problem."""

    x: Array
    value: Array
    gradient: Array
    extra: Any = None  # a record that only the objective and its own methods read
    hessian: Array | None = None
    bulk: Any = None  # a record too wide for a round's arithmetic, which only carries it along


class Evidence(NamedTuple):
    """What a local model, made without the method, says about a point."""

    step: Array  # to the minimum of the local model, with curvature taken as positive
    gain: Array  # the decrease that the model predicts for that step
    escape: Array  # a direction of negative curvature, or zero
    escape_gain: Array
    concave: Array  # the curvature is negative beyond doubt
    contradicted: Array  # the values do not change as the gradient says
    noise: Array  # in the value
    resolved: Array  # that noise leaves the minimum's position well defined
    inverse_hessian: Array | None = None


class Stage(NamedTuple):
    """How a sequence of subproblems goes on; each field is per problem."""

    context: Any  # with the latest estimates, which count even if there is no next stage
    x: Array
    again: Array  # solve the new subproblem, from x
    infeasible: Array
    balanced: Array  # the constraints' forces explain the gradient


class Objective:
    """A smooth function of each problem's variables.

    `context` is a record of per-problem settings, such as difference steps or multipliers. The
    engine carries it and changes it only through `refine` and `next_stage`.
    """

    # Whether derivatives come from finite differences, which `refine` can improve.
    differenced = False
    # Whether the gradient comes from differences of f itself, and so cannot see through its noise.
    limited_by_values = False
    # Whether a forward difference that meets `gtol` is believed without refining it.
    trusts_forward = False
    # Whether each point comes with a model of the curvature, so that no probes are needed.
    has_model = False
    # Whether the problem is solved as a sequence of subproblems.
    staged = False

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self.xp = batch.xp
        self.xtol: float = batch.xp.eps**0.5  # the default

    def width(self) -> int | None:
        """Floats per problem that an evaluation holds beyond x, or `None` before it is known."""
        return 0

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

    def values(self, rows: Rows, x: Array, context: Any) -> Array:
        return self.evaluate(rows, x, context, self.xp.flags(rows.k, False))[0].value

    def begin(self, rows: Rows, x: Array, context: Any, active: Array) -> tuple[Point, Array, Any]:
        """The first point, its cost, and the context, which may depend on that point."""
        return *self.evaluate(rows, x, context, active), context

    def refine(
        self, rows: Rows, point: Point, context: Any, wanted: Array, budget: Budget, box: Box = None
    ) -> tuple[Point, Any, Array]:
        """The point with the best gradient that differences give; its context; the noise in f."""
        return point, context, self.xp.zeros((rows.k,))

    def difference_steps(self, rows: Rows, x: Array, context: Any) -> Array:
        raise NotImplementedError

    def hessian_cost(self, rows: Rows, context: Any) -> Array:
        return self.batch.n * self.cost(rows, context)

    def hessian(
        self, rows: Rows, point: Point, context: Any, active: Array, box: Box = None
    ) -> Array:
        """Second derivatives, by differences of the gradient."""
        xp = self.xp

        def gradients(copies: Rows, x: Array) -> Array:
            inputs = (context, active, None, box)
            if copies is not rows:
                inputs = xp.take_rows(inputs, xp.arange(0, copies.k) % rows.k)
            return self.evaluate(copies, x, *inputs)[0].gradient

        step = xp.eps ** (0.25 if self.differenced else 0.5) * rows.extent(point.x)
        step = step * xp.real_numbers(active)[:, None]
        matrix = differences.forward(
            gradients, rows, point.x, point.gradient, step, box or rows.box
        )
        return 0.5 * (matrix + matrix.mT)

    def probe_room(self, rows: Rows, point: Point, context: Any) -> Box:
        """The box within which the function is smooth enough to probe."""
        return rows.box

    def own_evidence(
        self, rows: Rows, point: Point, context: Any, noise: Array
    ) -> tuple[Evidence, Array]:
        """The evidence of that model, and the rows in which it has a blind spot."""
        raise NotImplementedError

    def tolerance(self, rows: Rows, value: Array, gain: Array, xtol: float) -> Array:
        """The relative size at which a step with this predicted gain is not worth taking."""
        return xtol

    def needs_proof(self, rows: Rows, point: Point, context: Any) -> Array:
        """The subproblems whose solutions must be checked; the rest only lead to the next."""
        return self.xp.flags(rows.k, True)

    def next_stage(self, rows: Rows, point: Point, context: Any, unbounded: Array) -> Stage:
        raise NotImplementedError

    def is_outside(self, rows: Rows, point: Point) -> Array:
        """The points at which constraints forbid evaluating the function."""
        return self.xp.flags(rows.k, False)

    def block_change(self, old: Point, new: Point) -> Array:
        """The part of the change in the gradient that the block diagonal of the Hessian causes."""
        raise NotImplementedError

    def progress_value(self, point: Point) -> Array:
        """The number that the user is minimising."""
        return point.value

    def glimpse(self, point: Point) -> dict[str, Array]:
        """The fields of a result that cost nothing to give."""
        return {"fun": point.value, "jac": self.shaped(point.gradient)}

    def report(self, rows: Rows, point: Point, context: Any) -> dict[str, Array]:
        """All the fields of a result that describe the point. The user's code is not called."""
        return self.glimpse(point)

    def blank_report(self) -> dict[str, tuple[int, ...]]:
        """The shapes of those fields for one problem, as far as they are known without a call."""
        return {"fun": (), "jac": self.batch.variable_shape}

    def shaped(self, flat: Array) -> Array:
        return self.xp.reshape(flat, (flat.shape[0], *self.batch.variable_shape))


class DerivedObjective(Objective):
    """An objective built on one function of the user's, whose context is its difference steps."""

    def __init__(self, function: Differentiable) -> None:
        super().__init__(function.batch)
        self.function = function
        self.differenced = function.differenced
        self.trusts_forward = function.scheme == "2-point"

    def first_context(self, rows: Rows, x: Array) -> Any:
        return self.function.first_steps(rows)

    def cost(self, rows: Rows, context: Any) -> Array:
        return 1 + self.function.derivative_cost(rows, context)

    def difference_steps(self, rows: Rows, x: Array, context: Any) -> Array:
        return self.function.central_step(rows, x, context)


class ScalarObjective(DerivedObjective):
    def __init__(self, function: Differentiable, hess: Function | None) -> None:
        super().__init__(function)
        self._hess = hess
        self.limited_by_values = function.differenced

    def evaluate(
        self,
        rows: Rows,
        x: Array,
        context: Any,
        active: Array,
        ceiling: Array | None = None,
        box: Box = None,
    ) -> tuple[Point, Array]:
        value, gradient, cost = self.function.evaluate(
            rows, x, context, lambda value: active & self.xp.isfinite(value), box or rows.box
        )
        return Point(x, value, gradient), cost

    def values(self, rows: Rows, x: Array, context: Any) -> Array:
        return self.function.values(rows, x)

    def refine(
        self, rows: Rows, point: Point, context: Any, wanted: Array, budget: Budget, box: Box = None
    ) -> tuple[Point, Any, Array]:
        before = Calibration(point.gradient, context, self.xp.zeros((rows.k,)))
        gradient, steps, noise = calibrate(
            self.function, rows, point.x, point.value, before, wanted, budget, box or rows.box
        )
        return point._replace(gradient=gradient), steps, noise

    def hessian_cost(self, rows: Rows, context: Any) -> Array:
        return super().hessian_cost(rows, context) if self._hess is None else 0

    def hessian(
        self, rows: Rows, point: Point, context: Any, active: Array, box: Box = None
    ) -> Array:
        if self._hess is None:
            return super().hessian(rows, point, context, active, box)
        return self._hess(rows, point.x)[0]
