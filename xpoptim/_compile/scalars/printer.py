"""A graph as text. Graphs that compute the same in the same order print alike, in any process."""

import hashlib
from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from typing import Any

from .graph import Node, reachable
from .program import Stage


def printed(roots: Sequence[Node]) -> str:
    """Return a line for each node that the roots need, and a last one that names the roots.

    >>> from . import operations as ops
    >>> from .graph import Graph
    >>> x = Graph(float).node(ops.Variable(0), "f")
    >>> print(printed([x * 2 < x]))
    %0:f = variable[0]
    %1:f = constant[2.0]
    %2:f = mul %0 %1
    %3:b = lt %2 %0
    return %3
    """
    names = {node: f"%{place}" for place, node in enumerate(reachable(roots))}
    lines = []
    for node, name in names.items():
        op: Any = node.op
        head = op.name
        if is_dataclass(op):
            head += f"[{', '.join(_attribute(getattr(op, field.name)) for field in fields(op))}]"
        lines.append(
            " ".join([f"{name}:{node.kind} = {head}", *map(names.__getitem__, node.inputs)])
        )
    return "\n".join([*lines, " ".join(["return", *map(names.__getitem__, roots)])])


def _attribute(value: Any) -> str:
    if isinstance(value, Stage):
        value = printed(value.actions).encode()
    if isinstance(value, bytes):
        return hashlib.sha256(value).hexdigest()[:32]
    return str(getattr(value, "name", getattr(value, "__name__", value)))
