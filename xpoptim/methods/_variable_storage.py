"""Methods between conjugate gradients and BFGS, which store up to m updates in O(mn) memory.

LeNir, "Variable storage conjugate gradient methods", chapter 3.
"""

from dataclasses import dataclass, field
from typing import ClassVar, Literal, NamedTuple

from .._arrays import Array
from .._batch.rows import Rows
from .._objectives.objective import Point
from ..searches import Cubic, Search
from ..searches._base import Demands, Trial
from . import _pairs
from ._base import Heading, InPlace, Method, Step, check_choice, check_count
from ._conjugate import after_bfgs_update, conjugated, is_descent


class _Memory(NamedTuple):
    pairs: _pairs.Pairs
    steps: Array  # since the last restart


@dataclass(frozen=True, kw_only=True, eq=False)
class _VariableStorage(InPlace, Method):
    m: int = 8
    scaled: bool = True
    period: int | None = None

    _default_search: ClassVar[Search] = Cubic()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("m", self.m, 1)
        if self.period is not None:
            check_count("period", self.period, 1)

    def _floats(self, n: int) -> int:
        return _pairs.floats(n, self.m)

    def _start(self, rows: Rows, point: Point) -> tuple[_Memory, Heading]:
        xp = rows.xp
        memory = _Memory(_pairs.empty(xp, rows.k, rows.batch.n, self.m), xp.counters(rows.k))
        # The thesis's first trial has length 1, here in the units of `x_scale` if given.
        unit = 1.0 if rows.batch.x_scale is None else xp.min(rows.scales.typical, axis=-1)
        direction = -xp.ratio(point.gradient, xp.largest(point.gradient)[:, None])
        length = unit / xp.norm(direction)
        return memory, Heading(direction, length, Demands(forced=xp.flags(rows.k, True)))

    def _is_due(self, rows: Rows, memory: _Memory) -> Array:
        return memory.steps + 1 >= (self.period or rows.batch.n)

    def _stored(
        self, rows: Rows, pairs: _pairs.Pairs, step: Step, clear: Array, store: Array
    ) -> _pairs.Pairs:
        """Empty the store where `clear`, and then add the step's update where `store`."""
        xp, sy = rows.xp, rows.xp.dot(step.s, step.y)
        store = store & step.taken & step.is_convex(rows, sy)
        pairs = _pairs.cleared(xp, pairs, clear & step.taken)
        if self.scaled:
            size = xp.largest(step.y)  # y'y itself may overflow
            unit = step.y / size[:, None]
            gamma = sy / size / xp.dot(unit, step.y)
            pairs = pairs._replace(gamma=xp.where(store & (pairs.count == 0), gamma, pairs.gamma))
        return _pairs.stored(xp, pairs, step.s, step.y, sy, store)

    def _counted(self, rows: Rows, memory: _Memory, step: Step, restart: Array) -> Array:
        steps = (memory.steps + 1) * rows.xp.integers(~restart)
        return rows.xp.choose(step.taken, steps, memory.steps)


