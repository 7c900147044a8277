"""Which arrays of a large problem are kept in memory, and in which order they get there."""

from collections import Counter
from typing import Any

from ..errors import UntraceableError
from ..scalars import operations as ops
from . import operations as shaped
from .graph import ArrayNode, Body
from .operations import View
from .sweeps import MOST_UNROLLED, Buffer, lane_axis

# What it costs to compute an entry again, in simple operations; and the most that is worth less
# than writing it to memory and reading it back, if it is used again and if not. Empirical.
_COSTS: dict[Any, int] = {ops.DIV: 5, ops.SQRT: 6, shaped.Take(): 3}
_FUNCTION_COST, _CHEAP, _DEEPEST = 20, 12, 100


def _is_long_fold(node: ArrayNode) -> bool:
    return isinstance(node.op, shaped.Fold) and node.inputs[0].size > MOST_UNROLLED * node.size


def _is_added_up(node: ArrayNode) -> bool:
    if isinstance(node.op, shaped.Fold):
        return node.kind == "f" and _is_long_fold(node)
    return isinstance(node.op, shaped.Embed | shaped.Scatter)


def is_for_library(node: ArrayNode) -> bool:
    kinds = shaped.Product, shaped.RunningSum, shaped.Scan, shaped.Outcome, shaped.Algebraic
    return isinstance(node.op, kinds) or (_is_long_fold(node) and not _is_added_up(node))


class Plan:
    """The buffers of a body, whose last parameters are `shared` by the problems."""

    def __init__(self, body: Body, shared: int, width: int) -> None:
        """Choose the buffers, and give each node a level that is above those of its inputs."""
        self.buffers: dict[ArrayNode, Buffer] = {}
        self.terms: dict[ArrayNode, list[ArrayNode]] = {}  # that are added up in one buffer
        self.partial_sums: dict[ArrayNode, Buffer] = {}  # with a last axis for the lanes
        self.levels: dict[ArrayNode, int] = {}
        self.count, self._width = 0, width
        self._uses = Counter(source for node in body.nodes for source in node.inputs)
        self._uses.update(body.outputs)
        for i, node in enumerate(body.parameters):
            self._keep(node, shared=i >= len(body.parameters) - shared)
        self._choose(body)
        for node in body.nodes:
            level = max((self.levels[source] for source in node.inputs), default=0)
            is_made = (
                node in self.buffers and node.inputs and not isinstance(node.op, shaped.Reshape)
            )
            self.levels[node] = level + (bool(is_made) + (node in self.partial_sums))

    def _buffer(self, *fields: Any) -> Buffer:
        self.count += 1
        return Buffer(self.count - 1, *fields)

    def _keep(self, node: ArrayNode, *, shared: bool = False) -> None:
        if node not in self.buffers:
            self.buffers[node] = self._buffer(node.shape, node.kind, shared)

    def _choose(self, body: Body) -> None:
        """Give a buffer to each node that needs one, or that costs too much to compute again."""
        costs: dict[ArrayNode, int] = {}
        for node in body.nodes:
            op = node.op
            if is_for_library(node):
                for source in (*node.inputs, node):
                    self._keep(source.inputs[0] if isinstance(source.op, View) else source)
            elif isinstance(op, shaped.Reshape | shaped.Overwrite):
                for source in node.inputs[:2]:
                    self._keep(source)
                self.buffers[node] = self.buffers[node.inputs[0]]._replace(shape=node.shape)
            elif _is_added_up(node) or (op is ops.ADD and all(map(self._can_share, node.inputs))):
                self._add_up(node)
            elif isinstance(op, shaped.Concat | shaped.Stack | shaped.Places):
                self._keep(node, shared=isinstance(op, shaped.Places))
            if shaped.is_extreme(op):
                self._keep(node.inputs[0])
            for source in node.inputs:
                is_repeated = source.size < node.size or self._uses[source] > 1
                if costs.get(source, 0) > (_CHEAP if is_repeated else _DEEPEST):
                    self._keep(source)
            if node not in self.buffers and node.inputs:
                cost = _FUNCTION_COST if isinstance(op, ops.Apply) else _COSTS.get(op, 1)
                costs[node] = cost + sum(
                    costs.get(a, 0) for a in set(node.inputs) if a not in self.buffers
                )
                costs[node] *= (
                    node.inputs[0].size // node.size if isinstance(op, shaped.Fold) else 1
                )
        for node in body.outputs:
            self._keep(node)
        for node in body.nodes:
            if isinstance(node.op, shaped.Overwrite) and self._uses[node.inputs[0]] > 1:
                raise UntraceableError("an array that is overwritten is read again")

    def _can_share(self, node: ArrayNode) -> bool:
        return node in self.terms and self._uses[node] == 1 and not isinstance(node.op, shaped.Fold)

    def _add_up(self, node: ArrayNode) -> None:
        """Give a sum its buffer, which a sum of two such sums takes over from both."""
        if node.op is not ops.ADD:
            self.terms[node] = [node]
            along = lane_axis(node.inputs[0].shape, self._width)
            if isinstance(node.op, shaped.Fold) and along in node.op.axes:
                self.partial_sums[node] = self._buffer((*node.shape, self._width), "f")
        elif all(source.shape == node.shape for source in node.inputs):
            self.terms[node] = [term for source in node.inputs for term in self.terms.pop(source)]
            for source in node.inputs:
                del self.buffers[source]
        else:
            return
        self._keep(node)
