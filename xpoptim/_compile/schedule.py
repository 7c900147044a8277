"""Where each node is computed: outside every loop that it can be, and inside a branch if it may."""

from collections import defaultdict
from collections.abc import Container, Sequence

from .graph import LOOPS, Node

# These are computed where they are first used, so that they do not crowd the registers.
_ON_DEMAND = {"constant", "read", "load", "result"}


class Schedule:
    """The order of the nodes that some roots need."""

    def __init__(self, roots: Sequence[Node]) -> None:
        self.used: dict[Node, list[int]] = defaultdict(list)  # the results of each branch
        seen, stack = set(roots), list(roots)
        while stack:
            node = stack.pop()
            sources = node.inputs[:1] if node.op == "when" else node.inputs
            if node.op == "result" and (branch := node.inputs[0]).op == "when":
                self.used[branch].append(node.value)
                sources = (branch, *sides(branch, node.value))
            for source in sources:
                if source not in seen:
                    seen.add(source)
                    stack.append(source)

    def _inputs(self, node: Node) -> tuple[Sequence[Node], Sequence[Node]]:
        """The inputs that a node always needs, and those that only its branch does."""
        if node.op != "when":
            return node.inputs, ()
        chosen, others = zip(*(sides(node, place) for place in self.used[node]), strict=True)
        return (node.inputs[0], *others), chosen

    def steps(self, roots: Sequence[Node], bound: int, known: Container[Node]) -> list[list[Node]]:
        """What to compute in a scope where the loops `bound` are open: nodes, and fused loops."""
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
                if node.op in LOOPS:
                    level = float("inf") if node.value == "last" else level + 1
                    steps[level, 0, node.inputs[0].number].append(node)
                elif node.op in ("write", "store"):  # as soon as its value is known
                    steps[
                        level, 2 * max(s.number for s in node.inputs[:3]) + 2, node.number
                    ].append(node)
                elif node.op not in _ON_DEMAND:
                    steps[level, 2 * node.number + 1, 0].append(node)
            levels[node] = level
        return [steps[key] for key in sorted(steps)]


def sides(branch: Node, place: int) -> tuple[Node, Node]:
    """One result of a branch if it is taken, and if it is not."""
    return branch.inputs[1 + place], branch.inputs[1 + place + len(branch.inputs) // 2]
