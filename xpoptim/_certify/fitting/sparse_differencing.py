"""Fitting the steps of a sparse Jacobian's differences, before a verdict rests on it.

Over a step h, a central difference is wrong by about u / h + (h / L)^2 of its column's length. Here
u is the move that the residuals' rounding or noise hides, and L the one over which the slope
changes by itself. Both are measured for each variable, so neither its units nor an offset matter.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..._arrays import Array, EpsPower
from ..._batch.region import Box
from ..._batch.rows import Rows
from ..differencing import Differencing, Refined
from ..noise import measure_noise

# Differences are taken again, up to this many times, while a column's error is above the second
# number and another step would make it this many times less.
_PASSES, _GOOD_ENOUGH, _WORTH_A_PASS = 4, EpsPower(0.5), 10
_FASTEST_CHANGE = 1e3  # in a step, as what a far too long or short one measures is rough
_STILL_NEAR = 1e3  # steps, which x may move before they are fitted again


@dataclass(frozen=True, kw_only=True, eq=False)
class SparseDifferencing(Differencing):
    def refine(
        self, objective: Any, rows: Rows, at: Refined, wanted: Array, box: Box = None
    ) -> Refined:
        xp, context = rows.xp, at.context
        is_near = xp.abs(at.point.x - context.fitted_at) <= _STILL_NEAR * context.steps.fitted
        wanted = wanted & ~xp.all(is_near, axis=-1)
        if not xp.none_marked(wanted):
            at = rows.where(wanted, partial(_fitted, objective), (at, wanted), at)
        scatter, noise = at.point.scatter, at.context.noise
        return at._replace(noise=noise * (noise + xp.sqrt(2 * scatter.cost / scatter.points)))


def _fitted(objective: Any, rows: Rows, at: Refined, wanted: Array) -> Refined:
    """Return the point with a Jacobian from central differences, each over its best step."""
    xp, function, algebra, x = rows.xp, objective.function, objective.algebra, at.point.x
    factor: Any = at.point.factor
    residuals, entries = at.point.outputs
    entries, scale = factor.entries if entries is None else entries, rows.scales.for_steps(x)
    noise, budget = measure_noise(function.values, rows, x, residuals, wanted, at.budget, rows.room)
    sizes = algebra.times(xp.abs(entries), xp.abs(x)) + xp.abs(residuals)
    precision = xp.clamp(xp.ratio(noise, xp.norm(sizes)), xp.eps, 1.0)[:, None]
    terms = factor.around(xp, sizes)
    step, best, errors = precision ** (1 / 3) * scale, 0 * scale, xp.full(x.shape, math.inf)
    for _ in range(_PASSES):
        budget, wanted = budget.spend(xp, wanted, 2 * function.samples, 1)
        if xp.none_marked(wanted):
            break
        inputs, blank = (x, residuals, step), xp.full(entries.shape, math.nan)
        slopes, bends = rows.where(wanted, function.parabolas, inputs, (blank, blank))
        lengths = algebra.lengths(slopes)
        hidden = precision * terms / lengths
        bend = xp.maximum(algebra.lengths(bends) / lengths - 4 * hidden / step**2, 0.0)
        reach = xp.minimum(1 / bend, xp.maximum(scale, terms / lengths))
        # A column of zeros is left to the verdict, and one that is not finite gets a shorter step.
        error = xp.where(lengths == 0, 1.0, hidden / step + (step / reach) ** 2)
        is_better = wanted[:, None] & (error < errors)
        entries = xp.where(algebra.at_columns(is_better), slopes, entries)
        best, errors = xp.where(is_better, step, best), xp.where(is_better, error, errors)
        ideal = xp.where(lengths == 0, step, xp.ratio((hidden * reach * reach) ** (1 / 3), 1.0))
        is_poor = (errors > _GOOD_ENOUGH(xp)) & ~(errors < _WORTH_A_PASS * 2 * hidden / ideal)
        wanted = wanted & xp.any(is_poor & (lengths != 0), axis=-1)
        step = xp.clamp(ideal, step / _FASTEST_CHANGE, step * _FASTEST_CHANGE)
    old, is_fitted = at.context, xp.any(best > 0, axis=-1)
    context = old._replace(
        steps=old.steps._replace(
            central=xp.flags(rows.k, True), fitted=xp.where(best > 0, best, step)
        ),
        # A column that is mostly error must still count, or its gain would go unseen.
        errors=xp.minimum(errors, xp.maximum(precision, _GOOD_ENOUGH(xp)) ** 0.5),
        fitted_at=x,
        noise=noise,
    )
    point = objective.point_of(rows, x, residuals, entries, context)
    point, context = xp.choose(is_fitted, (point, context), (at.point, old))
    return at._replace(point=point, context=context, budget=budget)
