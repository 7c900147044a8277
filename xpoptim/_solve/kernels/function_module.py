"""The module that holds the user's functions, with all else that reads a problem's data."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._calls.derivatives import Differentiable
from ..._compile.scalars.graph import Node
from ..._compile.targets.lower import Lowered
from ..._compile.tensors.tensor import Tensor
from ..._compile.tracing.traced import Traced, instantiated, with_derivative
from ..._objectives.fitting.fit import Fit, Overall
from ..._objectives.objective import Recipe
from .inputs import given, read_settings
from .layouts import Layout, PassOutput

# Up to this many variables, J'J is summed in registers as the points are evaluated. Empirical:
# the sums grow as n^2 / 2, and soon outnumber the registers.
MOST_FUSED = 6


def function_module(
    layout: Layout, recipe: Recipe, traces: Sequence[Traced], data: Sequence[Any]
) -> tuple[Lowered, dict[str, Any]]:
    """Return the module, and notes for the launcher. `data` are the keys of the arrays it reads."""
    xp, rows, n = layout.xp, layout.rows, layout.rows.batch.n
    settings = read_settings(layout.memory, "function settings", given(recipe.settings))
    pairs = enumerate(zip(recipe.functions, traces, strict=True))
    functions = [_instantiated(layout, number, *pair, data) for number, pair in pairs]
    if recipe.fit is None:
        objective = recipe.rebuild(functions, settings)

        def evaluate(x: Array) -> PassOutput:
            return PassOutput(
                objective.evaluate(rows, x, None, xp.flags(1, True))[0]._replace(x=None)
            )

        layout.add("evaluate", xp.zeros((1, n)), evaluate)
    else:
        fit = recipe.fit.with_scale(settings.get("f_scale"))
        _add_passes(layout, layout.adapted(fit), functions[0])
    lowered = layout.lowered()
    sweeps = {name: tuple(sweep) for name, sweep in layout.sweeps.items()}
    return lowered, {
        "arguments": layout.memory.arguments,
        "work": layout.work("evaluate"),
        "sweeps": sweeps,
    }


def _add_passes(layout: Layout, fit: Fit, function: Differentiable) -> None:
    """Add the passes of a fit: those for its steps, and those for its report."""
    xp, rows, n = layout.xp, layout.rows, layout.rows.batch.n
    like = xp.zeros((1, n))

    def outputs(x: Array) -> tuple[Array, Array]:
        return function.evaluate(rows, x, None, lambda _: None, None)[:2]

    def joined(residuals: Array, jacobian: Array) -> Tensor:
        return layout.counted(xp.concat([jacobian, residuals[:, None, :]], axis=1))

    def evaluate(x: Array) -> PassOutput:
        """Give the cost, with the products of [J, r] or the columns to make them of."""
        residuals, jacobian = outputs(x)
        columns = joined(*fit.loss.modelled(rows, residuals, jacobian))
        cost = fit.loss.cost(rows, residuals)
        if n > MOST_FUSED:
            return PassOutput(cost, columns=columns)
        products = [
            columns[:, i, :] * columns[:, j, :]
            for i, j in zip(*np.triu_indices(n, 0, n + 1), strict=True)
        ]
        return PassOutput((cost, *map(layout.sum_of, products)))

    def factor(x: Array) -> PassOutput:
        return PassOutput(columns=joined(*fit.loss.modelled(rows, *outputs(x))), as_factor=True)

    def final_factor(inputs: tuple[Array, Array]) -> PassOutput:
        weighted = fit.final(rows, *outputs(inputs[0]), inputs[1])
        return PassOutput(columns=joined(*weighted), as_factor=True)

    def surveyed(name: str, inputs: tuple[Array, Array]) -> PassOutput:
        return PassOutput(fit.surveyed(rows, *outputs(inputs[0]), name, inputs[1]))

    def by_point(inputs: tuple[Array, Overall]) -> PassOutput:
        fields, costs = fit.by_point(rows, *outputs(inputs[0]), inputs[1])
        return PassOutput(costs, fields)

    layout.add("evaluate", like, evaluate)
    layout.add("factor", like, factor)
    if fit.error_model is not None:
        layout.add("final_factor", (like, xp.zeros((1, fit.error_model.given(n)))), final_factor)
    for name, survey in fit.surveys(n).items():
        layout.add(name, (like, xp.zeros((1, survey.given))), partial(surveyed, name))
    if fit.curves is not None:
        layout.add("totals", None, lambda _: PassOutput(fit.totals(rows)))
    constant = None if fit.curves is None else xp.zeros((1,))
    layout.add("by_point", (like, Overall(xp.flags(1, True), constant)), by_point)


def _instantiated(
    layout: Layout, number: int, function: Differentiable, traced: Traced, data: Sequence[Any]
) -> Differentiable:
    """Return the function with its calls replaced by its trace, on the module's own inputs."""
    memory, dtype = layout.memory, layout.graph.dtype
    outputs = with_derivative(traced, function.batch.n)
    readers = [partial(layout.rows.entry, key) for key in (data if number == 0 else function.data)]

    def inputs(place: Node | None) -> Node:
        pointer = memory.pointer(("inputs", number))
        if place is None:
            return pointer
        return memory.load(pointer, place * dtype.itemsize, dtype, "f", shared=True)

    def call(_: Any, x: Array) -> tuple[Array, ...]:
        tensors = tuple(instantiated(output, x, readers, inputs) for output in outputs)
        if number == 0:
            return tensors
        # Constraints are joined and compared entry by entry.
        return tuple(Tensor.build(x.graph, a.shape, a.element, may_loop=False) for a in tensors)

    return function.replaced(call)
