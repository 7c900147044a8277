"""The quadratic that the values around a point determine, and Newton's step to its minimum.

Forward differences lead to within some 1e-5 of a minimum, and then astray. Where f is smooth and
plainly convex, m (m + 7) / 2 values in m free directions both confirm the minimum and give the step
that ends the run. Probes of a differenced gradient take about four times as many.

Each axis a is sampled on both sides, and once with each earlier probe p, which gives p'Ha. That
makes it conjugate to them, and predicts its slope and curvature. Those are then measured, at
another length. Noise, a corner, a flat minimum and a narrow feature all spoil the agreement, and
leave the point to the probes. A probe whose curvature has cancelled, and along which f stays level
over a far longer way, is a symmetry and takes no step.
"""

import math
from typing import Any, NamedTuple

from .._arrays import Array
from .._batch.budget import Budget
from .._batch.rows import Rows
from .._calls.derivatives import step_scale
from .._objectives.objective import Objective, Point
from . import thresholds


class Face(NamedTuple):
    """Where the quadratic is fitted."""

    point: Point
    context: Any
    free: Array  # the variables that are not held by a bound
    axes: Array | None  # (k, n, n): rows that span the free moves, if not the free variables do
    forward: Array  # the steps of the gradient's differences
    noise: Array  # the rounding of the value
    # The least change, over a forward difference, that has made a bound or a constraint active.
    weakest: Array
    fall: Array  # in the value, since the start


class Landing(NamedTuple):
    """Newton's step, and how far the values bear it out."""

    step: Array
    gain: Array
    noise: Array  # in the value
    convex: Array  # the values are those of a convex quadratic
    final: Array  # and the step ends as near to the minimum as differences can tell


class _Probe(NamedTuple):
    offset: Array
    rise: Array  # in the value, at x + offset
    slope: Array
    curvature: Array


class _Fit(NamedTuple):
    """The fit as it goes."""

    landing: Landing
    budget: Budget
    # The most that curvature adds to the value: over x's own size, and over its scale for accuracy.
    terms: Array
    steepest: Array
    offsets: Any  # lists, with an entry for each probe so far
    rises: Any
    slopes: Any
    curvatures: Any  # for a symmetry, minus the most that it may have


def newton_step(
    objective: Objective, rows: Rows, face: Face, wanted: Array, budget: Budget
) -> tuple[Landing, Budget]:
    """Fit the quadratic in the wanted rows, and give up on each at its first sign of trouble."""
    xp, x = rows.xp, face.point.x
    n, zero = x.shape[1], xp.zeros((rows.k,))
    nowhere = Landing(xp.zeros(x.shape), zero, face.noise, convex=wanted, final=wanted)
    lists = xp.new_list(n, x), *(xp.new_list(n, zero) for _ in range(3))
    start = _Fit(nowhere, budget, zero, zero, *lists)
    end = xp.repeat_step(n, _Fitter(objective, rows, face), start, lambda fit: fit.landing.convex)
    landing, there = end.landing, x + end.landing.step
    # With no free direction nothing has been measured, not even the noise.
    spanned = (
        xp.any(face.free, axis=-1) if face.axes is None else xp.largest(xp.largest(face.axes)) > 0
    )
    convex = landing.convex & spanned & (face.weakest > thresholds.SIGNIFICANT * landing.noise)
    # A variable near zero has its scale from its start, which the probes lower if it is oversized.
    size = xp.abs(face.point.value) + end.terms
    convex = convex & (end.steepest <= thresholds.OVERSIZED(xp) ** 2 * size)
    inside = xp.all(rows.region.inside(there) == there, axis=-1)
    return landing._replace(convex=convex, final=landing.final & convex & inside), end.budget


