"""Measuring the curvature at a point, by short probes along conjugate directions.

Each probe is conjugate to the earlier ones, so a flat direction is measured directly, rather than
as the small difference of large entries of a Hessian.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from .._arrays import Array, Backend
from .._batch.budget import Budget
from .._batch.region import Box, Region
from .._batch.rows import Rows
from .._batch.scales import Scales
from .._objectives.objective import Objective, Point
from . import thresholds
from .noise import generic_pattern

# Up to this many variables every direction is probed. Beyond it the probes are a few steps of
# conjugate gradients, and the evidence covers their span. Both numbers are empirical: a full check
# costs n gradients and n^2 floats, and fewer probes are likelier to miss a flat direction.
LARGEST_FULL_CHECK = 64
_KRYLOV_PROBES = 20
_KEPT = 2  # the last of those, to which the next is made conjugate


class Site(NamedTuple):
    """The point that is examined, and how."""

    point: Point
    context: Any
    box: Box
    offset_factor: Array
    width: Array  # of a probe, in each variable
    held: Array  # the variables that press against a bound
    noise: Array  # in the value
    gradient_noise: Array
    axes: Array | None  # as in `Question`
    differenced: bool  # the gradient is from differences


class ByValues(NamedTuple):
    """What the probes' values add to a gradient from differences."""

    corner: Array  # the most that a corner has added to a probe's value, or zero
    sure_step: Array  # the step, without the probes whose slopes may be all error
    # How far x can move within the noise, over its scale, other than along a symmetry.
    blur: Array

    def beside(self, xp: Backend, highest: Array) -> "ByValues":
        """Drop a corner so slight beside the highest curvature that it may be only truncation."""
        seen = self.corner > thresholds.SLIGHT_CORNER * highest
        return self._replace(corner=xp.where(seen, self.corner, 0.0))


class Survey(NamedTuple):
    """What the probes found. The fields from `stiffness` on have a column for each probe."""

    completed: Array  # the rows that could afford every probe
    step: Array  # to the minimum of the local model
    gain: Array
    climb: Array  # a move that adds about 1/2 to the value for each convex probe
    escape: Array  # the probe of most negative curvature, stretched to x's scale
    lowest: Array  # its curvature, or zero
    highest: Array  # the largest absolute curvature
    terms: Array  # the most that curvature adds to the value when x changes by its own size
    # The step's length over the scale for accuracy, apart from symmetries; infinite at a saddle.
    firm_move: Array
    by_values: ByValues | None  # for a gradient from differences
    offsets: Any  # a list of the probes, if they span every direction
    stiffness: Array  # the curvature that the step assumes
    relative_length: Array  # the probe's length, over x's scale
    move: Array  # the same, over the scale for accuracy
    curvature: Array  # absolute, and no less than its own error
    mismatch: Array
    turn: Array  # of the gradient
    along_axis: Array  # the root of the second derivative by the probe's own variable


class _Probe(NamedTuple):
    offset: Array
    change: Array  # in the gradient
    rise: Array  # in the value
    slope: Array  # gradient' offset
    curvature: Array  # change' offset
    mismatch: Array  # between the change in value and the trapezoid rule on the slopes


class _Taken(NamedTuple):
    """A probe as it was evaluated."""

    x: Array
    value: Array
    gradient: Array
    cancelled: Array  # the curvature along it that being conjugate has removed
    paid: Array  # the rows that were evaluated
    needed: Array


class _Model(NamedTuple):
    """The local model so far. Most fields are as in `Survey`."""

    wanted: Array
    residual: Array  # the gradient that the model predicts after `step`
    step: Array
    gain: Array
    climb: Array
    escape: Array
    lowest: Array
    highest: Array
    terms: Array
    firm_move: Array  # squared
    by_values: ByValues | None


class _Earlier(NamedTuple):
    """Lists, with an entry for each probe to which the next must be conjugate."""

    offsets: Any
    duals: Any  # the changes in the gradient, over the curvatures
    sizes: Any  # those curvatures


class _Findings(NamedTuple):
    """The survey as it goes."""

    budget: Budget
    model: _Model
    earlier: _Earlier
    columns: tuple[Any, ...]  # lists for the fields of `Survey` from `stiffness` on


def probe_count(n: int) -> int:
    return n if n <= LARGEST_FULL_CHECK else _KRYLOV_PROBES


def survey_floats(n: int) -> int:
    """Return the most floats that examining one problem holds: its probes, and their factor."""
    return 6 * n * n + 64 * n if n <= LARGEST_FULL_CHECK else 32 * n


