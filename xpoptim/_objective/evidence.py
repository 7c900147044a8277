"""Independent evidence on whether a point is a minimum.

A method's own step is no proof: a quasi-Newton matrix that never explored a flat direction
predicts a tiny step far from the minimum. So the curvature is measured afresh, and weighed against
the noise in the values.
"""

from typing import Any

from .._arrays import Array
from .batch import Rows
from .budget import Budget
from .noise import measure_noise
from .objective import Evidence, Objective, Point
from .probes import Site, Survey, moved_within, survey


def examine(
    objective: Objective,
    rows: Rows,
    point: Point,
    context: Any,
    noise: Array,
    wanted: Array,
    budget: Budget,
    *,
    thorough: Array,
    with_matrix: bool,
) -> Evidence:
    """Probe the wanted rows. Where `thorough`, measure the noise even if nothing suggests any."""
    xp, x = rows.xp, point.x
    noise = xp.maximum(noise, xp.eps * xp.abs(point.value))
    site, to_bounds = _site(objective, rows, point, context, noise)
    found = survey(objective, rows, site, wanted, budget, with_matrix)

    noise_known = objective.differenced
    if objective.differenced:
        # Differences cannot be wrong, but they can step over a feature narrower than themselves.
        shifted = found.mismatch > 2 * found.highest[:, None]
    else:
        # A mismatch matters if it would move the minimum by more than rounding can excuse.
        shifted = found.mismatch * found.move > xp.eps**0.3 * found.curvature
        doubtful = xp.any(shifted & (found.mismatch > 10 * noise[:, None]), axis=-1)
        doubtful = found.completed & (doubtful | thorough)
        if noise_known := bool(xp.any(doubtful)):
            measured = measure_noise(
                objective.values, rows, x, point.value, doubtful, budget, site.room, (context,)
            )
            noise = xp.maximum(noise, measured)
    unexplained = found.mismatch > 30 * noise[:, None]
    resolved = xp.all(xp.isfinite(found.turn + found.mismatch), axis=-1)
    if noise_known:
        resolved = resolved & _is_sharp(objective, rows, site, found, noise, unexplained, budget)

    step, escape = to_bounds + found.step, 0.1 * site.zoom * found.escape
    escape_reach = xp.largest(escape / site.width)
    return Evidence(
        step=rows.inside(x + step) - x if rows.box is not None else step,
        gain=found.gain - xp.dot(point.gradient, to_bounds),
        escape=escape,
        escape_gain=-0.5 * found.lowest * escape_reach * escape_reach,
        concave=found.lowest < -1e-3 * found.highest,
        contradicted=xp.any(shifted & unexplained, axis=-1),
        noise=noise,
        resolved=resolved,
        inverse_hessian=found.inverse_hessian,
    )


def _site(
    objective: Objective, rows: Rows, point: Point, context: Any, noise: Array
) -> tuple[Site, Array]:
    """How to probe, and the step that puts the held variables on their bounds."""
    xp, x, zoom = rows.xp, point.x, rows.overall_zoom(point.x)
    if objective.differenced:
        steps = objective.difference_steps(rows, x, context)
        # Wide enough for the change in the gradient to stand out from its noise.
        width = xp.minimum(10 * steps, xp.maximum(steps, 0.1 * rows.extent(x)))
        gradient_noise = noise[:, None] / steps
    else:
        width = xp.eps**0.45 * rows.size(zoom * x)
        gradient_noise = xp.eps * xp.abs(point.gradient)
    held, to_bounds = xp.zeros_like(x, dtype=xp.bool), xp.zeros(x.shape)
    if rows.box is not None:
        landing = rows.inside(x - xp.copysign(width, point.gradient))
        held = rows.blocked(landing, -point.gradient) & (point.gradient != 0)
        to_bounds = xp.where(held, landing - x, 0.0)
    room = objective.probe_room(rows, point, context)
    if room is not None:
        width = xp.minimum(width, (room[1] - room[0]) / 2)
    return Site(point, context, room, zoom, width, held, gradient_noise), to_bounds


def _is_sharp(
    objective: Objective,
    rows: Rows,
    site: Site,
    found: Survey,
    noise: Array,
    unexplained: Array,
    budget: Budget,
) -> Array:
    """Whether the noise leaves the minimum's position well defined."""
    xp, point, reach = rows.xp, site.point, found.reach
    # The size of the terms that f is made of, judged by how much it changes over x's extent.
    terms = xp.abs(point.value) + xp.max(xp.ratio(found.curvature, reach * reach), axis=-1)
    noisy = noise > 1e3 * xp.eps * terms
    # How far x can move before the value rises above its noise.
    blur = xp.max(reach * xp.sqrt(xp.ratio(2 * noise[:, None], found.curvature)), axis=-1)
    sharp = blur <= xp.eps**0.25
    if objective.differenced:
        # The wide probes that go with a wide blur overstate the curvature of a curved valley.
        quadratic = ~xp.any(unexplained, axis=-1)
        return xp.where(
            noisy, sharp, (blur <= xp.eps**0.165) | (quadratic & (blur <= xp.eps**0.125))
        )
    # Noise in a gradient looks like steep curvature, so the values must confirm a rise.
    tested = budget.spend(found.completed & noisy & sharp & (xp.largest(found.climb) > 0), 1)
    if bool(xp.any(tested)):
        higher = moved_within(xp, site, xp.sqrt(200 * noise)[:, None] * found.climb)
        inputs = (xp.choose(tested, higher, point.x), site.context)
        rise = rows.where(tested, objective.values, inputs, point.value) - point.value
        sharp = sharp & (~tested | (rise > 10 * noise))
    return sharp | ~noisy