class _Fitter:
    """Takes probe j, and adds what it shows to the fit."""

    def __init__(self, objective: Objective, rows: Rows, face: Face) -> None:
        x = face.point.x
        self._objective, self._rows, self._face = objective, rows, face
        self._box = objective.probe_box(rows, face.point, face.context)
        offset_factor = rows.scales.offset_factor(x)
        self._scale = offset_factor * rows.scales.for_steps(x)
        self._fine_scale = rows.scales.for_accuracy(offset_factor * x)
        self._own_size = rows.xp.maximum(rows.xp.abs(offset_factor * x), rows.xp.tiny)
        self._narrow_scale = offset_factor * step_scale(rows, x)

    def __call__(self, j: Any, last: _Fit) -> _Fit:
        """Take probe j, and return the fit with what it shows."""
        xp, before = self._rows.xp, last.landing
        axis = self._axis(j, before.noise)
        needed = before.convex & (xp.largest(axis) > 0)
        along, noise, going, budget = self._along_axis(axis, before.noise, needed, last.budget)
        expected, going, budget = self._conjugated(j, last, along, going, budget)
        clear = expected.curvature > thresholds.CLEAR * noise
        cancelled = ~(clear & (expected.curvature > thresholds.CANCELLED * along.curvature))
        stretch = xp.where(cancelled, self._room(expected), self._stretch(expected, noise))
        # The two lengths must differ enough to tell a corner from a parabola.
        stretch = xp.where(stretch < 0.5, xp.maximum(stretch, 0.1), xp.maximum(stretch, 2.0))
        probe, going, budget = self._sampled(stretch[:, None] * expected.offset, going, budget)
        mismatch = xp.abs(stretch * stretch * expected.curvature / probe.curvature - 1)
        curved = going & clear & (mismatch < thresholds.QUADRATIC)

        # Along a symmetry, what is left of slope and curvature comes of the probe's skew.
        skew = stretch * (thresholds.SKEW(xp) + thresholds.SIGNIFICANT * noise / along.curvature)
        level = skew * skew * along.curvature
        slight = thresholds.SIGNIFICANT * noise + xp.sqrt(2 * before.gain * xp.abs(probe.curvature))
        flat = (xp.abs(probe.slope) <= slight) & (xp.abs(probe.curvature) <= level)
        flat = flat & going & cancelled & ~curved & (level > noise)

        # A slope's truncation grows with the square of the length, so the two slopes show it.
        truncation = (stretch * expected.slope - probe.slope) / (1 - 1 / (stretch * stretch))
        length = xp.where(curved, -probe.slope / probe.curvature, 0.0)
        landing = Landing(
            step=before.step + length[:, None] * probe.offset,
            gain=before.gain - 0.5 * length * probe.slope,
            noise=noise,
            convex=before.convex & (curved | flat | ~needed),
            final=before.final & (self._is_accurate(probe, noise, truncation, mismatch) | ~curved),
        )
        ceiling = thresholds.SIGNIFICANT * level
        probe = probe._replace(curvature=xp.where(flat, -ceiling, probe.curvature))
        lists = (xp.appended(items, j, new) for items, new in zip(last[4:], probe, strict=True))
        own, fine = (xp.largest(probe.offset / a) for a in (self._own_size, self._fine_scale))
        terms = xp.maximum(last.terms, xp.ratio(xp.ratio(probe.curvature, own), own))
        steepest = xp.maximum(last.steepest, xp.ratio(xp.ratio(probe.curvature, fine), fine))
        return _Fit(landing, budget, terms, steepest, *lists)

    def _is_accurate(
        self, probe: _Probe, noise: Array, truncation: Array, mismatch: Array
    ) -> Array:
        """Mark where the step along a probe ends near the minimum, or as near as f can show."""
        xp, length = self._rows.xp, self._rows.xp.abs(probe.slope / probe.curvature)
        size = xp.largest(probe.offset / self._scale)
        error = (xp.abs(truncation) + noise) / probe.curvature  # in probes
        error = error + length * (mismatch + thresholds.BENDING * length * size)
        close = error * xp.largest(probe.offset / self._fine_scale) <= thresholds.CLOSE(xp)
        unfelt = error * error * probe.curvature <= thresholds.SIGNIFICANT * noise
        return close | (unfelt & (error * size <= thresholds.UNFELT(xp)))

    def _axis(self, j: Any, noise: Array) -> Array:
        """Return free direction j, at a length that should suit the noise; or zeros if none."""
        xp, face = self._rows.xp, self._face
        # The fall so far is the only guess at how much f curves over x's scale.
        share = xp.sqrt(xp.ratio(thresholds.AMPLE * noise, face.fall, 1.0))
        share = xp.clamp(share, thresholds.NARROWEST(xp), thresholds.SHARP(xp))
        width = share[:, None] * self._narrow_scale
        chosen = xp.arange(0, width.shape[1]) == j
        if face.axes is None:
            return xp.where(chosen & face.free, width, 0.0)
        axis = xp.vecmat(xp.real_numbers(chosen)[None, :], face.axes)
        return xp.ratio(axis, xp.largest(axis / width)[:, None])

    def _stretch(self, probe: _Probe, noise: Array) -> Array:
        """Return the factor on a probe's length that makes its curvature ample."""
        xp = self._rows.xp
        wanted = xp.sqrt(xp.ratio(thresholds.AMPLE * noise, xp.abs(probe.curvature), xp.huge))
        return xp.minimum(wanted, self._room(probe))

    def _room(self, probe: _Probe) -> Array:
        """Return the largest factor on a probe's length."""
        xp = self._rows.xp
        return xp.ratio(thresholds.WIDEST(xp), xp.largest(probe.offset / self._scale))

    def _along_axis(
        self, axis: Array, noise: Array, wanted: Array, budget: Budget
    ) -> tuple[_Probe, Array, Array, Budget]:
        """Sample an axis, and again at a greater length if need be. Also return the noise."""
        xp, (probe, going, budget) = self._rows.xp, self._sampled(axis, wanted, budget)
        # Beyond its truncation, a forward difference has the noise of a value over its own step.
        error = xp.abs(xp.dot(self._face.point.gradient, probe.offset) - probe.slope)
        share = xp.ratio(1.0, xp.sum(xp.abs(probe.offset) / self._face.forward, axis=-1))
        noise = xp.maximum(noise, share * (error - share * xp.abs(probe.curvature)))
        stretch = self._stretch(probe, noise)
        faint = going & (stretch > thresholds.SIGNIFICANT)

        def widened() -> tuple[_Probe, Array, Budget]:
            return self._sampled(stretch[:, None] * axis, faint, budget)

        probe, going, budget = xp.if_any(faint, widened, (probe, going, budget))
        return probe, noise, going & (probe.curvature > thresholds.CLEAR * noise), budget

    def _conjugated(
        self, j: Any, last: _Fit, along: _Probe, wanted: Array, budget: Budget
    ) -> tuple[_Probe, Array, Budget]:
        """Return the axis less its parts along the earlier probes, with what it should show."""
        xp = self._rows.xp

        def crossed(numbers: Any, budget: Budget) -> tuple[list[Array], Budget]:
            offsets = [last.offsets[i] + along.offset for i in numbers]
            return self._rises(
                offsets, [wanted & (last.curvatures[i] != 0) for i in numbers], budget
            )

        # On arrays these points share calls. A kernel's count is not known while it is traced.
        rises, budget = crossed(range(j), budget) if isinstance(j, int) else (None, budget)

        def reduced(i: Any, so_far: tuple[_Probe, Array, Budget]) -> tuple[_Probe, Array, Budget]:
            probe, going, left = so_far
            (rise,), left = crossed([i], left) if rises is None else ([rises[i]], left)
            needed, known = last.curvatures[i] != 0, xp.isfinite(rise)
            cross = xp.where(known, rise - last.rises[i] - along.rise, 0.0)
            share, flat = xp.ratio(cross, last.curvatures[i]), last.curvatures[i] < 0
            # A flat direction along which another's slope changes is part of a saddle.
            known = known & ~(flat & (-share * cross > along.curvature))
            share = xp.where(flat, 0.0, share)
            probe = probe._replace(
                offset=probe.offset - share[:, None] * last.offsets[i],
                slope=probe.slope - share * last.slopes[i],
                curvature=probe.curvature - share * cross,
            )
            return probe, going & (known | ~needed), left

        return xp.repeat_step(j, reduced, (along, wanted, budget))

    def _sampled(
        self, offset: Array, wanted: Array, budget: Budget
    ) -> tuple[_Probe, Array, Budget]:
        """Return the parabola through both sides of x, and the rows for which it is known."""
        xp = self._rows.xp
        (up, down), budget = self._rises([offset, -offset], [wanted, wanted], budget)
        known = xp.isfinite(up + down)
        probe = _Probe(offset, up, 0.5 * (up - down), up + down)
        zero = xp.zeros(up.shape)
        return (
            xp.choose(known, probe, _Probe(xp.zeros(offset.shape), zero, zero, zero)),
            known,
            budget,
        )

    def _rises(
        self, offsets: list[Array], masks: list[Array], budget: Budget
    ) -> tuple[list[Array], Budget]:
        """Return f(x + offset) - f(x) for each offset, or NaN where that is not to be had."""
        rows, xp, point, box = self._rows, self._rows.xp, self._face.point, self._box
        points, paid = [], []
        for offset, wanted in zip(offsets, masks, strict=True):
            x = point.x + offset
            inside = (
                wanted if box is None else wanted & xp.all((x >= box[0]) & (x <= box[1]), axis=-1)
            )
            budget, granted = budget.spend(xp, inside, 1)
            points.append(xp.choose(granted, x, point.x))
            paid.append(granted)
        per_call = 1 if rows.batch.row_by_row else max(1, rows.batch.call_rows // rows.k)
        values: list[Array] = []
        for first in range(0, len(points), per_call):
            values += self._values(points[first : first + per_call], paid[first : first + per_call])
        pairs = zip(values, paid, strict=True)
        return [xp.where(mask, value - point.value, math.nan) for value, mask in pairs], budget

    def _values(self, points: list[Array], masks: list[Array]) -> list[Array]:
        """Return the values at several points of each problem, from one call."""
        rows, xp, k, count = self._rows, self._rows.xp, self._rows.k, len(points)
        inputs = [(x, self._face.context) for x in points]
        if count == 1:
            return [rows.where(masks[0], self._objective.values, inputs[0], xp.zeros((k,)))]
        mask, blank = xp.concat(masks), xp.zeros((count * k,))
        values = rows.repeated(count).where(
            mask, self._objective.values, xp.join_rows(inputs), blank
        )
        return [values[i * k : (i + 1) * k] for i in range(count)]
