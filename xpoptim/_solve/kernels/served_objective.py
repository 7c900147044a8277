"""A scalar objective in the engine's module, whose functions are called in Python.

Only the user's functions leave the kernel. Differences, constraints and the verdict are the
engine's own code, but for the rare parts that an objective does `aside`, on real arrays.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

from ..._arrays import Array
from ..._batch.region import Box
from ..._batch.rows import Rows
from ..._calls.derivatives import Differentiable, Steps
from ..._engine.state import Run, State
from ..._engine.status import Status
from ..._objectives.objective import Objective, Point
from .inputs import KernelRows, given, read_settings, recipe_of
from .records_in_frames import form_of


class Serving:
    """How an engine's module calls Python. `notes` has the forms of each entry's two records."""

    def __init__(self, *, is_followed: bool) -> None:
        self._is_followed = is_followed
        self.notes: dict[str, Any] = {}

    def call(self, xp: Any, entry: str, inputs: Any, like: Any) -> Any:
        """Run an entry for the problems that the present branch wants."""
        self.notes[entry] = form_of(inputs), form_of(like)
        return xp.linked_call(entry, (xp.wanted, inputs), like)

    def objective(self, run: Run, rows: KernelRows) -> Objective:
        """Return the run's objective, with each function replaced by calls of an entry."""
        recipe = recipe_of(run)
        settings = read_settings(rows.memory, "function settings", given(recipe.settings))
        functions = [self._function(i, f, rows) for i, f in enumerate(recipe.functions)]
        return _Objective(recipe.rebuild(functions, settings), self)

    def _function(self, number: int, function: Differentiable, rows: Rows) -> Differentiable:
        xp, n = rows.xp, rows.batch.n
        length = (function.count(),) if function.vector else ()
        value, derivative = xp.zeros((1, *length)), xp.zeros((1, *length, n))
        likes = [(value,), (derivative,)] if len(function.callables) > 1 else [(value,)]
        if len(likes) == 1 and not function.differenced:
            likes = [(value, derivative)]

        def call(part: int, _: Rows, x: Array) -> Any:
            return self.call(xp, f"call {number} {part}", x, likes[part])

        def along_axes(x: Array, moved: Array) -> Array:
            return self.call(xp, f"along {number} 0", (x, moved), xp.zeros((1, n, *length)))

        parts: Any = {field.name: getattr(function, field.name) for field in fields(function)}
        parts["callables"] = tuple(partial(call, part) for part in range(len(likes)))
        return _Function(**parts | {"batch": rows.batch}, along_axes=along_axes)

    def after_round(self, rows: Rows, state: State, taken: Array) -> State:
        """Show any callback the problems that took a step, and end those that it stops."""
        if not self._is_followed:
            return state
        xp, point, no = rows.xp, state.point, rows.xp.flags(1, False)
        shown = Point(point.x, point.value, point.gradient, point.factor), state.nit
        stops = xp.if_any(taken, lambda: self.call(xp, "step", shown, no), no)
        status = xp.where(stops, Status.STOPPED.value, state.reviewed.status)
        return state._replace(
            running=state.running & ~stops, reviewed=state.reviewed._replace(status=status)
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class _Function(Differentiable):
    """A function whose samples along all the variables are one call."""

    along_axes: Callable[[Array, Array], Array]

    @property
    def sampled(self) -> Any:
        return self

    def _schemes_in_use(self, rows: Rows, steps: Steps) -> tuple[bool, bool]:
        return self.scheme != "3-point", True


class _Objective(Objective):
    """It is traced once, as a routine, and evaluates only the problems that are wanted."""

    def __init__(self, inner: Any, serving: Serving) -> None:
        super().__init__(inner.batch)
        self._inner, self._serving, self.scheme = inner, serving, inner.scheme
        for name in ("first_context", "cost", "values", "difference_steps", "report"):
            setattr(self, name, getattr(inner, name))
        self.function = inner.function

    def evaluate(
        self,
        rows: Rows,
        x: Array,
        context: Any,
        active: Array,
        ceiling: Array | None = None,
        box: Box = None,
    ) -> tuple[Point, Array]:
        xp: Any = rows.xp
        if active.element((0,)).literal is False:  # only values, for the branch that is traced
            return self._inner.evaluate(rows, x, context, active)

        def evaluated(x: Array, context: Any, wanted: Array, limit: Array) -> tuple[Point, Array]:
            xp.wanted = wanted
            point, cost = self._inner.evaluate(rows, x, context, wanted, limit)
            return point._replace(x=None), xp.counters(1) + cost

        limit = xp.full((1,), xp.huge) if ceiling is None else ceiling
        point, cost = xp.subroutine("evaluate", evaluated, x, context, active & xp.wanted, limit)
        return point._replace(x=x), cost if self.differenced else 1

    def aside(self, work: Any, rows: Rows, mask: Array, inputs: Any, otherwise: Any) -> Any:
        entry, sent = f"aside {work.__module__} {work.__name__}", (rows.scales.smallest, inputs)
        call = partial(self._serving.call, rows.xp, entry, sent, otherwise)
        return rows.xp.if_any(mask, call, otherwise)
