"""The engine's module and a traced function's, linked, and bound to the arrays of one call."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from ..._arrays import Array
from ..._compile.routines.along_points import PIECE
from ..._compile.targets.target import Plan, Target
from ..._compile.tracing.pointwise import Pointwise
from ..._engine.state import Run
from .engine_launcher import EngineLauncher
from .function import TracedFunction
from .function_module import function_module
from .inputs import given, recipe_of
from .layouts import LONG_CURVE, Layout, LongCurves, ShortCurves
from .pieces import Pieces


class Launcher(EngineLauncher):
    def __init__(self, target: Target, run: Run, traces: Sequence[TracedFunction]) -> None:
        """Choose the layout, gather the function's arrays, and link the two modules."""
        super().__init__(target, run, traces[0].traced.dtype)
        recipe = recipe_of(run)
        for values in recipe.arrays:
            self._add(values, values.array, values)
        pointwise = self._pointwise(run, traces[0])
        self.points = (traces[0].length or 0) if pointwise is None else pointwise.points
        data = self._add_data(run, pointwise)
        self.is_pointwise = pointwise is not None
        layout = self._layout(run, pointwise)
        self.along_points = layout is LongCurves
        graphs = [trace.traced for trace in traces] if pointwise is None else [pointwise.traced]

        fit = recipe.fit
        passes = fit and (
            getattr(fit.loss, "rho", None),
            fit.keep_fun,
            fit.keep_jac,
            fit.curves and fit.curves.description()[pointwise is not None :],
        )
        function_key = (
            *self._key,
            layout,
            tuple(self.sources.values()),
            tuple(given(recipe.settings)),
            passes,
            *(graph.key for graph in graphs),
        )

        def build_function() -> Any:
            return function_module(
                layout(run.batch, self.dtype, target.lanes(self.dtype), self.sources, data),
                recipe,
                graphs,
                data,
            )

        self._link(run, (function_key, build_function))
        self.fixed |= {
            "points": self.points,
            "function settings": self._numbers(given(recipe.settings)),
        }
        self.fixed |= {("inputs", i): self._inputs(graph) for i, graph in enumerate(graphs)}
        fixed, each = self.compiled.function_notes["work"]
        self.work = (
            self.compiled.work
            + fixed * (self.width if self.along_points else 1)
            + each * self.points
        )
        if self.along_points and self.points > PIECE:
            self.callbacks = Pieces(
                self.compiled.kernel,
                self.compiled.function_notes["sweeps"],
                self.dtype,
                self.points,
            )
            self.fixed |= self.callbacks.entries()

    def _layout(self, run: Run, pointwise: Pointwise | None) -> type[Layout]:
        if pointwise is None:
            return Layout
        return LongCurves if recipe_of(run).fit and self.points >= LONG_CURVE else ShortCurves

    def _pointwise(self, run: Run, trace: TracedFunction) -> Pointwise | None:
        """Return the trace for one point, if there is one and its series need no copy as rows."""
        fit, data = recipe_of(run).fit, recipe_of(run).functions[0].data
        if trace.pointwise is None:
            return None
        if fit is None:
            return trace.pointwise if recipe_of(run).constraints is None else None
        arrays = {} if fit.curves is None else fit.curves.arrays
        series = [data[i] for i in trace.pointwise.series] + [
            arrays[name] for name in arrays.keys() - {"t"}
        ]
        usable = "whitening" not in arrays and all(
            len(v.array) == 1 or _has_even_rows(v.array) for v in series
        )
        return trace.pointwise if usable else None

    def _add_data(self, run: Run, pointwise: Pointwise | None) -> list[Any]:
        """Add the arrays that the first function reads, and return their keys."""
        recipe = recipe_of(run)
        data: list[Any] = list(recipe.functions[0].data)
        curves = recipe.fit and recipe.fit.curves
        weighed = [
            values for name, values in (curves.arrays if curves else {}).items() if name != "t"
        ]
        for i, values in enumerate(data):
            is_series = pointwise is not None and (i in pointwise.series or values in weighed)
            array = values.array.reshape(len(values.array), -1) if is_series else values.array
            self._add(values, array, values, is_series=is_series)
        for further in () if pointwise is None else pointwise.further:
            if isinstance(further, tuple):
                array, values = self.arrays[self.sources[data[further[0]]].number]
                array = array[:, further[1] : further[1] + self.points]
            else:
                array, values = further[None], None
            data.append(len(data))
            self._add(data[-1], array, values, is_series=True)
        return data

    def _inputs(self, traced: Any) -> Array:
        inputs = self.target.np.asarray(traced.inputs)
        for first, array in traced.resident:
            inputs[first : first + array.size] = array.ravel()
        return inputs

    def plan(self, wanted: Plan) -> Plan:
        """Return the target's plan, or one group at a time if threads share a curve's pieces."""
        per_problem = (array for array, _ in self.arrays if len(array) > 1)
        data = sum(array[0].size * array.itemsize + 8 for array in per_problem)
        state = self.compiled.words * self.dtype.itemsize
        plan = self.target.plan(wanted, self.compiled.kernel, self.work, state, data)
        if self.callbacks is None:
            return plan
        self.callbacks.threads = wanted.threads or self.target.default_threads()
        return plan._replace(tile=min(plan.tile, self.width), threads=1)


def _has_even_rows(array: Array) -> bool:
    """Say whether the entries of a row are equally far apart."""
    axes = [pair for pair in zip(array.shape[1:], array.strides[1:], strict=True) if pair[0] > 1]
    return all(outer == length * inner for (_, outer), (length, inner) in pairwise(axes))
