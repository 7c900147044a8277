"""Constraints lower <= c(x) <= upper, gathered into one vector."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ..._arrays import HALF_PRECISION, Array, Backend, EpsPower, linalg
from ..._batch.batch import PerProblem
from ..._batch.rows import Rows
from ..._calls.derivatives import Differentiable

# Keeps redundant constraints from making a system singular, while staying above its rounding.
_LEAST_COST = EpsPower(0.7)
_LEAST_RANGE = EpsPower(0.75)  # of a typical size: far below any that the variables could resolve
_LARGEST_VIOLATION = 1e-7  # empirical: an absolute cap, so that large terms excuse no visible miss
_ROUNDING = EpsPower(1, 4)  # of a value, relative to its terms: a few operations, each of eps


class Part(NamedTuple):
    """A function, or the matrix of a linear one; and limits that broadcast to its values."""

    name: str
    source: Differentiable | PerProblem
    lower: PerProblem
    upper: PerProblem


class Constraints:
    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = parts

    def functions(self) -> list[Differentiable]:
        return [part.source for part in self.parts if isinstance(part.source, Differentiable)]

    def with_functions(self, functions: Sequence[Differentiable]) -> "Constraints":
        others = dict(zip(self.functions(), functions, strict=True))
        return Constraints(
            [p._replace(source=others.get(p.source, p.source)) for p in self.parts]  # type: ignore[arg-type]
        )

    def arrays(self) -> list[PerProblem]:
        fields = (
            field for part in self.parts for field in (*part, *getattr(part.source, "data", ()))
        )
        return list(dict.fromkeys(field for field in fields if isinstance(field, PerProblem)))

    def description(self) -> Any:
        return tuple(isinstance(part.source, PerProblem) for part in self.parts)

    def count(self) -> int | None:
        counts = self.counts()
        return None if None in counts else sum(filter(None, counts))

    def counts(self) -> list[int | None]:
        """Return each part's length, or `None` if it has not been called yet."""
        return [
            part.source.core[0] if isinstance(part.source, PerProblem) else part.source.count()
            for part in self.parts
        ]

    def evaluate(self, rows: Rows, x: Array, active: Array = None) -> tuple[Array, Array]:
        """Return the values, (k, c), and their Jacobian, (k, c, n), which only active rows need."""
        xp, active = rows.xp, rows.xp.flags(rows.k, True) if active is None else active
        by_part = [_evaluate(part.source, rows, x, active) for part in self.parts]
        if len(by_part) == 1:
            return by_part[0]
        values, jacobians = zip(*by_part, strict=True)
        return xp.concat(values, axis=1), xp.concat(jacobians, axis=1)

    def values(self, rows: Rows, x: Array) -> Array:
        by_part = [
            rows.xp.matvec(rows.of(source), x)
            if isinstance(source, PerProblem)
            else source.values(rows, x)
            for _, source, _, _ in self.parts
        ]
        return rows.xp.concat(by_part, axis=1)

    def limits(self, rows: Rows) -> tuple[Array, Array]:
        """Return the lower and upper limits, (k, c), once the constraints have been evaluated."""
        return rows.memo(self, lambda: (self._side(rows, 0), self._side(rows, 1)))

    def _side(self, rows: Rows, which: int) -> Array:
        sides = []
        for part, count in zip(self.parts, self.counts(), strict=True):
            side = (part.lower, part.upper)[which]
            if side.core[0] not in (1, count):
                raise ValueError(f"{part.name} has {count} values, but {side.core[0]} limits")
            sides.append(rows.xp.broadcast_to(rows.of(side), (rows.k, count)))
        return rows.xp.concat(sides, axis=1)

    def excess(self, rows: Rows, values: Array) -> Array:
        """Return how far each value lies beyond its limits, with its sign."""
        return values - rows.xp.clamp(values, *self.limits(rows))


def _evaluate(
    source: Differentiable | PerProblem, rows: Rows, x: Array, active: Array
) -> tuple[Array, Array]:
    if isinstance(source, PerProblem):
        return rows.xp.matvec(rows.of(source), x), rows.of(source)
    steps = rows.memo(source, lambda: source.first_steps(rows))
    values, derivative, _ = source.evaluate(rows, x, steps, lambda _: active, rows.region.box)
    return values, derivative.mT


def rounding_of(xp: Backend, x: Array, values: Array, jacobian: Array) -> Array:
    return _ROUNDING(xp) * (xp.matvec(xp.abs(jacobian), xp.abs(x)) + xp.abs(values))


def spans_of(rows: Rows, x: Array, gradient: Array, values: Array, jacobian: Array) -> Array:
    """Return the size of each constraint's terms, over the variables' likely range.

    That range is measured at x. The start only shows how much rounding the steps may have left.
    """
    xp = rows.xp
    scale = xp.maximum(
        xp.maximum(xp.abs(x), _LEAST_RANGE(xp) * rows.scales.typical), rows.first_scale(x, gradient)
    )
    return xp.matvec(xp.abs(jacobian), scale) + xp.abs(values)


def default_ctol(xp: Backend, spans: Array, rounding: Array) -> Array:
    return xp.maximum(xp.minimum(HALF_PRECISION(xp) * spans, _LARGEST_VIOLATION), rounding)


def fitted_multipliers(xp: Backend, gradient: Array, jacobian: Array, slack: Array) -> Array:
    """Return the multipliers that best explain the gradient, with a cost on slack constraints'.

    A barrier's or a plain penalty's own estimate divides two tiny numbers, and keeps few digits.
    The gradient and the Jacobian are given in scaled variables.
    """
    return _solve_normal(xp, jacobian, slack, xp.matvec(jacobian, gradient))


def shortest_step(xp: Backend, jacobian: Array, change: Array) -> Array:
    """Return the shortest step that gives this linearised change. Zero rows are left out."""
    return xp.vecmat(_solve_normal(xp, jacobian, xp.zeros(change.shape), change), jacobian)


def _solve_normal(xp: Backend, jacobian: Array, slack: Array, right: Array) -> Array:
    """Return (J J' + diag(slack^2))^-1 right."""
    unit = xp.ratio(1.0, xp.sqrt(xp.dot(jacobian, jacobian) + slack * slack))
    jacobian, slack = jacobian * unit[..., None], slack * unit
    cost = xp.maximum(slack * slack, _LEAST_COST(xp))
    normal = jacobian @ jacobian.mT + xp.diagonal_matrix(cost)
    return unit * linalg.solve(xp, normal, (unit * right)[..., None])[0][..., 0]
