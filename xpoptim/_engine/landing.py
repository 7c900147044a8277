"""Ending a run on forward differences by Newton's step, which a review finds from values.

The step is taken in a round, so that observers see it and the answer has its gradient. Its value
alone decides whether it is accepted, as that gradient is too coarse to judge it.
"""

from .._arrays import HALF_PRECISION, Array, Backend
from .._batch.rows import Rows
from .._calls.derivatives import Steps
from .._certify import thresholds
from .._certify.certifier import ValueCertifier
from .._certify.evidence import Question
from .._certify.probes import LARGEST_FULL_CHECK
from .._certify.quadratic import Landing
from .._objectives.objective import Point
from ..methods._base import Heading
from ..searches._base import Trial, Verdict
from .state import Approach, Run, State
from .stopping import asks_only_for_gtol, is_content

_LONGEST = 0.1  # of x's scale: a quadratic says little of what lies further off


def first_approach(run: Run, rows: Rows, point: Point, context: Steps | None) -> Approach | None:
    """Return the record for problems that may end in this way, or `None` if the run cannot."""
    xp, certifier = rows.xp, run.certifier
    plain = isinstance(context, Steps) and rows.region.subspace is None
    if not (plain and isinstance(certifier, ValueCertifier)) or rows.batch.n > LARGEST_FULL_CHECK:
        return None
    if context is None or certifier.xtol is None or asks_only_for_gtol(run):
        return None
    # A finer `xtol` than the default asks for all that central differences can give.
    able = ~context.central & (xp.zeros((rows.k,)) + certifier.xtol >= HALF_PRECISION(xp))
    no = xp.flags(rows.k, False)
    return Approach(point.value, thresholds.LANDINGS * xp.integers(able), landing=no, final=no)


def judged(xp: Backend, state: State, trial: Trial, verdict: Verdict) -> Verdict:
    """Accept Newton's step if it gains half of what it should, as far as the noise can tell."""
    if state.approach is None:
        return verdict
    lower = trial.change <= 0.25 * trial.expected + thresholds.SIGNIFICANT * trial.noise
    lower = lower & xp.isfinite(trial.change + trial.slope)
    return verdict._replace(accept=xp.where(state.approach.landing, lower, verdict.accept))


def after_trial(run: Run, rows: Rows, state: State, taken: Array) -> tuple[State, Array]:
    """Note how Newton's step has fared, and mark the problems that are due for a review."""
    xp, approach, heading = rows.xp, state.approach, state.heading
    if approach is None:
        return state, xp.flags(rows.k, False)
    assert isinstance(run.certifier, ValueCertifier)
    step, gain = heading.length[:, None] * heading.direction, -heading.length * heading.slope
    fall = xp.abs(approach.first_value - state.point.value)
    near = (approach.tries > 0) & run.certifier.is_near(rows, state.point, step, 0.5 * gain, fall)
    refused = approach.landing & state.running & ~taken
    after = approach._replace(
        tries=approach.tries * xp.integers(~refused),
        landing=approach.landing & ~state.running,
        final=approach.final & ~refused,
    )
    return state._replace(approach=after), near | refused | approach.final


def planned(
    run: Run, rows: Rows, state: State, claimed: Array
) -> tuple[State, Array, Landing | None]:
    """Mark the problems that have landed, and find Newton's step for those that still may."""
    xp, approach, point = rows.xp, state.approach, state.point
    if approach is None:
        return state, xp.flags(rows.k, False), None
    assert isinstance(run.certifier, ValueCertifier)
    landed = claimed & approach.final & ~approach.landing
    if point.constraints is not None:
        landed = landed & point.constraints.is_met(xp)
    wanted = claimed & ~landed & (approach.tries > 0) & (state.nit < run.maxiter)
    wanted = wanted & ~is_content(run, rows, state)
    no, zero = xp.flags(rows.k, False), xp.zeros((rows.k,))
    question = Question(point, state.context, zero, wanted, at_start=no, repeated=no, trend=None)
    fall = xp.abs(approach.first_value - point.value)
    certifier, none = run.certifier, Landing(xp.zeros(point.x.shape), zero, zero, no, no)
    newton, budget = xp.if_any(
        wanted,
        lambda: certifier.landing(run.objective, rows, question, fall, state.budget),
        (none, state.budget),
    )
    tries = (approach.tries - 1) * xp.integers(newton.convex)
    after = approach._replace(tries=tries, landing=newton.convex, final=newton.final)
    state = state._replace(
        approach=xp.choose(claimed, after, approach),
        noise=xp.where(newton.convex, newton.noise, state.noise),
        budget=budget,
    )
    return state, landed, newton


def headed(rows: Rows, heading: Heading, newton: Landing, x: Array) -> Heading:
    """Return the heading for Newton's step, with the slope that the values have shown."""
    xp = rows.xp
    length = xp.ratio(_LONGEST, xp.largest(newton.step / rows.scales.for_steps(x)), 1.0)
    slope = -xp.maximum(2 * newton.gain, xp.tiny**0.5)
    return heading._replace(direction=newton.step, length=xp.minimum(length, 1.0), slope=slope)
