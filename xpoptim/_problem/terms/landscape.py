"""The term of `minimize_global`: a function with many minima in a finite box."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._arrays import Array, Backend, EpsPower
from ..._batch.batch import Batch
from ..._calls.derivatives import Replace
from ..._certify.noise import generic_pattern
from ..._certify.unexamined import for_scouting
from ..._engine.state import Run
from ..._objectives.scalar import ScalarObjective
from ..constraints import as_list
from ..options import Options
from ..problem import Posed, Problem
from ..runs import Formulation, make_run, remakeable
from .scalar import Scalar

# The descent from x0 ends at this accuracy, and any descent after so many steps: one that needs
# more is lost in a valley, and another start is the better use of the time.
_DESCENT_XTOL, _STEPS, _STEPS_PER_VARIABLE = EpsPower(0.25), 30, 3
# A variable's typical size is this share of its bounds' width, so that a descent begins within the
# basin where it starts. Empirical: examples/benchmarks/landscapes.py.
_TYPICAL = 0.1
_DECADES = 100.0  # bounds of one sign with a larger ratio are searched in the logarithm too
_DESCENT_SHARE = 8  # of `maxfev`, the most that one descent may take
_LONG_JOB = 2**20  # problems, for deciding whether to compile, however many there really are


@dataclass(frozen=True, kw_only=True, eq=False)
class Landscape(Scalar):
    """As posed, its solves are the search's short descents. The last solve is an ordinary one."""

    follows_args = True

    seed: int
    has_start: bool
    is_scouting: bool  # its descents skip the proof of a minimum, which any but ours may need
    sides: tuple[Any, ...] = ()  # the arrays among the bounds

    @property
    def followers(self) -> dict[str, Any]:
        return {f"bounds[{i}]": side for i, side in enumerate(self.sides)}

    def posed(self, problem: Problem, xp: Backend) -> Posed:
        posed = super().posed(problem, xp)
        with np.errstate(all="ignore"):
            batch = self._in_its_box(posed)
        # Most of a box is far from any answer, and an overflow there is not worth a warning.
        quiet = {kind: "ignore" if act == "warn" else act for kind, act in np.geterr().items()}
        by_rows = batch.row_by_row and not problem.options.vectorized
        batch = replace(batch, user_errstate=quiet, row_by_row=by_rows)
        return replace(posed, batch=batch).with_options(_for_descents(problem.options, batch))

    def _in_its_box(self, posed: Posed) -> Batch:
        """Check the bounds, and take from them whatever start and scales were not given."""
        batch = posed.batch
        xp, index = batch.xp, batch.xp.arange(0, 1 if batch.has_common_start else batch.size)
        low, high = batch.limits(index)
        is_endless = xp.isinf(high - low)
        if posed.selected is not None and is_endless.shape[0] > 1:
            is_endless = xp.take(is_endless, posed.selected, axis=0)
        if not xp.none_marked(is_endless):
            first = int(xp.argmax(xp.integers(xp.any(is_endless, axis=0))))
            raise ValueError(
                f"minimize_global needs a finite box, but the bounds of variable {first} are not; "
                "give limits between which the lowest minimum must lie"
            )
        if not self.has_start:  # not the centre, which symmetry often makes singular
            shares = 2 * generic_pattern(xp, batch.n) - 1
            batch = replace(batch, start=batch.vectors(low + shares * (high - low)))
        if batch.x_scale is None:
            typical = xp.where(spans_decades(xp, low, high), xp.sqrt(low * high), high - low)
            typical = xp.where(typical > 0, _TYPICAL * typical, 1.0)
            batch = replace(batch, x_scale=batch.vectors(typical))
        return batch

    def run(self, posed: Posed) -> Run:
        if not self.is_scouting or as_list(self.constraints):
            return super().run(posed)
        function, method = posed.function(), replace(self.method, **_lean(self.method))

        def make(replaced: Replace) -> Run:
            scouted = Formulation(ScalarObjective(replaced(function)), for_scouting)
            return make_run(scouted, method, posed.options)

        return remakeable(make)


def spans_decades(xp: Backend, low: Array, high: Array) -> Array:
    ratio = xp.ratio(high, low)
    return (ratio >= _DECADES) | ((ratio > 0) & (ratio <= 1 / _DECADES))


def _lean(method: Any) -> dict[str, bool]:
    return {"keep_hess_inv": False} if hasattr(method, "keep_hess_inv") else {}


def _for_descents(options: Options, batch: Batch) -> Options:
    """Return the options of one descent. The caller's limits and observers are the search's."""
    return options.unlimited()._replace(
        starts=options.starts,
        xtol=_DESCENT_XTOL(batch.xp),
        maxiter=_STEPS + _STEPS_PER_VARIABLE * batch.n,
        maxfev=options.maxfev and math.ceil(options.maxfev / _DESCENT_SHARE),
        whole_size=_LONG_JOB,
    )
