"""Whether a graph proves that its exact derivatives are its function's slopes."""

from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum
from typing import Any

from ..scalars import operations as ops
from ..scalars.differentiate import passes_slopes
from . import operations as shaped
from .graph import ArrayNode, Body
from .timetable import function_name

_CORNERS = {ops.ABS, ops.MAX, ops.MIN}  # each hides a comparison, but is continuous
_Test = Callable[[ArrayNode], bool]


class _Dependence(IntEnum):
    """How a node depends on the variables. It has at least the dependence of each input."""

    NONE = 0
    SMOOTH = 1
    ROUGH = 2


def is_smooth(body: Body, *, but_for_corners: bool = False) -> bool:
    """Return whether its first parameter reaches the outputs through smooth operations alone.

    A comparison, a corner, a rounding, an index or a held value is none. What only the other
    parameters decide, such as a mask of the data, does no harm.
    """
    given = [_Dependence.SMOOTH, *[_Dependence.NONE] * (len(body.parameters) - 1)]
    return (
        max(_of_outputs(body, given, _may_jump if but_for_corners else _is_rough))
        < _Dependence.ROUGH
    )


def has_only_seams(x: ArrayNode, seamless: Mapping[ArrayNode, Sequence[ArrayNode]]) -> bool:
    """Return whether all that may jump with x lies in formulas that are known to have no jump."""
    moved = {x}
    for node in x.graph.nodes:
        if not moved.isdisjoint(node.inputs):
            moved.add(node)
            is_excused = node in seamless and moved.isdisjoint(seamless[node])
            if not is_excused and (isinstance(node.op, shaped.Scan) or _may_jump(node)):
                return False
    return True


def _is_rough(node: ArrayNode) -> bool:
    return node.op in _CORNERS or shaped.is_extreme(node.op) or _may_jump(node)


def _may_jump(node: ArrayNode) -> bool:
    return node.op == ops.COPYSIGN or function_name(node) == "fmod" or not passes_slopes(node)


def _of_outputs(body: Body, given: Sequence[_Dependence], is_rough: _Test) -> list[_Dependence]:
    """Return the dependence of each output, from that of each parameter."""
    known: dict[ArrayNode, Any] = dict(zip(body.parameters, given, strict=True))
    for node in body.nodes:
        inputs = [known[source] for source in node.inputs]
        if isinstance(node.op, shaped.Scan):
            known[node] = _of_results(node.op, inputs, is_rough)
        elif isinstance(node.op, shaped.Outcome):
            known[node] = inputs[0][node.op.place]
        elif node not in known:
            most = max(inputs, default=_Dependence.NONE)
            known[node] = _Dependence.ROUGH if most and is_rough(node) else most
    return [known[node] for node in body.outputs]


def _of_results(op: shaped.Scan, given: list[_Dependence], is_rough: _Test) -> list[_Dependence]:
    """Return the dependence of a scan's results, once a further pass adds to it no more."""
    while True:
        outputs, carried = _of_outputs(op.body, given, is_rough), given[: op.carried]
        if (grown := list(map(max, carried, outputs))) == carried:
            return carried + outputs[op.carried :]
        given = grown + given[op.carried :]
