"""Fusing a branch-free function of one large problem's records into a few sweeps over memory.

For thousands of variables a round is some 150 NumPy calls, most of them on single numbers. Run once
on a graph of arrays, the same code becomes one call. Its sums are in another order than NumPy's.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

from ..._arrays import Backend, leaves, map_arrays, rebuilt
from ..arrays.graph import ArrayGraph, Body
from ..arrays.standalone import Standalone
from ..cache.memory import cached
from ..errors import UntraceableError
from ..tensors.backend import kind_of
from .graph_backend import GraphArray, GraphBackend


def _traced(function: Callable[..., Any], inputs: Any, dtype: Any) -> tuple[Body, Any]:
    """Return the function as a body, and the form of its result."""
    graph = ArrayGraph(dtype)
    parameters = [graph.parameter(array.shape, kind_of(array.dtype)) for array in leaves(inputs)]
    returned = function(GraphBackend(graph), *rebuilt(inputs, map(GraphArray, parameters)))
    return Body(parameters, [array.node for array in leaves(returned)]), map_arrays(
        lambda _: 0, returned
    )


def fused(xp: Backend, function: Callable[..., Any], key: Hashable) -> Callable[..., Any]:
    """Return `function(xp, *records)` as a compiled function of records that have one row.

    Functions with equal keys must compute the same thing. The records keep their form.
    """
    made: list[Callable[..., Any]] = []

    def make(inputs: Any) -> Callable[..., Any]:
        """Compile the function for inputs of this form, or else return it as it is."""
        form = map_arrays(lambda array: (array.shape, array.dtype), inputs)
        try:
            body, like = cached(
                ("wide", key, xp.dtype, form), lambda: _traced(function, inputs, xp.dtype)
            )
            program = Standalone(body, 0, xp.dtype, has_rows=False)
        except UntraceableError:
            return partial(function, xp)
        return lambda *records: rebuilt(like, program(1, *leaves(records)))

    def run(*inputs: Any) -> Any:
        if not made:
            made.append(make(inputs))
        return made[0](*inputs)

    return run
