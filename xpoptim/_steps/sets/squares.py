"""Sets whose cost is a sum of squares, which merge what their members leave of their factors.

That is variable projection with Kaufman's Jacobian ("A variable projection method for solving
separable nonlinear least squares problems", 1975), for own parameters that need not be linear
(Ruhe and Wedin, "Algorithms for separable nonlinear least squares problems", 1980).
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._arrays import Array, Backend
from ..._batch.rows import Rows
from ..._certify.choice import for_fit
from ..._engine.state import Run
from ..._objectives.fitting.factors.arrow import products_at_tip, tip_of
from ..._objectives.fitting.factors.dense import DenseFactor, from_products
from ..._objectives.objective import Point, Scatter
from ..._problem.options import Options
from ..._problem.runs import Formulation, make_run
from ..._solve.answers import Answers
from ...methods._levenberg import LevenbergMarquardt
from .joint import Joint, Summary
from .segments import Segments


class JointSquares(Joint):
    drops_between_steps = True

    def run(self, options: Options) -> Run:
        # With the members' own parameters at their best, a full step is seldom too long.
        method = LevenbergMarquardt().from_nearby(self.batch, is_near=True)
        return make_run(Formulation(self, for_fit), method, options)

    def linked(self) -> Answers:
        return self.fits

    def factor(self, fits: Answers) -> DenseFactor:
        return DenseFactor(self._merged(self.segments, self.living(fits.final_block))[0])

    def products(self, fits: Answers) -> tuple[Array, Array]:
        matrices = self.for_members(self.summary.matrix), fits.block
        whole, part = (matrix[..., :-1].mT @ matrix for matrix in matrices)
        return whole, part

    def _merged(self, segments: Segments, blocks: Array, *sums: Array) -> tuple[Array, ...]:
        """Return the sets' factors, with any other `sums` in the sets' back end too.

        The members' blocks are read again only if their products have lost too many digits.
        """

        def merged(merge: Callable[[Backend, Array], Array]) -> Array:
            return segments.each(partial(merge, self.membership.xp), blocks, 0.0)

        products, *others = self.for_sets((merged(products_at_tip), *sums))
        factor, sound = from_products(self.xp, self.xp.own(products))
        return self.xp.if_any(~sound, lambda: self.for_sets(merged(tip_of)), factor.matrix), *others

    def _point(self, rows: Rows, summary: Summary) -> Point:
        points, loss = self.xp.maximum(summary.freedom, 1.0), self.membership.fit.loss
        scatter = Scatter(loss.without_outliers(rows, summary.value, points), points)
        factor = DenseFactor(summary.matrix)
        return Point(summary.x, summary.value, summary.gradient, factor=factor, scatter=scatter)

    def _summed(self, sets: np.ndarray, x: Array, segments: Segments, fits: Answers) -> Summary:
        xp, terms = self.xp, (fits.least, self.membership.xp.real_numbers(fits.dof), fits.errors**2)
        matrix, value, freedom, squares = self._merged(
            segments, fits.block, *map(segments.sum, terms)
        )
        if (others := self._others_at(sets, x)) is not None:
            value, freedom = value + others.value, freedom + others.freedom
            matrix = tip_of(xp, xp.stack([matrix, others.matrix], axis=1))
        # What the own columns leave of a shared one may be only its error.
        errors, factor = xp.sqrt(squares), DenseFactor(matrix)
        low, high = self.batch.limits(xp.convert(sets))
        unseen = (factor.lengths(xp) <= errors) | (low == high)
        columns = xp.where(unseen[:, None, :], 0.0, matrix[..., :-1])
        factor = DenseFactor(xp.concat([columns, matrix[..., -1:]], axis=-1))
        factor = factor.without_pivots(xp, factor.pivots(xp) <= errors)
        value = xp.where(xp.isfinite(xp.sum(matrix, axis=(1, 2))), value, math.nan)
        return Summary(x, value, factor.gradient(xp), factor.matrix, freedom)
