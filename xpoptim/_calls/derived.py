"""The functions of the structured solvers, which may leave their derivatives to us."""

import math

from .._arrays import Array
from .._batch.rows import Rows
from . import differences
from .derivatives import CENTRAL_STEP, Differentiable


class Derived:
    """A map from rows and points to a value and a gradient: given, exact, or by differences."""

    def __init__(self, function: Differentiable) -> None:
        self._function, self._call = function, function.callables[0]
        self.extra_cost = 2 * self._variables() if function.differenced else 0

    def _variables(self) -> int:
        return math.prod(self._call.argument_shape)

    def __call__(self, rows: Rows, x: Array) -> tuple[Array, ...]:
        """Return the value and the gradient, by central differences if there is no other."""
        if not self._function.differenced:
            return self._call(rows, x)
        xp, value = rows.xp, self._call(rows, x)[0]
        takes_variables = self._call.argument_shape == rows.batch.variable_shape
        scale = rows.scales.for_steps(x) if takes_variables else xp.maximum(xp.abs(x), 1.0)
        box, step = rows.region.box if takes_variables else None, CENTRAL_STEP(xp) * scale
        samples = differences.stencil(self._function.values, rows, x, value, step, box)
        return value, differences.parabola(xp, samples)[0]


class Drive(Derived):
    """A control problem's drive, in which each step's effect depends on that step's controls."""

    def __init__(self, function: Differentiable, shape: tuple[int, int, int]) -> None:
        self._shape = shape
        super().__init__(function)

    def _variables(self) -> int:
        return self._shape[2]

    def __call__(self, rows: Rows, x: Array) -> tuple[Array, ...]:
        """Return the effects, (k, N, r), and their Jacobians, (k, N, r, m)."""
        xp, k, (steps, r, m) = rows.xp, rows.k, self._shape
        if self._function.scheme == "given":
            return self._call(rows, x)
        if not self._function.differenced:
            weights = xp.reshape(xp.broadcast_to(xp.eye(r)[:, None, :], (r, steps, r)), (r, -1))
            effects, slopes = self._call.pulled(rows, x, weights)
            return xp.reshape(effects, (k, steps, r)), xp.permute_dims(
                xp.reshape(slopes, (k, r, steps, m)), (0, 2, 1, 3)
            )
        effects, step = self._call(rows, x)[0], CENTRAL_STEP(xp) * rows.scales.for_steps(x)
        columns = []
        for j in range(m):
            move = xp.where(xp.arange(0, steps * m) % m == j, step, 0.0)
            up, down = rows.region.inside(x + move), rows.region.inside(x - move)
            span = xp.reshape(up - down, (k, steps, m))[..., j : j + 1]
            columns.append(xp.ratio(self._call(rows, up)[0] - self._call(rows, down)[0], span))
        return effects, xp.stack(columns, axis=-1)
