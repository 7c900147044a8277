"""The residuals of a model whose t has errors: each point's distance from the curve.

Let u be a point's shift in t, in its standard deviations, e(u) the model less y, g the slope of e,
and s the deviation of y. The point's cost is the least of e^2 / s^2 + |u|^2. That u is found where
the point stands, by a few of Newton's steps, and leaves the residual (e - g u) / sqrt(s^2 + |g|^2).
The cost is stationary in u, so u and g count as constants in the derivatives, and the Jacobian is
the one that ODRPACK has after its own elimination: Boggs, Byrd and Schnabel, "A stable and
efficient algorithm for nonlinear orthogonal distance regression", 1987.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import HALF_PRECISION, Array, EpsPower
from ..._arrays.intake import beside
from ..._compile.tracing.slopes import Iteration
from ..._compile.tracing.symbol import Symbol
from .curves import Model, as_arguments

# A shift is found if the next step is within this share of t's error. The parameters are then off
# by far less than that share of theirs.
_FOUND = 1e-3
_DIFFERENCE = EpsPower(0.2)  # of t's error, over which a model is nearly straight
_LEAST_DIFFERENCE = EpsPower(0.75)  # of t itself, which leaves a slope a quarter of the digits
_LEAST_CURVATURE = 0.25  # of s^2, so that no step is more than four times Gauss and Newton's
_COUPLED = (
    1e-3  # of a value's change with its own t; a change with others' that is less is rounding
)
_SHORTER = 0.25  # the factor on a step that has not lowered the cost


class _Place(NamedTuple):
    """Where the search stands at each point. The lists have an array for each coordinate."""

    shifts: list[Array]
    gap: Array
    slopes: list[Array]


def _dot(a: Sequence[Array], b: Sequence[Array]) -> Array:
    return reduce(add, (p * q for p, q in zip(a, b, strict=True)))


@dataclass(frozen=True, kw_only=True, eq=False)
class OrthogonalModel(Model):
    """A `Model` whose curves have a "sigma_t". It takes a fixed number of `steps`."""

    steps: int
    layout: str  # of t's coordinates: "one", or along an axis that is "first" or "last"
    # "residuals"; or the adjusted "t", which is infinite where it is not found; or a "coupling",
    # which is positive at a point whose value changes with the t of others.
    gives: str

    _for_each_row = None  # type: ignore[assignment]

    def __call__(self, x: Array, *arrays: Array) -> Any:
        xp, data = self.xp, dict(zip(self.curves.arrays, arrays, strict=False))
        t, errors = self._split(data.get("t", beside(x, self.t))), self._split(data["sigma_t"])
        values = self._of_coordinates(x, arrays)
        trace = Iteration(x.recording) if isinstance(x, Symbol) else None
        info = np.finfo(x.dtype) if trace else xp.finfo(x.dtype)

        if self.gives == "coupling":
            return self._flat(self._coupling(values, t, errors, info), data)

        def at(shifts: list[Any]) -> _Place:
            there = [a + error * u for a, error, u in zip(t, errors, shifts, strict=True)]
            if trace is None:
                value, slopes = _differenced(xp, info, values, there, errors)
            else:
                value, slopes = trace.with_slopes(values, there)
            pairs = zip(slopes, errors, strict=True)
            return _Place(
                shifts, value - data["y"], [xp.where(e > 0, g * e, 0.0) for g, e in pairs]
            )

        with np.errstate(all="ignore"):
            # An infinite sigma leaves a point no weight, and must not meet a shift of zero.
            sigma = data.get("sigma", 1.0)
            variance = sigma * sigma
            if "sigma" in data:
                variance = xp.where(variance > info.max**0.5, float(info.max) ** 0.5, variance)
            search = _Search(xp, variance, float(info.eps))
            shifts, bend = search.shifts(at, len(t), self.steps)
            place = at(shifts if trace is None else [trace.held(u) for u in shifts])
            if self.gives == "t":
                output = self._adjusted(search.newton(place, bend), place.shifts, t, errors, data)
            else:
                output = self._distances(place, variance, data)
        if trace is not None:
            trace.end()
        return output

    def _of_coordinates(self, x: Array, arrays: Sequence[Array]) -> Callable[[list[Array]], Array]:
        """Return the model's values as a function of a list of t's coordinates."""
        count, axes = len(self.curves.arrays), len(self.curves.core)
        y = arrays[list(self.curves.arrays).index("y")]
        parameters, others = as_arguments(
            x, tuple(arrays[count:]), axes, self.as_numbers, self.as_columns
        )

        def values(coordinates: list[Array]) -> Array:
            # A common t keeps its coordinates first, so that `x, y = t` serves many curves too.
            t = self._joined(coordinates, -1 - axes if "t" in self.curves.arrays else 0)
            output = self._shaped(self.function(t, *parameters, *others), y, ())
            return self.xp.broadcast_to(output, y.shape)

        return values

    def _split(self, array: Array) -> list[Array]:
        if self.layout == "one":
            return [array]
        after = (slice(None),) * (len(self.curves.core) * (self.layout == "first"))
        return [array[(..., j, *after)] for j in range(array.shape[-1 - len(after)])]

    def _joined(self, coordinates: list[Array], first: int) -> Array:
        if self.layout == "one":
            return coordinates[0]
        return self.xp.stack(coordinates, axis=first if self.layout == "first" else -1)

    def _distances(self, place: _Place, variance: Array, data: dict[str, Array]) -> Array:
        spread = self.xp.sqrt(variance + _dot(place.slopes, place.slopes))
        distances = (place.gap - _dot(place.slopes, place.shifts)) * (1 / spread)
        rest = {name: array for name, array in data.items() if name != "sigma"}
        return self.curves.weighted(self.xp, distances, rest | {"mask": self.curves.missing(data)})

    def _adjusted(
        self,
        shifts: list[Array],
        before: list[Array],
        t: list[Array],
        errors: list[Array],
        data: dict[str, Array],
    ) -> Array:
        """Return t with the shifts of one more step. A point that is omitted stays where it was."""
        xp, missing = self.xp, self.curves.missing(data)
        step = [new - old for new, old in zip(shifts, before, strict=True)]
        is_found = _dot(step, step) <= _FOUND**2
        moves = [xp.where(is_found, u * e, math.inf) for u, e in zip(shifts, errors, strict=True)]
        moves = moves if missing is None else [xp.where(missing, 0.0, move) for move in moves]
        return self._flat(self._joined(list(map(add, t, moves)), -1 - len(self.curves.core)), data)

    def _coupling(
        self, values: Callable[[list[Array]], Array], t: list[Array], errors: list[Array], info: Any
    ) -> Array:
        """Move the even points and then the odd ones, and compare each value's two changes."""
        xp, core = self.xp, self.curves.core
        is_odd = xp.reshape(xp.arange(0, math.prod(core)) % 2 == 1, core)
        still, (odd, even) = (
            values(t),
            (
                values([xp.where(marks, a + error, a) for a, error in zip(t, errors, strict=True)])
                for marks in (is_odd, ~is_odd)
            ),
        )
        by_itself, by_others = xp.where(is_odd, odd, even), xp.where(is_odd, even, odd)
        allowed = _COUPLED * xp.abs(by_itself - still) + HALF_PRECISION(info) * xp.abs(still)
        return xp.abs(by_others - still) - allowed

    def _flat(self, array: Array, data: dict[str, Array]) -> Array:
        return self.xp.reshape(
            array, (*data["y"].shape[: data["y"].ndim - len(self.curves.core)], -1)
        )

    def _made_of(self) -> tuple[Any, ...]:
        return *super()._made_of(), self.steps, self.layout, self.gives


