"""Constraints lower <= c(x) <= upper, gathered into one vector."""

from collections.abc import Sequence
from typing import NamedTuple

from ..._arrays import Array, Backend, EpsPower, linalg
from ..._batch.batch import PerProblem
from ..._batch.rows import Rows
from ..._calls.derivatives import Differentiable

# Keeps redundant constraints from making a system singular, while staying above its rounding.
_LEAST_COST = EpsPower(0.7)


class Part(NamedTuple):
    """A function, or the matrix of a linear one; and limits that broadcast to its values."""

    name: str
    source: Differentiable | PerProblem
    lower: PerProblem
    upper: PerProblem


class Constraints:
    def __init__(self, parts: Sequence[Part]) -> None:
        self._parts = parts

    def counts(self) -> list[int | None]:
        """Each part's length, or `None` if it has not been called yet."""
        return [
            part.source.core[0] if isinstance(part.source, PerProblem) else part.source.count()
            for part in self._parts
        ]

    def evaluate(self, rows: Rows, x: Array) -> tuple[Array, Array]:
        """The values, (k, c), and their Jacobian, (k, c, n)."""
        xp, found = rows.xp, [_evaluate(part.source, rows, x) for part in self._parts]
        if len(found) == 1:
            return found[0]
        values, jacobians = zip(*found, strict=True)
        return xp.concat(values, axis=1), xp.concat(jacobians, axis=1)

    def values(self, rows: Rows, x: Array) -> Array:
        found = [
            rows.xp.matvec(rows.of(source), x)
            if isinstance(source, PerProblem)
            else source.values(rows, x)
            for _, source, _, _ in self._parts
        ]
        return rows.xp.concat(found, axis=1)

    def limits(self, rows: Rows) -> tuple[Array, Array]:
        """Lower and upper, (k, c). The constraints must have been evaluated once."""
        return rows.memo(self, lambda: (self._side(rows, 0), self._side(rows, 1)))

    def _side(self, rows: Rows, which: int) -> Array:
        sides = []
        for part, count in zip(self._parts, self.counts(), strict=True):
            side = (part.lower, part.upper)[which]
            if side.core[0] not in (1, count):
                raise ValueError(f"{part.name} has {count} values, but {side.core[0]} limits")
            sides.append(rows.xp.broadcast_to(rows.of(side), (rows.k, count)))
        return rows.xp.concat(sides, axis=1)

    def excess(self, rows: Rows, values: Array) -> Array:
        """How far each value lies beyond its limits, with its sign."""
        return values - rows.xp.clamp(values, *self.limits(rows))


def _evaluate(source: Differentiable | PerProblem, rows: Rows, x: Array) -> tuple[Array, Array]:
    if isinstance(source, PerProblem):
        return rows.xp.matvec(rows.of(source), x), rows.of(source)
    steps, everyone = rows.memo(
        source, lambda: (source.first_steps(rows), rows.xp.flags(rows.k, True))
    )
    values, derivative, _ = source.evaluate(rows, x, steps, lambda _: everyone, rows.region.box)
    return values, derivative.mT


def fitted_multipliers(xp: Backend, gradient: Array, jacobian: Array, slack: Array) -> Array:
    """The multipliers that best explain the gradient, with a cost on those of slack constraints.

    A barrier's or a plain penalty's own estimate divides two tiny numbers, and keeps few digits.
    The gradient and the Jacobian are given in scaled variables.
    """
    unit = xp.ratio(1.0, xp.sqrt(xp.dot(jacobian, jacobian) + slack * slack))
    jacobian, slack = jacobian * unit[..., None], slack * unit
    cost = xp.maximum(slack * slack, _LEAST_COST(xp))
    normal = jacobian @ jacobian.mT + xp.diagonal_matrix(cost)
    return unit * linalg.solve(xp, normal, jacobian @ gradient[..., None])[0][..., 0]
