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

# The weight that the evidence on the first matrix keeps at each step, so that it spans about ten
# steps, as the default memory does. Empirical: examples/benchmarks/cutest.py.
_FORGETTING = 0.9


class _Memory(NamedTuple):
    pairs: _pairs.Pairs
    guess: Array  # of the inverse Hessian's diagonal, from the start
    doubt: Array  # positive if a multiple of the identity has fitted the recent steps better


@dataclass(frozen=True, kw_only=True, eq=False)
class LBFGS(Bounded, InPlace, Method):
    """Limited-memory BFGS, in O(mn) memory per problem. It takes bounds.

    The updates start from a diagonal matrix. It follows `x_scale`, if that is given. Otherwise it
    follows the sizes of the start, or is a multiple of the identity, whichever has better fitted
    the recent steps.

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
        memory = _Memory(pairs, first_metric(rows, point), xp.zeros((rows.k,)))
        return memory, _heading(rows, pairs, memory.guess, point)

    def _advance(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Memory, Heading]:
        xp, (pairs, guess, doubt), s, y = rows.xp, memory, step.s, step.y
        if rows.region.box is not None:  # so that the pairs describe the free variables alone
            y = xp.where(s == 0, 0.0, y)
        sy, diagonal, ydy = xp.dot(s, y), guess, xp.dot(y, guess * y)
        convex = step.is_convex(rows, sy)
        if rows.batch.x_scale is None:
            # (y'D y)(s'D^-1 s) / (s'y)^2 is 1 if a multiple of D takes y to s, and else larger.
            level = xp.max(guess, axis=-1, keepdims=True)
            yy = xp.dot(y, level * y)
            misfit = (ydy / yy) * (xp.dot(s, s / guess) / xp.dot(s, s / level))
            vote = xp.ratio(misfit - 1, misfit + 1)
            doubt = xp.where(convex, _FORGETTING * doubt + vote, doubt)
            diagonal = xp.where(doubt[:, None] > 0, level, guess)
            ydy = xp.where(doubt > 0, yy, ydy)
        gamma = sy / ydy
        use = convex & (gamma > 0) & (gamma < xp.huge)
        pairs = _pairs.stored(xp, pairs, s, y, sy, use)
        pairs = pairs._replace(gamma=xp.where(use, gamma, pairs.gamma))
        return _Memory(pairs, guess, doubt), _heading(rows, pairs, diagonal, step.new)


def _heading(rows: Rows, pairs: _pairs.Pairs, diagonal: Array, point: Point) -> Heading:
    """Return the quasi-Newton heading, where the first matrix is gamma times `diagonal`."""
    xp, downhill, first = rows.xp, -point.gradient, pairs.gamma[:, None] * diagonal
    if rows.region.box is None:
        return Heading(_pairs.times(xp, pairs, downhill, first), xp.full((rows.k,), 1.0))
    held, to_bound = nearly_held(rows, point.x, first * downhill)
    direction = _pairs.times(xp, pairs, xp.where(held, 0.0, downhill), first)
    return Heading(xp.where(held, to_bound, direction), xp.full((rows.k,), 1.0))
