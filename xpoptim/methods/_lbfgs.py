"""Limited-memory BFGS, the default for large problems."""

from dataclasses import dataclass
from typing import NamedTuple

from .._arrays import Array
from .._batch.rows import Rows
from .._objectives.objective import Point
from . import _pairs
from ._active_set import nearly_held
from ._base import Bounded, Heading, InPlace, Method, Step, check_count
from ._first_step import first_metric


class _Memory(NamedTuple):
    pairs: _pairs.Pairs  # in the scaled variables
    scale: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class LBFGS(Bounded, InPlace, Method):
    """Limited-memory BFGS, in O(mn) memory per problem. It takes bounds.

    Parameters
    ----------
    m
        The number of past steps that are kept.
    search
        A line search; by default `searches.Wolfe()`.

    Examples
    --------
    >>> import xpoptim as xo
    >>> problem = xo.problems.extros(1000)
    >>> bool(xo.minimize(problem.fun, problem.x0, jac=True, method=xo.methods.LBFGS(m=5)).success)
    True
    """

    m: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("m", self.m, 1)

    def _floats(self, n: int) -> int:
        return _pairs.floats(n, self.m)

    def _start(self, rows: Rows, point: Point) -> tuple[_Memory, Heading]:
        xp = rows.xp
        pairs = _pairs.empty(xp, rows.k, rows.batch.n, self.m)
        memory = _Memory(pairs, xp.sqrt(first_metric(rows, point)))
        return memory, _heading(rows, memory, point)

    def _advance(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Memory, Heading]:
        xp, (pairs, scale) = rows.xp, memory
        s, y = step.s / scale, step.y * scale
        if rows.region.box is not None:  # so that the pairs describe the free variables alone
            y = xp.where(s == 0, 0.0, y)
        sy = xp.dot(s, y)
        gamma = sy / xp.dot(y, y)
        use = step.is_convex(rows, sy) & (gamma > 0) & (gamma < xp.huge)
        pairs = _pairs.stored(xp, pairs, s, y, sy, use)
        memory = _Memory(pairs._replace(gamma=xp.where(use, gamma, pairs.gamma)), scale)
        return memory, _heading(rows, memory, step.new)


def _heading(rows: Rows, memory: _Memory, point: Point) -> Heading:
    xp, (pairs, scale) = rows.xp, memory
    downhill = -scale * point.gradient
    if rows.region.box is None:
        return Heading(scale * _pairs.times(xp, pairs, downhill), xp.full((rows.k,), 1.0))
    held, to_bound = nearly_held(rows, point.x, pairs.gamma[:, None] * scale * downhill)
    direction = scale * _pairs.times(xp, pairs, xp.where(held, 0.0, downhill))
    return Heading(xp.where(held, to_bound, direction), xp.full((rows.k,), 1.0))
