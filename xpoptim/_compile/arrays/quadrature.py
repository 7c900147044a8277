"""Integrals over a range, by panels that each problem chooses for itself."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..functions.record import of
from .loops import for_each_entry, repeat

_FINE, _COARSE = (np.polynomial.legendre.leggauss(count) for count in (12, 8))
_POINTS = (1 + np.concatenate([_FINE[0], _COARSE[0]])) / 2
_WEIGHTS = np.concatenate([_FINE[1], 0 * _COARSE[1]]) / 2
_DIFFERENCE = np.concatenate([_FINE[1], -_COARSE[1]]) / 2
_TOLERANCE = 1e-10  # of the coarse rule, so the fine one has nearly all digits
_MOST_PANELS = 300  # empirical: it bounds the work spent on an integrand that cannot be resolved
# A kink needs no narrower panel than this. A jump does, and its derivative would be missed.
_NARROWEST = 1e-7


def integral(function: Callable[[Any], Any], low: Any, high: Any) -> Any:
    """Integrate a function of one number. The result is NaN if the panels cannot resolve it.

    The variable is changed to one in which roots and logarithms at the ends are milder. The panels
    are constants in that variable, so the derivatives are integrals by the same rule.
    """
    graph = low.graph

    def stretched(u: Any) -> list[Any]:
        near = (u < 0.5).where(u, 1 - u)
        offset = (high - low) * (near * near * (3 - 2 * near))
        return [function((u < 0.5).where(low + offset, high - offset)) * (6 * u * (1 - u))]

    def panel(start: Any, width: Any, size: Any, total: Any) -> list[Any]:
        """Try one panel, add it if it is accurate, and choose the next one's width."""
        width = graph.minimum(width, 1 - start)
        (values,) = for_each_entry(stretched, start + width * graph.numbers(_POINTS))
        area, error, bulk = (
            width * (terms * graph.numbers(weights)).sum()
            for terms, weights in (
                (values, _WEIGHTS),
                (values.held(), _DIFFERENCE),
                (abs(values.held()), _WEIGHTS),
            )
        )
        size = graph.maximum(size, abs(total.held()) + bulk)
        good = abs(error) <= _TOLERANCE * size
        factor = 0.8 * of("exp", of("log", _TOLERANCE * size / abs(error)) / 12)
        following = width * graph.minimum(
            graph.maximum(error.equals(0.0).where(4.0, factor), 0.2), 4.0
        )
        done = good & (width >= 1 - start)
        at_end = start.equals(0.0) | (start + 10 * _NARROWEST > 1)
        lost = ~done & ~(following > at_end.where(0.0, _NARROWEST))
        total = lost.where(math.nan, good.where(total + area, total))
        return [~(done | lost), good.where(start + width, start), following, size, total]

    first = [graph.constant(value, "f") for value in (0.0, 0.5, 0.0, 0.0)]
    going, *_, total = repeat(panel, graph.constant(True, "b"), first, _MOST_PANELS)
    return low.equals(high).where(0.0, going.where(math.nan, total * (high - low)))
