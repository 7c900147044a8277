"""Checking that a graph is well formed. The tests do so for every graph that they build."""

import re
from collections.abc import Sequence
from functools import cache

from . import operations as ops
from .graph import Node, reachable, sides


class MalformedGraphError(AssertionError):
    """A fault of the compiler's, and never of the user's function."""


def verify(roots: Sequence[Node], bound: int = 0) -> None:
    """Raise if the graph is malformed. Only the loops in `bound` may be open at the roots."""
    for root in roots:
        if root.free & ~bound:
            raise MalformedGraphError(f"{root!r} is used outside a loop that it depends on")
    stages = set()
    for node in reachable(roots):
        if (fault := _fault_of(node)) is not None:
            raise MalformedGraphError(f"{node!r} {fault}")
        if isinstance(node.op, ops.Call) and not isinstance(node.op.stage, str):
            stages.add(node.op.stage)
    for stage in stages:
        verify(stage.actions)


@cache
def _fits(signature: str, kinds: str) -> bool:
    return re.fullmatch(signature.replace("*", "[fibnpv]*").replace(" ", "|"), kinds) is not None


def _fault_of(node: Node) -> str | None:
    """Return what is wrong with a node, or `None`."""
    op, inputs = node.op, node.inputs
    kinds = "".join([source.kind for source in inputs]) + ">" + node.kind
    if not _fits(op.signature, kinds):
        return f"is {kinds}, but its signature is {op.signature}"
    if any(source.graph is not node.graph or source.number >= node.number for source in inputs):
        return "has an input that is not an earlier node of its graph"
    if isinstance(op, ops.Loop) and not isinstance(inputs[0].op, ops.Counter):
        return "does not loop over a counter"
    if isinstance(op, ops.Table) and bool(op.capacity) != bool(inputs[0].inputs):
        return "needs a capacity if, and only if, its passes come at run time"
    if isinstance(op, ops.Result):
        owner = inputs[0]
        if owner.op is not ops.WHEN and not isinstance(owner.op, ops.Repeat):
            return "is not a result of a branch or a repeat"
        if any(side.kind != node.kind for side in sides(owner, op.place)):
            return "has another kind than the values that it stands for"
    if op is ops.READ and (place := inputs[1].literal) is not None:
        words = _words_in(inputs[0])
        if place < 0 or (words is not None and place >= words):
            return f"reads word {place} of a table of {words}"
    return None


def _words_in(table: Node) -> int | None:
    if isinstance(table.op, ops.Scratch | ops.Call):
        return table.op.words
    if isinstance(table.op, ops.Table):
        return (table.op.capacity or table.inputs[0].length) * (len(table.inputs) - 1)
    return len(table.inputs) if table.op is ops.LIST else None
