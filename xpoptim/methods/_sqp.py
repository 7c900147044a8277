"""Sequential quadratic programming.

Powell, "A fast algorithm for nonlinearly constrained optimization calculations", 1978, gives the
damped update and the merit function, f + weights' violations. The subproblem is Fletcher's elastic
one, and the search follows the arc of Mayne and Polak's second-order correction.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from .._arrays import Array, Backend, EpsPower, quadratic
from .._batch.batch import Batch
from .._batch.rows import Rows
from .._certify.noise import generic_pattern
from .._objectives.objective import Point
from ..searches._base import Demands, Search, Trial
from ..searches._merit import Merit
from ._active_set import move_to_bound
from ._base import Bounded, Heading, Method, Step
from ._bfgs import BFGS
from ._dense import DenseMethod, matrix_root
from ._first_step import whole_metric

# A multiplier is at most this many times what balances the objective's gradient, and beyond that
# its constraint gives way. Each time that ends at an infeasible point, it is raised as much again.
# Empirical: a higher price meets more constraints, but gives longer steps where they conflict.
_PRICE_FACTOR = EpsPower(-0.2)
_DAMPING = 0.2  # Powell's: an update keeps at least this share of the curvature along its step
_MISJUDGED = 100.0  # a curvature this many times the model's would take several backtracks
_KICK = 0.1  # of x's scale, away from a point where the violation is stationary
# Empirical, from examples/benchmarks/constrained.py, which is not sensitive to them: the least
# factor on the first model; and a weight's least and greatest ratio to its multiplier.
_LEAST_SIZE, _LEAST_WEIGHT, _GREATEST_WEIGHT = 0.1, 1.2, 10.0


@dataclass(frozen=True, kw_only=True, eq=False)
class SQP(DenseMethod):
    """Sequential quadratic programming, the default for small problems with constraints.

    Each step minimises a quadratic model, which damped BFGS updates build, subject to the bounds
    and the linearised constraints. Without constraints this is `BFGS`.

    Parameters
    ----------
    hess_inv0, keep_hess_inv
        As for `BFGS`; the Hessian is the Lagrangian's.
    search
        Only for a problem without constraints. With them, steps are judged by a merit function.

    Examples
    --------
    >>> import xpoptim as xo
    >>> area = {"type": "ineq", "fun": lambda x: x[0] * x[1] - 1}
    >>> result = xo.minimize(lambda x: x[0] + x[1], [3, 5], constraints=area, method="sqp")
    >>> result.x.round(6), result.multipliers.round(6)
    (array([1., 1.]), array([1.]))
    """

    def _prepare(self, batch: Batch) -> Method:
        return BFGS(**vars(self))._prepare(batch)

    def _with_constraints(self) -> Method:
        if self.search is not None:
            raise ValueError("with constraints, SQP searches a merit function and takes no search")
        return _ConstrainedSQP(**vars(self))


class _Model(NamedTuple):
    """The Lagrangian's Hessian is root' root. Steps are found in the variables root @ x."""

    root: Array
    inverse: Array  # of the root
    scaled: Array  # to the function, rather than guessed


class _Memory(NamedTuple):
    model: _Model
    multipliers: Array
    optimality: Array
    weights: Array  # of the violations, in the merit function
    price_factor: Array
    variation: Array  # the most that the gradient has promised over x's scale
    elastic: Array  # the step leaves a linearised constraint violated
    restoring: Array  # (k, c, n): the steps that change one active constraint by 1
    correction: Array  # the trial of length a is x + a step + a^2 correction
    corrected: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class _ConstrainedSQP(Bounded, DenseMethod):
    _default_search: ClassVar[Search] = Merit()

    def _floats(self, n: int) -> int:
        return 2 * n * n

    def _most_unrolled(self) -> int:
        return 8

    def _subspace(self, batch: Batch) -> None:
        """Return no plane: a nearly singular `hess_inv0`, as of a past run, must not confine x."""

    def _inverse_hessian(self, rows: Rows, memory: _Memory) -> Array:
        return memory.model.inverse @ memory.model.inverse.mT

    def _report(self, rows: Rows, memory: _Memory) -> dict[str, Array]:
        fields = {"multipliers": memory.multipliers, "optimality": memory.optimality}
        return super()._report(rows, memory) | fields

    def _start(self, rows: Rows, point: Point) -> tuple[_Memory, Heading]:
        xp, weights = rows.xp, rows.xp.full(point.constraints.values.shape, math.inf)
        price_factor, variation = xp.full((rows.k,), _PRICE_FACTOR(xp)), xp.zeros((rows.k,))
        given = self._given_matrix(rows)
        if given is None:
            model = _first_model(rows, point)
        else:
            roots = matrix_root(xp, given, -0.5).mT, matrix_root(xp, given, 0.5)
            model = _Model(*roots, scaled=xp.flags(rows.k, True))
        return _planned(rows, point, model, weights, price_factor, variation)

    def _resume(
        self, rows: Rows, memory: _Memory, point: Point, measured: tuple[Array, Array] | None
    ) -> tuple[_Memory, Heading]:
        xp, x, at = rows.xp, point.x, point.constraints
        violated = ~at.is_met(xp)
        model = xp.choose(violated, _first_model(rows, point), memory.model)
        price_factor = xp.where(
            violated, _PRICE_FACTOR(xp) * memory.price_factor, memory.price_factor
        )
        trapped = violated & memory.elastic
        memory, heading = _planned(
            rows, point, model, memory.weights, price_factor, memory.variation, memory.multipliers
        )
        # The violation may be at a saddle or a maximum, as at the centre of a circle.
        kick = _KICK * at.scale * generic_pattern(xp, rows.batch.n)
        lower, upper = rows.region.step_limits(x)
        kick = xp.where((upper < kick) & (upper < -lower), -kick, kick)
        kicked = heading._replace(
            direction=kick, demands=Demands(loose=trapped), slope=-xp.full((rows.k,), xp.tiny**0.5)
        )
        return memory, xp.choose(trapped & memory.elastic, kicked, heading)

    def _weighed(self, rows: Rows, memory: _Memory, trial: Trial, along: Array) -> Trial:
        xp, (old, new) = rows.xp, (end.constraints for end in trial.ends)
        return trial._replace(
            change=trial.change + xp.dot(memory.weights, new.violation(xp) - old.violation(xp)),
            expected=trial.length * trial.slope0,
            noise=trial.noise + xp.dot(xp.abs(memory.multipliers), old.rounding),
        )

    def _respond(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Memory, Heading]:
        xp, old, trial = rows.xp, step.old, step.trial
        s, turn = trial.x - old.x, trial.constraints.jacobian - old.constraints.jacobian
        y = trial.gradient - old.gradient - xp.vecmat(memory.multipliers, turn)
        # At a start where the objective is level, the weights are far too low to be worth a step
        # toward the constraints, however short. The first trial shows what they must be.
        image = xp.matvec(memory.model.root, s)
        misjudged = ~memory.model.scaled & (xp.dot(s, y) > _MISJUDGED * xp.dot(image, image))
        misjudged = misjudged & xp.isfinite(xp.dot(y, y)) & ~old.constraints.is_met(xp)

        def advance() -> tuple[_Memory, Heading]:
            """Update the model, and plan the next step."""
            variation = xp.maximum(
                memory.variation, xp.dot(xp.abs(trial.gradient), old.constraints.scale)
            )
            model = _updated(xp, memory.model, s, y)
            return _planned(
                rows,
                step.new,
                model,
                memory.weights,
                memory.price_factor,
                variation,
                memory.multipliers,
            )

        return xp.if_any(step.taken | misjudged, advance, _retried(rows, memory, step))


def _first_model(rows: Rows, point: Point) -> _Model:
    xp, root = rows.xp, rows.xp.sqrt(whole_metric(rows, point))
    return _Model(xp.diagonal_matrix(1 / root), xp.diagonal_matrix(root), xp.flags(rows.k, False))


def _updated(xp: Backend, model: _Model, s: Array, y: Array) -> _Model:
    """Apply the damped BFGS update, as a change of rank one in the root and in its inverse."""
    image, sy = xp.matvec(model.root, s), xp.dot(s, y)
    # The first step that shows any curvature sets the model's size. An update is slow to correct
    # a curvature that is too high, so later steps may shrink the whole model, as in `BFGS`.
    ratio = sy / xp.dot(image, image)
    factor = xp.where(model.scaled, xp.clamp(ratio, 0.5, 1.0), xp.maximum(ratio, _LEAST_SIZE))
    size = xp.sqrt(xp.where(ratio > 0, factor, 1.0))
    root, inverse = model.root * size[:, None, None], model.inverse / size[:, None, None]
    image = image * size[:, None]
    modelled = xp.dot(image, image)
    share = xp.where(sy < _DAMPING * modelled, (1 - _DAMPING) * modelled / (modelled - sy), 1.0)
    expected = xp.vecmat(image, root)
    y = expected + share[:, None] * (y - expected)
    norm = xp.sqrt(xp.dot(s, y))[:, None]
    unit, y = image / xp.sqrt(modelled)[:, None], y / norm
    learnt = _Model(
        root=root + xp.outer(unit, y - xp.vecmat(unit, root)),
        inverse=inverse - xp.outer(s / norm, xp.vecmat(y, inverse) - unit),
        scaled=model.scaled | (ratio > 0),
    )
    sound = xp.isfinite(xp.largest(xp.largest(learnt.root) + xp.largest(learnt.inverse)))
    return xp.choose(sound, learnt, model)


def _planned(
    rows: Rows,
    point: Point,
    model: _Model,
    weights: Array,
    price_factor: Array,
    variation: Array,
    earlier: Array = None,
) -> tuple[_Memory, Heading]:
    """Return the step that the quadratic program gives, and weights for which it is downhill.

    The `earlier` multipliers, and the bounds that x is on, suggest its active rows.
    """
    xp, x, at, n = rows.xp, point.x, point.constraints, rows.batch.n
    violation, present = at.violation(xp), xp.dot(xp.abs(point.gradient), at.scale)
    # The size of a multiplier at which a constraint would be the objective's equal.
    span = xp.matvec(xp.abs(at.jacobian), at.scale) + violation
    variation = xp.maximum(variation, present)
    reached = xp.matvec(xp.abs(model.root), at.scale)
    prices = xp.ratio(
        (price_factor * xp.where(variation > 0, variation, xp.dot(reached, reached)))[:, None], span
    )
    lower, upper = rows.region.step_limits(x)
    guess = None
    if earlier is not None and xp.guesses_active_rows(earlier.shape[1] + n, n):
        below, above = (
            xp.real_numbers(xp.concat(masks, axis=-1))
            for masks in ([earlier > 0, lower == 0], [earlier < 0, (upper == 0) & (lower < 0)])
        )
        guess = below - above
    solution = quadratic.solve(
        xp,
        quadratic.QuadraticProgram(
            gradient=xp.vecmat(point.gradient, model.inverse),
            normals=xp.concat([xp.product(at.jacobian, model.inverse), model.inverse], axis=1),
            lower=xp.concat([at.lower, lower], axis=-1),
            upper=xp.concat([at.upper, upper], axis=-1),
            prices=xp.concat([prices, xp.full(x.shape, math.inf)], axis=-1),
            slack=xp.concat([0.25 * at.rounding, xp.zeros(x.shape)], axis=-1),
            guess=guess,
        ),
    )
    step, multipliers = xp.matvec(model.inverse, solution.u), solution.multipliers[:, :-n]
    if rows.region.box is not None:
        sides = solution.sides[:, -n:]
        onto = move_to_bound(rows, x, xp.where(sides > 0, -math.inf, xp.full(x.shape, math.inf)))
        step = xp.where(sides != 0, onto, step)

    strengths = xp.abs(multipliers)
    # Powell's rule, but a weight that was once needed may not linger far above what is needed now.
    usual = _GREATEST_WEIGHT * strengths + xp.ratio(present[:, None], xp.maximum(span, at.spans))
    weights = xp.maximum(_LEAST_WEIGHT * strengths, xp.minimum(0.5 * (weights + strengths), usual))
    weights = xp.minimum(weights, prices)
    left = at.violation(xp, xp.matvec(at.jacobian, step))
    elastic = xp.any((strengths >= 0.999 * prices) & (left > at.allowed), axis=-1)
    # In theory the first is never above the second, which does not cancel near the answer.
    slope = xp.dot(point.gradient, step) + xp.dot(weights, left - violation)
    slope = xp.minimum(slope, -xp.dot(solution.u, solution.u))

    force = xp.vecmat(multipliers, at.jacobian)
    gaps = xp.abs(xp.where(multipliers > 0, at.lower, at.upper))
    loose = xp.any((multipliers != 0) & (gaps > at.allowed), axis=-1)
    no = xp.flags(rows.k, False)
    memory = _Memory(
        model=model,
        multipliers=multipliers,
        optimality=xp.largest(rows.region.projected(x, point.gradient - force)),
        weights=weights,
        price_factor=price_factor,
        variation=variation,
        elastic=elastic,
        restoring=xp.product(solution.duals[:, :-n, :], model.inverse.mT),
        correction=xp.zeros(x.shape),
        corrected=no,
    )
    return memory, Heading(
        direction=step,
        length=xp.full((rows.k,), 1.0),
        demands=Demands(loose=no),
        slope=slope,
        unsolved=loose | ~at.is_met(xp),
        force=force,
    )


def _retried(rows: Rows, memory: _Memory, step: Step) -> tuple[_Memory, Heading]:
    """Plan the trial after a rejection. The first on a line shows how the constraints bend."""
    xp, heading, old, trial = rows.xp, step.heading, step.old, step.trial
    at, move = old.constraints, trial.x - old.x
    bend = trial.constraints.values - at.values - xp.matvec(at.jacobian, move)
    correction = -xp.vecmat(bend, memory.restoring)
    usable = ~memory.corrected & (xp.largest(correction / at.scale) < xp.largest(move / at.scale))
    correction = xp.choose(usable, correction, memory.correction)
    # The whole length gets a second chance, if the linear model says that it would now succeed.
    left = trial.constraints.violation(xp, xp.matvec(at.jacobian, correction))
    # Differences are not taken at a value that has risen.
    gradient = xp.choose(xp.largest(trial.gradient) == 0, old.gradient, trial.gradient)
    change = trial.value - old.value + xp.dot(gradient, correction)
    change = change + xp.dot(memory.weights, left - at.violation(xp))
    again = usable & (change < 0.1 * heading.slope)
    length = xp.where(again, heading.length, step.verdict.length)
    along = length - xp.where(memory.corrected, heading.length, 0.0)
    direction = heading.direction + along[:, None] * correction
    memory = memory._replace(correction=correction, corrected=xp.flags(rows.k, True))
    return memory, heading._replace(direction=direction, length=length)