@dataclass(frozen=True, kw_only=True, eq=False)
class VSQN(_VariableStorage):
    """LeNir's variable storage quasi-Newton method (3.29).

    It takes BFGS steps until m updates are stored, and then conjugate gradient steps that those
    precondition, until a restart empties the store.

    Parameters
    ----------
    m
        The number of updates that are stored.
    scaled
        Start each cycle from s'y / y'y times the identity. Without it, as (3.29) is printed,
        the method needs two to four times the evaluations.
    period
        A full store is emptied after this many steps at most; by default n.
    restart
        It is also emptied when successive gradients are far from orthogonal: plainly ("powell",
        2.20) or in the stored metric ("buckley", 3.25).
    forced
        The steps on which the search must take a second point: the conjugate gradient ones
        ("cg"), "always", or "never".
    search
        By default `searches.Cubic()`.

    Examples
    --------
    >>> import xpoptim as xo
    >>> problem = xo.problems.charos(25)
    >>> result = xo.minimize(problem.fun, problem.x0, jac=True, method=xo.methods.VSQN(m=4))
    >>> bool(result.success)
    True
    """

    restart: Literal["powell", "buckley"] = "powell"
    forced: Literal["cg", "always", "never"] = "cg"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("restart", self.restart, ("powell", "buckley"))
        check_choice("forced", self.forced, ("cg", "always", "never"))

    def _start(self, rows: Rows, point: Point) -> tuple[_Memory, Heading]:
        memory, heading = super()._start(rows, point)
        return memory, heading._replace(demands=Demands()) if self.forced == "never" else heading

    def _advance(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Memory, Heading]:
        xp, pairs, gradient, s, y = rows.xp, memory.pairs, step.new.gradient, step.s, step.y
        full = pairs.count >= self.m
        tested = gradient if self.restart == "powell" else _pairs.times(xp, pairs, gradient)
        b = xp.dot(s, y)
        # Testing while the store fills would restart so often that a larger m gained nothing.
        due = self._is_due(rows, memory) | step.loses_orthogonality(rows, tested)
        restart = (pairs.count == 0) | (full & (due | ~step.is_convex(rows, b)))
        conjugate = full & ~restart
        pairs = self._stored(rows, pairs, step, restart, ~conjugate)

        direction, length = -_pairs.times(xp, pairs, gradient), xp.full((rows.k,), 1.0)
        if not xp.surely_none(conjugate):  # the update is applied but not stored
            updated = after_bfgs_update(rows, step, direction, _pairs.times(xp, pairs, y))
            turned = updated, step.matching_length(rows, updated)
            direction, length = xp.choose(conjugate, turned, (direction, length))
        forced = {"cg": conjugate, "always": xp.flags(rows.k, True), "never": None}[self.forced]
        memory = _Memory(pairs, self._counted(rows, memory, step, restart))
        return memory, Heading(direction, length, Demands(forced=forced))


@dataclass(frozen=True, kw_only=True, eq=False)
class MQN(VSQN):
    """Shanno's memoryless quasi-Newton method (3.9): `VSQN` with m = 1, always forced.

    >>> import xpoptim as xo
    >>> problem = xo.problems.oren(50)
    >>> bool(xo.minimize(problem.fun, problem.x0, jac=True, method=xo.methods.MQN()).fun < 1e-20)
    True
    """

    m: int = field(default=1, init=False)
    forced: Literal["cg", "always", "never"] = "always"


@dataclass(frozen=True, kw_only=True, eq=False)
class CGQN(_VariableStorage):
    """Buckley's method (3.17): conjugate gradients whose preconditioner learns at each restart.

    Parameters
    ----------
    m
        The number of updates that are stored before all are discarded.
    scaled
        Start the preconditioner from s'y / y'y times the identity, which is CGQNG.
    period
        The most steps between restarts; by default n. Buckley's test (3.25) also causes one.
    search
        By default `searches.Cubic()`.

    Examples
    --------
    >>> import xpoptim as xo
    >>> problem, method = xo.problems.nondia(20), xo.methods.CGQN(m=4, scaled=True)
    >>> bool(xo.minimize(problem.fun, problem.x0, jac=True, method=method).success)
    True
    """

    m: int = 4
    scaled: bool = False

    def _weighed(self, rows: Rows, memory: _Memory, trial: Trial, along: Array) -> Trial:
        """Veto a trial where the next direction would not be well downhill, (2.28)."""
        xp, (old, new) = rows.xp, trial.ends
        y, scaled = new.gradient - old.gradient, _pairs.times(xp, memory.pairs, new.gradient)
        beta = xp.dot(y, scaled) / xp.dot(y, along)
        vetoed = beta * xp.dot(along, new.gradient) > 0.2 * xp.dot(new.gradient, scaled)
        return trial._replace(vetoed=vetoed)

    def _advance(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Memory, Heading]:
        xp, pairs, gradient = rows.xp, memory.pairs, step.new.gradient
        scaled = _pairs.times(xp, pairs, gradient)
        direction = conjugated(rows, step, -scaled)
        restart = self._is_due(rows, memory) | step.loses_orthogonality(rows, scaled)
        restart = restart | ~is_descent(rows, gradient, direction, xp.dot(gradient, scaled))
        if not xp.surely_none(restart):
            pairs = self._stored(rows, pairs, step, restart & (pairs.count >= self.m), restart)
            direction = xp.choose(restart, -_pairs.times(xp, pairs, gradient), direction)
        length = step.matching_length(rows, direction)
        if self.scaled:
            length = xp.where(restart, 1.0, length)
        memory = _Memory(pairs, self._counted(rows, memory, step, restart))
        return memory, Heading(direction, length, Demands(forced=xp.flags(rows.k, True)))
