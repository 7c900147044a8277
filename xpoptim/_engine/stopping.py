"""When a problem stops, and with which status.

A round makes only cheap tests, which park a problem. The review then judges it on evidence.
"""

from .._arrays import Array
from .._objective.batch import Rows
from .._objective.objective import Evidence, Point
from ..methods._base import Heading
from .state import Ledger, Run
from .status import Status


def meets_gtol(run: Run, rows: Rows, point: Point, heading: Heading) -> Array:
    met = rows.xp.largest(rows.projected(point.x, point.gradient)) <= run.gtol
    return met if heading.saddle is None else met & ~heading.saddle


def seems_finished(run: Run, rows: Rows, point: Point, heading: Heading, moved: Array) -> Array:
    if run.gtol is not None:
        return moved & meets_gtol(run, rows, point, heading)
    xp = rows.xp
    limit = run.objective.tolerance(rows, point.value, -0.5 * heading.slope, run.xtol)
    # A search that is retreating says less, for the function may just be sharper than expected.
    limit = limit * (0.01 + 0.99 * xp.real_numbers(moved))
    return heading.length * xp.largest(heading.direction / rows.size(point.x)) <= limit


def patience(run: Run) -> int:
    """How many steps may go by slopes alone before a review asks whether they lead anywhere."""
    return 3 if run.objective.limited_by_values else 20


def round_cost(run: Run, rows: Rows, context: object) -> Array:
    """The most that a round adds to `nfev`."""
    cost = run.objective.cost(rows, context)
    return cost + run.objective.hessian_cost(rows, context) if run.method._needs_hessian else cost


def last_affordable(run: Run, rows: Rows, context: object) -> Array | None:
    """The highest `nfev` from which a problem may still take a round."""
    if run.maxfev is None:
        return None
    return rows.xp.counters(rows.k, run.maxfev) - round_cost(run, rows, context)


def within_limits(run: Run, nit: Array, nfev: Array, affordable: Array | None) -> Array:
    allowed = nit < run.maxiter
    return allowed if affordable is None else allowed & (nfev <= affordable)


def has_run_away(rows: Rows, point: Point) -> Array:
    xp = rows.xp
    distance = xp.largest(point.x / xp.maximum(rows.typical, 1.0))
    return (distance > xp.eps**-1.5) | (point.value < -(xp.huge**0.75))


def judge(run: Run, rows: Rows, point: Point, evidence: Evidence, ledger: Ledger) -> Array:
    """The status that the evidence supports; UNFINISHED if it is worth going on."""
    xp = rows.xp
    noise = 10 * evidence.noise
    zoom = 1.0 if run.objective.has_model else rows.overall_zoom(point.x)
    relative = xp.largest(evidence.step / rows.size(zoom * point.x))
    overall = xp.largest(evidence.step / rows.extent(point.x))
    credible = evidence.resolved & ~evidence.contradicted & ~evidence.concave
    if not run.objective.staged:
        credible = credible & ~_is_still_falling(rows, point, evidence, ledger)
    convex = evidence.escape_gain == 0
    exhausted = evidence.gain <= noise
    progressed = point.value < ledger.value - noise
    if run.objective.limited_by_values:
        stuck = ~progressed | (exhausted & convex & credible)
        near = overall <= xp.eps**0.125
    else:
        stuck = ~progressed & ~(evidence.gain < 0.25 * ledger.gain)
        near = overall <= xp.eps**0.25
    close = overall <= xp.eps ** (0.22 if run.objective.differenced else 0.4)
    at_precision = credible & (close | (exhausted & near))
    status = xp.counters(rows.k, Status.UNFINISHED.value)
    status = marked(rows, status, stuck, Status.STALLED)
    status = marked(rows, status, stuck & at_precision, Status.ROUNDING)
    if run.gtol is not None:
        return status
    # A little slack, or a step just over the tolerance would be examined again and again.
    limit = run.objective.tolerance(rows, point.value, evidence.gain - noise, run.xtol)
    accurate = relative <= 2 * limit
    return marked(rows, status, credible & convex & accurate, Status.CONVERGED)


def _is_still_falling(rows: Rows, point: Point, evidence: Evidence, ledger: Ledger) -> Array:
    """Whether a step that is tiny beside x's journey would gain a fair share of what that did.

    That is a pole, or a feature far smaller than the start suggests, and not yet a minimum.
    """
    xp = rows.xp
    journey = xp.largest(rows.journey(point.x))
    least = xp.eps**0.25 * (ledger.first_value - point.value) + 10 * xp.eps * xp.abs(point.value)
    return (journey > xp.eps**0.125) & (xp.maximum(evidence.gain, 0.1 * evidence.noise) > least)


def marked(rows: Rows, status: Array, mask: Array, code: Status) -> Array:
    return rows.xp.where(mask, code.value, status)
