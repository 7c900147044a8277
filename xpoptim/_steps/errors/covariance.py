"""The inverse of the Hessian at each answer, with infinite errors wherever it says nothing."""

import contextlib
import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ..._arrays import Array, Backend, EpsPower, one_pass
from ..._batch.region import Region
from ..._batch.rows import Rows
from ..._batch.scales import Scales
from ..._compile.errors import UntraceableError
from ..._engine.status import Status
from ..._solve.active import ActiveConstraints
from ..._solve.answers import Answers
from ..._solve.solver import Solver
from .hessians import Differenced, Exact, Measured
from .within import AlongConstraints

# With a unit diagonal: pivots this large leave the inverse most of the Hessian's digits, and a
# curvature this small is nothing but rounding.
_PLAIN_PIVOT, _NO_CURVATURE = 1e-3, EpsPower(0.75, 4)
# Unless the rest of the way is this short, and the errors not vast, the curvature is tested.
# Both are shares of |x|, and empirical: they trade two more Hessians against a missed valley.
_NEGLIGIBLE_STEP, _VAGUE = EpsPower(0.35), 1e3
# A curvature that changes by this share over the rest of the way is not that of a minimum. In a
# curved valley all of it goes, on the way to infinity over half, and for x^4 five ninths.
_UNSTEADY = 0.3
# The way is lengthened by this share of |x|, which changes its rounding, but by no more than a
# share of an error over which a true curvature stays the same.
_NUDGE, _OF_AN_ERROR = EpsPower(0.4), 0.01
# A bound holds a variable that would go past it by this share of its scale, far more than a solve's
# inaccuracy. One that merely rests there may be as free as the others.
_PRESSED = EpsPower(0.25)
# Of the relative move of the variable that leads a flat direction. Empirical: those that run away
# together have about 1, and the others next to nothing.
_CARRIED = 0.1


class _Modes(NamedTuple):
    directions: Array  # (k, n, n), a row for each
    curvatures: Array
    sound: Array


def hessians_of(solver: Solver) -> Differenced:
    """Return what measures the Hessians: exactly, if the solve used a trace."""
    hessians = _exact_or_differenced(solver)
    hessians.constraints = ActiveConstraints(solver) if solver.term.constraints else None
    return hessians


def _exact_or_differenced(solver: Solver) -> Differenced:
    function = solver.term.differentiable(solver.posed)
    batch, tile = solver.batch, solver.options.tile
    is_traced = (solver.compiled or solver.options.jit) and not solver.doubts_slopes
    if is_traced and (evaluator := solver.evaluator(function)):
        with contextlib.suppress(UntraceableError):
            rows = Rows(batch, batch.xp.arange(0, 1))
            evaluator.hessian(rows, rows.scales.start)  # which shows whether it has one
            return Exact(evaluator, replace(batch, row_by_row=False), tile)
    return Differenced(function, batch, tile)


def with_covariance(
    solver: Solver, answers: Answers, hessians: Differenced | None = None
) -> Answers:
    """Add `cov` and `stderr` to the answers of a scalar's minima."""
    xp, n, size = solver.xp, solver.batch.n, solver.batch.size
    cov = xp.where(answers.has(Status.SKIPPED), math.inf, xp.full((size,), math.nan))
    cov = xp.row_major(xp.broadcast_to(cov[:, None, None], (size, n, n)))
    return renewed(hessians or hessians_of(solver), answers._replace(cov=cov), xp.arange(0, size))


def renewed(hessians: Differenced, answers: Answers, index: Array, held: Array = None) -> Answers:
    """Measure these problems' errors. `held` variables, (problems, n), are undetermined."""
    xp, cov, ranks = hessians.batch.xp, answers.cov, answers.ranks
    is_finite, is_final = _measurable(xp, answers.only("x", "cost"))
    for rows in hessians.tiles(xp.take(index, xp.nonzero(xp.take(is_finite, index))[0])):
        inputs = xp.take_rows((answers.x, answers.grad, is_final, held), rows.index)
        if hessians.constraints is None:
            cov = xp.put_rows(cov, rows.index, _covariance(hessians, rows, *inputs))
            continue
        x, gradient, is_settled, unknown = inputs
        along = AlongConstraints(
            hessians, rows, x, xp.take(answers.multipliers, rows.index, axis=0)
        )
        matrix, follows = along.moves
        unknown = follows if unknown is None else follows | unknown
        reduced = _covariance(along, rows, x, xp.vecmat(gradient, matrix), is_settled, unknown)  # type: ignore[arg-type]
        cov = xp.put_rows(cov, rows.index, along.moves.carried(xp, reduced)[0])
        ranks = xp.zeros((cov.shape[0],)) if ranks is None else ranks
        ranks = xp.put_rows(ranks, rows.index, xp.sum(xp.real_numbers(follows), axis=-1))
    return answers._replace(cov=cov, stderr=xp.sqrt(xp.diagonal(cov)), ranks=ranks)