def survey(
    objective: Objective, rows: Rows, site: Site, wanted: Array, budget: Budget
) -> tuple[Survey, Budget]:
    """Probe along conjugate directions, and return the local model that they give."""
    xp, x = rows.xp, site.point.x
    full = x.shape[1] <= LARGEST_FULL_CHECK or xp.probes_every_direction or site.axes is not None
    count, zero, still = (
        x.shape[1] if full else _KRYLOV_PROBES,
        xp.zeros((rows.k,)),
        xp.zeros(x.shape),
    )
    model = _Model(
        wanted=wanted,
        residual=xp.where(site.held, 0.0, rows.region.reduced(site.point.gradient)),
        step=still,
        gain=zero,
        climb=still,
        escape=still,
        lowest=zero,
        highest=zero,
        terms=zero,
        firm_move=zero,
        by_values=ByValues(zero, still, zero) if site.differenced else None,
    )
    # Conjugate gradients begin with probes of no length, which change nothing.
    lists = (xp.new_list(count, like) if full else (like,) * _KEPT for like in (still, still, zero))
    start = _Findings(
        budget, model, _Earlier(*lists), tuple(xp.new_list(count, zero) for _ in range(7))
    )
    budget, end, earlier, columns = xp.repeat_step(
        count, _Prober(objective, rows, site, full), start
    )
    stiffness, relative_length, move, curvature, mismatch, turn, along_axis = map(
        xp.stack_columns, columns
    )
    surveyed = Survey(
        completed=end.wanted,
        step=end.step,
        gain=end.gain,
        climb=end.climb,
        escape=end.escape,
        lowest=end.lowest,
        highest=end.highest,
        terms=end.terms,
        firm_move=xp.sqrt(end.firm_move),
        by_values=end.by_values and end.by_values.beside(xp, end.highest),
        offsets=earlier.offsets if full else None,
        stiffness=stiffness,
        relative_length=relative_length,
        move=move,
        curvature=curvature,
        mismatch=mismatch,
        turn=turn,
        along_axis=along_axis,
    )
    return surveyed, budget


class _Frame(NamedTuple):
    """What the probes at one site are measured against."""

    region: Region
    scale: Array
    fine_scale: Array
    own_size: Array
    free_width: Array
    bending: Array
    travel: Array


def _frame(xp: Backend, site: Site, scales: Scales) -> tuple[Array, ...]:
    """Return the arrays of a `_Frame`."""
    x, scale = site.point.x, scales.for_steps(site.point.x)
    pull = xp.where(site.held, 0.0, xp.abs(site.point.gradient))
    return (
        scale,
        scales.for_accuracy(site.offset_factor * x),
        xp.maximum(xp.abs(site.offset_factor * x), xp.tiny),
        xp.where(site.held, 0.0, site.width),
        thresholds.BENDING * pull / scale,
        x - scales.start,
    )


class _Prober:
    """Takes probe j, and adds what it shows to the findings."""

    def __init__(self, objective: Objective, rows: Rows, site: Site, full: bool) -> None:
        self._objective, self._rows, self._site, self._full = objective, rows, site, full
        # The arithmetic is given no more than it reads.
        point = Point(site.point.x, site.point.value, site.point.gradient)
        self._brief = site._replace(point=point, context=None)
        self._frame = _Frame(rows.region, *_frame(rows.xp, site, rows.scales))

    def __call__(self, j: Any, last: _Findings) -> _Findings:
        """Take probe j, and return the findings with what it shows."""
        rows, xp, site, frame = self._rows, self._rows.xp, self._brief, self._frame
        # Steps of conjugate gradients are all alike, so a GPU compiles their arithmetic once.
        axis, run = (j, _plainly) if self._full else (None, _in_one_pass)
        direction, cancelled, needed = run(
            xp, _direction, site, frame, last.model, last.earlier, axis
        )
        cost = self._objective.cost(rows, self._site.context)
        budget, paid = last.budget.spend(xp, needed, cost, 1)
        x = run(xp, _probed_point, site, direction, paid)
        there = _evaluated(self._objective, rows, self._site, x, paid)
        taken = _Taken(x, *there, cancelled, paid, needed)
        model, newest, news = run(xp, _weighed, site, frame, last.model, taken, axis)
        return _Findings(
            budget=budget,
            model=model,
            earlier=_Earlier(*map(partial(self._remembered, j), last.earlier, newest)),
            columns=tuple(
                xp.appended(items, j, new) for items, new in zip(last.columns, news, strict=True)
            ),
        )

    def _remembered(self, j: Any, items: Any, vector: Array) -> Any:
        return self._rows.xp.appended(items, j, vector) if self._full else (*items[1:], vector)


def _plainly(xp: Backend, function: Callable[..., Any], *inputs: Any) -> Any:
    return function(xp, *inputs)


def _in_one_pass(xp: Backend, function: Callable[..., Any], *inputs: Any) -> Any:
    return xp.in_one_pass(function, *inputs)


