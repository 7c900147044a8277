"""The order that sorts a vector which depends on the problem."""

from typing import Any

import numpy as np

from ..functions.record import of
from ..scalars import operations as ops
from .loops import repeat

_SHORTEST = 65  # a kernel writes out its work on each entry of a shorter array that a loop carries


def sorting_order(keys: Any) -> Any:
    """Return the places that sort a vector stably. One that is sorted already is only checked.

    The passes are those of Batcher's bitonic network, in the form whose comparisons all ascend, so
    that places past the end can be left out.
    """
    graph, keys, count = keys.graph, keys.held(), keys.shape[0]
    if count < 2:
        return graph.places(np.arange(count))
    places = graph.converted(graph.places(np.arange(max(count, _SHORTEST))), "f")
    levels = (count - 1).bit_length()
    passes = [(2 << j, j == level) for level in range(levels) for j in range(level, -1, -1)]

    def exchange(order: Any, block: Any, is_mirrored: Any) -> list[Any]:
        offset = places - block * of("floor", places / block)
        across = (offset < block / 2).where(block / 2, -block / 2)
        partner = places + (is_mirrored > 0).where(block - 1 - 2 * offset, across)
        partner = ((partner < count) & (places < count)).where(partner, places)
        other = order.taken(graph.converted(partner, "i"))
        mine, theirs = (keys.taken(graph.converted(side, "i")) for side in (order, other))
        is_less = (theirs < mine) | (theirs.equals(mine) & (other < order))
        return [graph.constant(True, "b"), is_less.equals(partner > places).where(other, order)]

    is_unsorted = (keys[1:] < keys[:-1]).reduced(ops.OR)
    series = [graph.numbers(column) for column in np.array(passes, float).T]
    first = graph.minimum(places, count - 1)
    order = repeat(exchange, is_unsorted, [first], len(passes), series)[1]
    return graph.converted(order[:count], "i")