@one_pass
def _measurable(xp: Backend, answers: Answers) -> tuple[Array, Array]:
    """Mark the answers that are finite, and those from which no solve would go on."""
    is_finite = xp.isfinite(answers.cost) & xp.all(xp.isfinite(answers.x), axis=-1)
    return is_finite, answers.success | answers.has(Status.STALLED, Status.UNBOUNDED)


def _covariance(
    hessians: Differenced, rows: Rows, x: Array, gradient: Array, is_final: Array, held: Array
) -> Array:
    """Invert these rows' Hessians: directly where that is plainly safe, and else with care."""
    xp = rows.xp
    fixed, still, axes = _axes(xp, rows.region, rows.scales, x, held)
    direct = _inverted(xp, rows.region, x, gradient, hessians(rows, x, axes), axes, still)
    inputs = rows, x, direct.gradient, is_final, direct.measured, direct.unit
    cov = xp.on_rows(
        direct.needs_care, partial(_carefully, hessians), inputs, direct.cov, only=True
    )
    if rows.region.box is not None:
        # At a minimum on a bound the Hessian need be positive only in the other variables.
        is_pressed = direct.is_pressed
        is_lost = xp.any(xp.isinf(xp.diagonal(cov)) & ~still & ~is_pressed, axis=-1)
        parts = rows, x, gradient, is_final, is_pressed if held is None else is_pressed | held
        again = is_lost & xp.any(is_pressed, axis=-1)
        cov = xp.on_rows(again, partial(_covariance, hessians), parts, cov, only=True)
    return _with_still(xp, cov, held, fixed)


@one_pass
def _axes(
    xp: Backend, region: Region, scales: Scales, x: Array, held: Array
) -> tuple[Array, Array, Array]:
    """Mark the fixed variables, and all that stay still; and return a direction for each other."""
    low, high = region.step_limits(x)
    fixed = low == high
    still = fixed if held is None else fixed | held
    return fixed, still, xp.diagonal_matrix(xp.where(still, 0.0, scales.for_steps(x)))


class _Direct(NamedTuple):
    """A Hessian's plain inverse, and what a more careful one would need."""

    cov: Array
    needs_care: Array
    measured: Measured  # with a unit diagonal
    unit: Array  # of each variable, that gives it that
    gradient: Array  # which x is free to follow
    is_pressed: Array  # of each variable, against a bound


@one_pass
def _inverted(
    xp: Backend,
    region: Region,
    x: Array,
    slope: Array,
    measured: Measured,
    axes: Array,
    still: Array,
) -> _Direct:
    (matrix, error), scale, (low, high) = measured, xp.diagonal(axes), region.step_limits(x)
    unit, gradient = _units(xp, matrix), region.projected(x, slope)
    is_pressed = xp.abs(slope - gradient) * scale > _PRESSED(xp) * xp.abs(xp.diagonal(matrix))
    matrix = matrix * xp.outer(unit, unit) + xp.diagonal_matrix(xp.real_numbers(still))
    unit = unit * scale

    upper = xp.algebra.cholesky_rows(xp, matrix)
    cov = xp.algebra.times_transpose(xp, xp.algebra.invert_upper(xp, upper)) * xp.outer(unit, unit)
    is_plain = xp.diagonal(upper) ** 2 > xp.maximum(_PLAIN_PIVOT, 1e3 * error)[:, None]
    is_near = xp.abs(xp.matvec(cov, gradient)) <= _NEGLIGIBLE_STEP(xp) * xp.abs(x)
    is_near = is_near & (still | ((low < 0) & (high > 0))) & (xp.diagonal(cov) <= (_VAGUE * x) ** 2)
    needs_care = ~xp.all(is_plain & is_near, axis=-1)
    return _Direct(cov, needs_care, Measured(matrix, error), unit, gradient, is_pressed)


@one_pass
def _with_still(xp: Backend, cov: Array, held: Array, fixed: Array) -> Array:
    """Give infinite errors to the variables that are `held`, and none to those that are fixed."""
    if held is not None:
        cov = xp.where(held[:, :, None] | held[:, None, :], math.inf, cov)
    return xp.where(fixed[:, :, None] | fixed[:, None, :], 0.0, cov)


def _units(xp: Backend, matrix: Array) -> Array:
    """Return the factors that give a matrix a diagonal of size one, and no larger entry."""
    size = xp.sqrt(xp.abs(xp.diagonal(matrix)))
    size = xp.maximum(size, xp.largest(xp.ratio(matrix, size[:, None, :])))
    return xp.ratio(1.0, size, 1.0)


