"""What is known of the parameters beforehand, as terms of the cost.

A term is minus a log-density, less its least value, so a normal one is half the squared pull. The
formulas use only the standard's arithmetic, and so serve arrays, kernels and traces alike.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from .._arrays import Array, EpsPower, to_host
from .._batch.batch import PerProblem
from .._calls.derivatives import Differentiable

_STEP = EpsPower(0.25)  # of a density's width, which balances a second difference's two errors
_NORMAL_CURVATURE = 1.82  # of a normal density whose quartiles are 1 apart


class Terms(NamedTuple):
    """Each has a last axis for the priors."""

    value: Array
    slope: Array
    curvature: Array


# From z = (x - location) / scale, and the numbers that give the density its shape.
Family: TypeAlias = Callable[..., tuple[Array, Array, Array]]


def normal(xp: Any, z: Array, *_: Array) -> tuple[Array, Array, Array]:
    return 0.5 * z * z, z, 0 * z + 1


def flat(xp: Any, z: Array, *_: Array) -> tuple[Array, Array, Array]:
    return 0 * z, 0 * z, 0 * z


def lognormal(xp: Any, z: Array, width: Array, *_: Array) -> tuple[Array, Array, Array]:
    log, precision = xp.log(z), 1 / (width * width)
    pull = 1 + precision * log
    return log + 0.5 * precision * log * log, pull / z, (precision - pull) / (z * z)


def _power(xp: Any, z: Array, exponent: Array) -> tuple[Array, Array, Array]:
    """Return the terms of the density z^exponent, which for an exponent of 0 allows z = 0."""
    z = xp.where(exponent == 0, 0 * z + 1, z)
    return -exponent * xp.log(z), -exponent / z, exponent / (z * z)


def exponential(xp: Any, z: Array, *_: Array) -> tuple[Array, Array, Array]:
    return z, 0 * z + 1, 0 * z


def gamma(xp: Any, z: Array, a: Array, b: Array, c: Array, *_: Array) -> tuple[Array, Array, Array]:
    """Return the terms of z^a exp(-b z^c), which is Stacy's generalised gamma density."""
    (value, slope, curvature), tail = _power(xp, z, a), b * z**c
    rate = c * tail / z
    return value + tail, slope + rate, curvature + (c - 1) * rate / z


def beta(xp: Any, z: Array, a: Array, b: Array, *_: Array) -> tuple[Array, Array, Array]:
    low, high = _power(xp, z, a - 1), _power(xp, 1 - z, b - 1)
    return low[0] + high[0], low[1] - high[1], low[2] + high[2]


def student(xp: Any, z: Array, dof: Array, *_: Array) -> tuple[Array, Array, Array]:
    weight = (dof + 1) / (dof + z * z)
    value = 0.5 * (dof + 1) * xp.log1p(z * z / dof)
    return value, weight * z, weight * (dof - z * z) / (dof + z * z)


class OnHost(NamedTuple):
    """A density with no formula here, whose `logpdf` is called and differenced on the host."""

    logpdf: Callable[..., Any]
    shapes: int  # the arguments that it takes after z

    def __call__(self, xp: Any, *arrays: Array) -> tuple[Array, Array, Array]:
        """Return the terms, from z, the quartiles' distance, the support and the shapes."""
        z, width, low, high, *shapes = (to_host(array).astype(float) for array in arrays)

        def cost(z: Array) -> Array:
            return -self.logpdf(z, *shapes[: self.shapes])

        share = _STEP(xp)
        step = share * np.clip(np.minimum(z - low, high - z), share * width, width)
        centre = np.clip(z, low + 4 * step, high - 4 * step)
        middle, up, down = (cost(centre + offset) for offset in (0, step, -step))
        near = (up + down - 2 * middle) / step**2
        far = (cost(centre + 4 * step) + cost(centre - 4 * step) - 2 * middle) / (4 * step) ** 2
        # At a corner the curvature grows as the step shrinks, and would claim a tiny error.
        usual = _NORMAL_CURVATURE / width**2
        curvature = np.where((near > 2 * far) & (near > usual), usual, near)
        slope = (up - down) / (2 * step) + curvature * (z - centre)
        value, slope, curvature = (xp.convert(a, xp.dtype) for a in (cost(z), slope, curvature))
        return value, slope, curvature


@dataclass(frozen=True, kw_only=True, eq=False)
class Priors:
    """The priors of a batch's problems, one for each of some entries of x."""

    places: tuple[int, ...]
    families: tuple[tuple[Family, int], ...]  # each with the count of its priors, in turn
    numbers: PerProblem  # (priors, columns): the location, 1 / scale, the least value, the shapes
    shares: PerProblem  # (priors,): 1, or 0 where one does not count
    order: tuple[int, ...] | None = None  # of the engine's variables, for a member of a set
    ties: Differentiable | None = None  # if a tied parameter has a prior
    # Of a fit whose noise is not known: the variance that multiplies the terms, or NaN to take it
    # from the cost; and the points that are missing plus the parameters that are free.
    variance: PerProblem | None = None
    spent: PerProblem | None = None

    def _arrays(self) -> dict[str, PerProblem]:
        return {name: a for name, a in vars(self).items() if isinstance(a, PerProblem)}

    def arrays(self) -> list[PerProblem]:
        return list(self._arrays().values())

    def taken(self, index: Array) -> Self:
        arrays: Any = {name: values.taken(index) for name, values in self._arrays().items()}
        return replace(self, **arrays)

    @property
    def has_formulas(self) -> bool:
        return not any(isinstance(family, OnHost) for family, _ in self.families)

    @property
    def are_normal(self) -> bool:
        return all(family in (normal, flat) for family, _ in self.families)

    def description(self) -> Any:
        """Return all that the arithmetic depends on."""
        families = tuple((getattr(f, "__name__", ""), count) for f, count in self.families)
        return self.places, families, self.order, self.ties is None, self.variance is None

    def terms(self, xp: Any, entries: Array, numbers: Array, shares: Array) -> Terms:
        """Return the terms at the priors' entries of x, with their derivatives by those."""
        parts, first = [], 0
        for family, count in self.families:
            cut, first = slice(first, first + count), first + count
            location, unit, least, *shapes = (
                numbers[..., cut, j] for j in range(self.numbers.core[1])
            )
            value, slope, curvature = family(xp, (entries[..., cut] - location) * unit, *shapes)
            parts.append((value - least, slope * unit, curvature * unit * unit))
        joined = (xp.concat(part, axis=-1) for part in zip(*parts, strict=True))
        return Terms(*(xp.where(shares > 0, part, 0.0) for part in joined))

    def variables(self, is_reordered: bool) -> tuple[int, ...]:
        """Return the engine's variable for each prior."""
        return (
            tuple(map(self.order.index, self.places))
            if is_reordered and self.order
            else self.places
        )


def picked(xp: Any, x: Array, places: tuple[int, ...]) -> Array:
    return xp.stack([x[..., place] for place in places], axis=-1)


def scattered(xp: Any, values: Array, places: tuple[int, ...], n: int) -> Array:
    """Undo `picked`, with zeros in the other entries."""
    zero = 0 * values[..., 0]
    return xp.stack(
        [values[..., places.index(j)] if j in places else zero for j in range(n)], axis=-1
    )