def _direction(
    xp: Backend, site: Site, frame: _Frame, last: _Model, earlier: _Earlier, j: Any
) -> tuple[Array, Array, Array]:
    """Return axis j, or else the residual, conjugate to the earlier probes and one width long.

    Also the curvature along it that being conjugate has removed, and the rows that need the probe.
    """
    width = site.width
    n = width.shape[1]
    if site.axes is not None:
        direction = xp.vecmat(xp.real_numbers(xp.arange(0, n) == j)[None, :], site.axes)
    elif j is not None:
        direction = xp.where(xp.arange(0, n) == j, frame.free_width, 0.0)
    else:
        slopes = last.residual * frame.free_width
        slopes = xp.ratio(slopes, xp.largest(slopes)[:, None], generic_pattern(xp, n))
        direction = frame.free_width * slopes

    def conjugated(i: Any, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        vector, removed = so_far
        share = xp.dot(earlier.duals[i], vector)
        return (
            vector - share[:, None] * earlier.offsets[i],
            removed + share * share * earlier.sizes[i],
        )

    count = _KEPT if j is None else j
    direction, cancelled = xp.repeat_step(count, conjugated, (direction, xp.zeros(width.shape[:1])))
    direction = frame.region.confined(direction)
    widths = xp.largest(xp.ratio(direction, width))
    direction, cancelled = (
        xp.ratio(direction, widths[:, None]),
        xp.ratio(cancelled / widths, widths),
    )
    # Downhill, or failing that onward, so that the far side of an inflection is seen.
    lean = xp.dot(site.point.gradient, direction)
    onward = -xp.dot(xp.ratio(frame.travel, width * width), direction)
    is_uphill = (xp.where(lean == 0, onward, lean) >= 0)[:, None]
    direction = xp.where(is_uphill, -direction, direction)
    return direction, cancelled, last.wanted & ~(xp.largest(direction) == 0)


def _weighed(
    xp: Backend, site: Site, frame: _Frame, last: _Model, taken: _Taken, j: Any
) -> tuple[_Model, _Earlier, tuple[Array, ...]]:
    """Return the model with a probe added, what later probes need of it, and its columns."""
    probe, cancelled = _measured(xp, site.point, taken), taken.cancelled
    relative_length = xp.largest(probe.offset / frame.scale)
    slope = xp.dot(last.residual, probe.offset)
    share = xp.largest(probe.offset / frame.own_size)
    terms = xp.maximum(last.terms, xp.ratio(xp.abs(probe.curvature) / share, share))

    highest = xp.maximum(last.highest, xp.abs(probe.curvature))
    error = xp.dot(xp.abs(probe.offset), site.gradient_noise)
    # A curvature far below the highest may only be in other units. Where much could be gained
    # along it, its error is judged by the curvatures that were cancelled to find it.
    resolution = thresholds.CURVATURE_RESOLUTION(xp)
    least_curvature = xp.maximum(xp.abs(probe.curvature), error + resolution * cancelled)
    worth = xp.maximum(thresholds.SIGNIFICANT * site.noise, thresholds.CLOSE(xp) ** 2 * terms)
    matters = 0.5 * xp.abs(slope) * (xp.abs(slope) / least_curvature) > worth
    error = error + resolution * xp.where(matters, xp.minimum(cancelled, highest), highest)
    curvature = xp.maximum(xp.abs(probe.curvature), error)
    # No curvature, and yet the gradient turns: a saddle such as xy, which the next probes
    # reveal if they are made conjugate to this one.
    turn = xp.largest(probe.change * frame.free_width)
    pivot = xp.where(probe.curvature == 0, 1e-3 * turn, probe.curvature)
    usable = xp.abs(pivot) > error
    dual = xp.where(usable[:, None], xp.ratio(probe.change, pivot[:, None]), 0.0)

    # The step stops at x's scale, unless the probe itself is nearly that long.
    stiffness = xp.maximum(curvature, xp.abs(slope) * xp.minimum(relative_length, 0.01))
    length = -xp.ratio(slope, stiffness)
    convex = usable & (pivot > 0)
    moved = xp.where(convex, length, 0.0)[:, None] * probe.change
    unit = xp.ratio(probe.offset, xp.sqrt(stiffness)[:, None])

    lower = probe.curvature < xp.minimum(last.lowest, -4 * error)
    by_values = last.by_values
    if by_values is not None:
        # Across a corner, differences show a negative curvature that is not there.
        lower = lower & (probe.rise < 0)
        by_values = _compared_with_values(xp, by_values, probe, length, site.noise, error)
        # A direction is a symmetry if it is flat only because others' curvatures cancel in it.
        firmness = curvature + xp.where(usable, 0.0, cancelled)
        blur = relative_length * xp.sqrt(xp.ratio(2 * site.noise, firmness))
        by_values = by_values._replace(blur=xp.maximum(by_values.blur, blur))
    move = xp.largest(probe.offset / frame.fine_scale)
    # Just off a valley of minima, the curvature along it is the gradient times its bending.
    bending = xp.dot(frame.bending, probe.offset * probe.offset)
    rounding = thresholds.RESIDUAL_ROUNDING(xp) * terms * share  # of a gradient that cancels
    symmetric = (xp.abs(probe.curvature) < bending + rounding) & (cancelled > 0)
    firm_move = xp.where(symmetric, 0.0, xp.where(lower, math.inf, length * move))
    along_axis = move  # which is read only if the probes follow the axes
    if j is not None:
        own_move = xp.largest(xp.where(xp.arange(0, probe.offset.shape[1]) == j, probe.offset, 0.0))
        along_axis = xp.ratio(xp.sqrt(xp.abs(probe.curvature) + cancelled), own_move)
    model = _Model(
        wanted=taken.paid | (last.wanted & ~taken.needed),
        residual=last.residual + xp.where(site.held, 0.0, frame.region.reduced(moved)),
        step=last.step + length[:, None] * probe.offset,
        gain=last.gain - 0.5 * length * probe.slope,
        climb=last.climb + xp.where(convex[:, None], unit, 0.0),
        escape=xp.where(
            lower[:, None], xp.ratio(probe.offset, relative_length[:, None]), last.escape
        ),
        lowest=xp.where(lower, probe.curvature, last.lowest),
        highest=highest,
        terms=terms,
        firm_move=last.firm_move + firm_move * firm_move,
        by_values=by_values,
    )
    news = (stiffness, relative_length, move, curvature, probe.mismatch, turn, along_axis)
    return model, _Earlier(probe.offset, dual, xp.abs(pivot)), news


def _compared_with_values(
    xp: Backend, last: ByValues, probe: _Probe, length: Array, noise: Array, error: Array
) -> ByValues:
    """Add what one probe's value shows. The model's step is `length` times that probe."""
    # A slope that jumps near x raises the value beyond the trapezoid rule, by half the curvature.
    # On a minimum that is flatter than a parabola, the value falls short of that rule instead.
    excess = probe.rise - probe.slope - 0.5 * probe.curvature
    least = xp.maximum(thresholds.CORNER * xp.abs(probe.curvature), thresholds.UNEXPLAINED * noise)
    # Along a symmetry the slope is only the differences' truncation, and so is the step.
    sure = xp.abs(probe.slope) > error + thresholds.SLOPE_DOUBT * probe.mismatch
    return last._replace(
        corner=xp.maximum(last.corner, xp.where(excess > least, excess, 0.0)),
        sure_step=last.sure_step + xp.where(sure, length, 0.0)[:, None] * probe.offset,
    )


def moved_within(xp: Backend, site: Site, move: Array) -> Array:
    """Return x + move, or x - move if only that fits into the box."""
    x, box = site.point.x, site.box
    if box is None:
        return x + move
    fits, back_fits = (
        xp.all((end >= box[0]) & (end <= box[1]), axis=-1) for end in (x + move, x - move)
    )
    return xp.clamp(xp.choose(~fits & back_fits, x - move, x + move), *box)


def _probed_point(xp: Backend, site: Site, direction: Array, wanted: Array) -> Array:
    return xp.choose(wanted, moved_within(xp, site, direction), site.point.x)


def _evaluated(
    objective: Objective, rows: Rows, site: Site, x: Array, wanted: Array
) -> tuple[Array, Array]:
    """Return the value and the gradient at x in the wanted rows, and at the site in the others."""

    def evaluate(part: Rows, x: Array, context: Any, active: Array) -> tuple[Array, Array]:
        there = objective.evaluate(part, x, context, active)[0]
        return there.value, there.gradient

    otherwise = site.point.value, site.point.gradient
    return rows.where(wanted, evaluate, (x, site.context, wanted), otherwise)


def _measured(xp: Backend, point: Point, taken: _Taken) -> _Probe:
    """Return the slope and the curvature over a probe."""
    value = taken.value
    offset, change = taken.x - point.x, taken.gradient - point.gradient
    slope, curvature = xp.dot(point.gradient, offset), xp.dot(change, offset)
    mismatch = xp.abs(value - point.value - slope - 0.5 * curvature)
    # Outside the function's domain nothing is learnt, which counts as no curvature.
    known = xp.isfinite(mismatch)
    return _Probe(
        offset=offset,
        change=xp.where(known[:, None], change, 0.0),
        rise=value - point.value,
        slope=slope,
        curvature=xp.where(known, curvature, 0.0),
        mismatch=xp.where(known, mismatch, math.nan),
    )