def _modes(xp: Backend, measured: Measured, directions: Array) -> _Modes:
    """Remove from each direction what the earlier ones explain, so that the Hessian couples none.

    Unlike eigenvectors, these do not mix variables that have nothing to do with each other.
    """
    unit, (k, n, _) = _units(xp, measured.matrix), directions.shape
    matrix, directions = measured.matrix * xp.outer(unit, unit), unit[..., None] * directions
    least, places, sound = (
        xp.maximum(measured.error, _NO_CURVATURE(xp)),
        xp.arange(0, n),
        xp.full((k, n), True, xp.bool),
    )
    for j in range(n):
        pivot, row = matrix[:, j, j], xp.where(places > j, matrix[:, j, :], 0.0)
        is_sound = (sound[:, j] & (pivot > least))[:, None]
        # Only an indefinite Hessian couples a direction that has no curvature to another.
        spoilt = (places == j) | ~(row * row <= 4 * least[:, None])
        sound, shares = sound & (is_sound | ~spoilt), xp.where(is_sound, row / pivot[:, None], 0.0)
        matrix = matrix - xp.outer(shares, row)
        directions = directions - xp.outer(shares, directions[:, j, :])
    return _Modes(directions, xp.diagonal(matrix), sound)


def _carefully(
    hessians: Differenced,
    rows: Rows,
    x: Array,
    gradient: Array,
    is_final: Array,
    first: Measured,
    unit: Array,
) -> Array:
    """Invert a Hessian along only those directions whose curvature is positive and steady.

    A variable that is not to move has a `unit` of zero.
    """
    xp, idle = rows.xp, rows.xp.diagonal_matrix(rows.xp.real_numbers(unit == 0))
    # Differences along the axes lose a weak curvature in the strong ones, so they are taken again.
    directions = _modes(xp, first, xp.diagonal_matrix(unit)).directions
    second = hessians(rows, x, directions)
    kept = xp.abs(xp.diagonal(second.matrix)) > _NO_CURVATURE(xp)
    kept = kept | ~(xp.largest(second.matrix) <= _NO_CURVATURE(xp) ** 0.25)
    matrix = xp.where(kept[:, :, None] & kept[:, None, :], second.matrix, 0.0) + idle
    directions, curvatures, sound = _modes(xp, second._replace(matrix=matrix), directions)
    scaled = xp.ratio(directions, unit[:, None, :])
    squares = xp.dot(scaled, scaled)
    sound = sound & (curvatures > _NO_CURVATURE(xp) * squares)

    def inverse(sound: Array) -> Array:
        return directions.mT @ xp.where(sound[..., None], directions / curvatures[..., None], 0.0)

    low, high = rows.region.step_limits(x)
    is_held = ((low == 0) | (high == 0)) & (gradient == 0)
    step = xp.where(is_held, 0.0, -xp.matvec(inverse(sound), gradient))
    # However short that is, x moves enough to show a curvature that is only rounding. That is
    # common on a bound such as 1e-8, which no step leaves.
    share = xp.where((low == 0) | (high == 0), 0.5, xp.full(x.shape, _NUDGE(xp)))
    nudge = xp.minimum(share * xp.abs(x), _OF_AN_ERROR * xp.sqrt(xp.diagonal(inverse(sound))))
    there = x + xp.choose(is_final, step, 0 * x) + xp.where(high > nudge, nudge, -nudge)
    there = rows.region.inside(there)
    change = xp.diagonal(hessians(rows, there, directions, whole=False).matrix + idle) - curvatures
    sound = sound & (xp.abs(change) <= _UNSTEADY * curvatures)

    # As in a fit, a variable is undetermined if damping of the size of the errors would decide it.
    cov, lost = (
        inverse(sound),
        xp.where(sound[..., None], 0.0, xp.ratio(scaled * scaled, squares[..., None])),
    )
    least = xp.maximum(first.error, _NO_CURVATURE(xp))[:, None]
    undetermined = ~(xp.sum(lost, axis=1) <= least * xp.ratio(xp.diagonal(cov), unit * unit))
    # So is one that a flat direction carries past its error, while moving another by its own size.
    # The Hessian's units hide that if the other is far better determined, as a Weibull's scale is.
    sizes = rows.scales.for_steps(x)[:, None, :]
    moves = xp.abs(directions) / sizes
    moves = xp.where(sound[..., None], 0.0, xp.ratio(moves, xp.max(moves, axis=-1, keepdims=True)))
    is_carried = (moves > _CARRIED) & ((moves * sizes) ** 2 > xp.diagonal(cov)[:, None, :])
    undetermined = undetermined | xp.any(is_carried, axis=1)
    return xp.where(undetermined[:, :, None] | undetermined[:, None, :], math.inf, cov)