class _Search(NamedTuple):
    """Newton's method on e^2 + s^2 |u|^2, with the model's curvature from the last two slopes."""

    xp: Any
    variance: Array
    eps: float

    def newton(self, place: _Place, bend: Array) -> list[Array]:
        """Return the shifts after a step, for a Hessian of c I + g g' with c = s^2 + e `bend`."""
        (shifts, gap, slopes), variance = place, self.variance
        along = _dot(slopes, slopes)
        if bend is None:
            share = -gap / (variance + along)
            return [share * g for g in slopes]
        least, stiffness = _LEAST_CURVATURE * variance, variance + gap * bend
        stiffness = self.xp.where(stiffness > least, stiffness, least)
        if len(shifts) == 1:
            return [shifts[0] - (variance * shifts[0] + gap * slopes[0]) / (stiffness + along)]
        drawn = self.xp.where(stiffness > 0, variance / stiffness, 1.0)
        share = (gap - drawn * _dot(slopes, shifts)) / (stiffness + along)
        return [(1 - drawn) * u - share * g for u, g in zip(shifts, slopes, strict=True)]

    def shifts(
        self, at: Callable[[list[Any]], _Place], coordinates: int, steps: int
    ) -> tuple[list[Array], Array]:
        """Take so many steps from no shift, and return the last shifts and the curvature.

        Each but the last is kept only if it lowers the cost, and the last only if it is short.
        """
        where, place, bend, length = self.xp.where, at([0.0] * coordinates), None, 1.0
        place = place._replace(shifts=[0 * place.gap] * coordinates)
        least = place.gap * place.gap
        for count in range(steps):
            step = [
                length * (new - old)
                for new, old in zip(self.newton(place, bend), place.shifts, strict=True)
            ]
            size, shifts = _dot(step, step), list(map(add, place.shifts, step))
            if count == steps - 1:
                break
            new = at(shifts)
            cost = new.gap * new.gap + self.variance * _dot(shifts, shifts)
            change = [a - b for a, b in zip(new.slopes, place.slopes, strict=True)]
            is_lower = cost <= least
            bend = where(
                is_lower, _dot(change, step) / (size + self.eps), 0.0 if bend is None else bend
            )
            place = _Place(
                [where(is_lower, a, b) for a, b in zip(shifts, place.shifts, strict=True)],
                where(is_lower, new.gap, place.gap),
                [where(is_lower, a, b) for a, b in zip(new.slopes, place.slopes, strict=True)],
            )
            least, length = (
                where(is_lower, cost, least),
                where(is_lower, 1.0, 0 * least + _SHORTER * length),
            )
        return [where(size < 1, a, b) for a, b in zip(shifts, place.shifts, strict=True)], bend


def _differenced(
    xp: Any, info: Any, values: Callable[[list[Array]], Array], t: list[Array], errors: list[Array]
) -> tuple[Array, list[Array]]:
    """Return the model's values, and its slope by each coordinate from a central difference."""
    slopes = []
    for j, error in enumerate(errors):
        step = xp.maximum(_DIFFERENCE(info) * error, _LEAST_DIFFERENCE(info) * xp.abs(t[j]))
        step = xp.where(error > 0, step, 0.0)
        ends = t[j] + step, t[j] - step
        up, down = (values([*t[:j], end, *t[j + 1 :]]) for end in ends)
        slopes.append((up - down) / (ends[0] - ends[1]))
    return values(t), slopes
