"""Where each node is computed: outside every loop that it can be, and inside a branch if it may."""

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from itertools import groupby, islice

from . import operations as ops
from .graph import Node, sides

_WINDOW = 128  # operations that are interleaved: about four exponentials


def _is_on_demand(op: ops.Operation) -> bool:
    """Return whether it is computed where first used, so as not to crowd the registers."""
    return op is ops.READ or isinstance(op, ops.Constant | ops.Load | ops.Result)


class Schedule:
    """The order of the nodes that some roots need."""

    def __init__(self, roots: Sequence[Node]) -> None:
        """Find the results of each branch, and the values of each repeat, that are needed."""
        self.used: dict[Node, list[int]] = defaultdict(list)  # the results of each branch
        self._carried: dict[int, set[int]] = defaultdict(set)  # that each repeat has to carry
        repeats: dict[int, list[Node]] = defaultdict(list)
        seen, stack = set(roots), list(roots)
        while stack:
            node = stack.pop()
            op, sources = node.op, node.inputs
            if op is ops.WHEN:
                sources = sources[:1]
            elif isinstance(op, ops.Repeat):
                repeats[op.loop].append(node)
                sources = (*sources[:2], *(a for i in self.carried(node) for a in sides(node, i)))
            elif isinstance(op, ops.Result) and (branch := sources[0]).op is ops.WHEN:
                self.used[branch].append(op.place)
                sources = (branch, *sides(branch, op.place))
            elif isinstance(op, ops.Result) or (isinstance(op, ops.Carried) and op.place):
                loop = (sources[0].op if sources else op).loop  # type: ignore[attr-defined]
                place = op.place - (not sources)
                self._carried[loop].add(place)
                sources = (*sources, *(a for repeat in repeats[loop] for a in sides(repeat, place)))
            for source in sources:
                if source not in seen:
                    seen.add(source)
                    stack.append(source)

    def carried(self, repeat: Node) -> list[int]:
        """Return the places of the carried values that something needs."""
        return sorted(self._carried[repeat.op.loop])  # type: ignore[attr-defined]

    def _inputs(self, node: Node) -> tuple[Sequence[Node], Sequence[Node]]:
        """Return the inputs that a node always needs, and those that only its branch does."""
        if isinstance(node.op, ops.Repeat):
            return (*node.inputs[:2], *(a for i in self.carried(node) for a in sides(node, i))), ()
        if node.op is not ops.WHEN:
            return node.inputs, ()
        chosen, others = zip(*(sides(node, place) for place in self.used[node]), strict=True)
        return (node.inputs[0], *others), chosen

    def steps(self, roots: Sequence[Node], bound: int, known: Container[Node]) -> list[list[Node]]:
        """Return the nodes and fused loops to compute where the loops `bound` are open."""
        inputs, stack = {}, [root for root in roots if root not in known]
        while stack:
            if (node := stack.pop()) not in inputs:
                always, sometimes = inputs[node] = self._inputs(node)
                stack += [source for source in (*always, *sometimes) if source not in known]
        nodes = sorted(inputs, key=lambda node: node.number)

        # A node belongs to a branch if nothing else needs it, and otherwise to this scope, `None`.
        owners: dict[Node, Node | None] = dict.fromkeys(roots)
        for node in reversed(nodes):
            owner = owners[node]
            inner = node if owner is None and not node.free & ~bound else owner
            for sources, wanted in zip(inputs[node], (owner, inner), strict=True):
                for source in sources:
                    if owners.setdefault(source, wanted) is not wanted:
                        owners[source] = None

        # Loops of one level do not depend on each other, so those with one index are fused.
        levels: dict[Node, float] = {}
        steps: dict[tuple[float, int, int], list[Node]] = defaultdict(list)
        for node in nodes:
            always, sometimes = inputs[node]
            level = max([levels.get(source, 0) for source in (*always, *sometimes)], default=0)
            if owners[node] is None and not node.free & ~bound:
                if isinstance(node.op, ops.Loop):
                    level = float("inf") if node.op == ops.Each(last=True) else level + 1
                    steps[level, 0, node.inputs[0].number].append(node)
                elif node.op is ops.WRITE or isinstance(node.op, ops.Store | ops.Update):
                    ready = max(source.number for source in node.inputs[:3])
                    steps[level, 2 * ready + 2, node.number].append(node)
                elif not _is_on_demand(node.op):
                    steps[level, 2 * node.number + 1, 0].append(node)
            levels[node] = level
        return [steps[key] for key in sorted(steps)]


def interleaved(steps: Iterable[list[Node]]) -> Iterator[list[Node]]:
    """Reorder runs of arithmetic, taking a link from each of the neighbouring chains in turn.

    A processor looks only some tens of operations ahead, which is one exponential. It would wait
    on each link of that before it saw the next.
    """
    for is_arithmetic, run in groupby(steps, _may_move):
        while window := list(islice(run, _WINDOW)):
            depths: dict[Node, int] = {}
            for node, *_ in window if is_arithmetic else ():
                depths[node] = 1 + max([depths.get(source, 0) for source in node.inputs], default=0)
            yield from sorted(window, key=lambda step: depths.get(step[0], 0))


def _may_move(step: list[Node]) -> bool:
    return type(step[0].op) in (ops.Arithmetic, ops.Constant)
