"""Where the variables may go: within bounds, or within a plane."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from .._arrays import Array, Backend

Box: TypeAlias = tuple[Array, Array] | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Region:
    xp: Backend
    box: Box
    subspace: Array | None  # as in `Batch`

    def inside(self, x: Array) -> Array:
        """Return the nearest point within the bounds."""
        return x if self.box is None else self.xp.clamp(x, *self.box)

    def step_limits(self, x: Array) -> tuple[Array, Array]:
        """Return the limits on a step from x."""
        if self.box is None:
            return self.xp.full(x.shape, -math.inf), self.xp.full(x.shape, math.inf)
        return self.box[0] - x, self.box[1] - x

    def blocked(self, x: Array, direction: Array) -> Array:
        """Mark the variables that a bound stops from moving along `direction`."""
        assert self.box is not None
        lower, upper = self.box
        return ((x <= lower) & (direction <= 0)) | ((x >= upper) & (direction >= 0))

    def confined(self, direction: Array) -> Array:
        return self._within_subspace(direction, self.xp.matvec)

    def reduced(self, gradient: Array) -> Array:
        return self._within_subspace(gradient, lambda matrix, g: self.xp.vecmat(g, matrix))

    def _within_subspace(self, vector: Array, product: Callable[[Array, Array], Array]) -> Array:
        if self.subspace is None:
            return vector
        return self.subspace * vector if self.subspace.ndim == 2 else product(self.subspace, vector)

    def projected(self, x: Array, gradient: Array) -> Array:
        """Return the part of the gradient that x is free to follow."""
        if self.box is None:
            return self.reduced(gradient)
        return self.xp.where(self.blocked(x, -gradient), 0.0, gradient)
