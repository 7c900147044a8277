"""Integrals over a range, by panels that each problem chooses for itself.

The rules and the bisection are those of SciPy's `quad` (Piessens and others, "QUADPACK", 1983),
with a tighter tolerance. So a narrow line that SciPy's panels find is found here too.
The panels are constants in derivatives, which are therefore integrals by the same rule.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from ..functions.record import of
from .loops import for_each_entry, repeat

_TOLERANCE = 1e-10  # of Gauss's rule, so Kronrod's has nearly all digits
_MOST_PANELS = 300  # three times as many as SciPy tries by default
# A kink needs no narrower panel than this. A jump does, and its derivative would be missed.
_NARROWEST = 1e-7
# Near an end, panels may be this share of their distance from it. Its own panel is extrapolated
# only once it is this narrow, as the derivatives may converge later than the value.
_CLOSE = 2.0**-8
_NOISIEST = 1e-6  # the greatest relative error that is put down to the rounding of x
_NEAREST = 50  # the outermost point is 500 times nearer to an end than the panel, with less weight
_UNSEEN = 0.01  # of a panel: more than lies beyond its outermost points, where a jump could hide


@cache
def _rule(count: int) -> tuple[Any, ...]:
    """Return Kronrod's extension of Gauss's rule of `count` points, from 0 to 1, with both edges.

    After the points come four sets of weights: for the integral, for its excess over Gauss's, and
    for the value at each edge of the polynomial through the points.
    """
    gauss, gauss_weights = legendre.leggauss(count)
    # The new points are the roots of a polynomial that is orthogonal under the weight P(count).
    x, weights = legendre.leggauss(2 * count)
    basis = legendre.legvander(x, count + 1)
    products = basis[:, :-1].T * (weights * basis[:, count]) @ basis
    added = legendre.legroots([*np.linalg.solve(products[:, :-1], -products[:, -1]), 1])
    points = np.concatenate([gauss, added])
    to_series = np.linalg.inv(legendre.legvander(points, 2 * count))
    excess = to_series[0] - np.pad(gauss_weights / 2, (0, count + 1))
    at_edges = legendre.legvander([-1, 1], 2 * count) @ to_series
    return np.r_[(1 + points) / 2, 0, 1], to_series[0], excess, *at_edges


def integral(
    function: Callable[[Any], Any], low: Any, high: Any, count: int, may_be_infinite: bool
) -> Any:
    """Integrate a function of one number by a rule of 2 `count` + 1 points, or return NaN.

    If the whole range is too wide for one panel, each half is crossed from the middle to its end.
    Places are shares of the range from that end, so they keep their digits near it.
    """
    graph = low.graph
    points, kronrod, excess, *at_edges = map(graph.numbers, _rule(count))
    is_open = [abs(end).equals(math.inf) & may_be_infinite for end in (low, high)]
    is_finite = ~(is_open[0] | is_open[1])
    first, last = is_open[0].where(0.0, low), is_open[1].where(0.0, high)
    signs = [
        flag.where(of("sign", end), 0.0) for flag, end in zip(is_open, (low, high), strict=True)
    ]
    # The rounding of x near the lower end and near the upper, as a share of the range.
    length = (is_finite & last.differs(first)).where(abs(last - first), 1.0).held()
    grains = [float(np.finfo(graph.dtype).eps) * abs(end.held()) / length for end in (first, last)]

    def integrand(is_upper: Any, share: Any) -> Any:
        """Return the function times dx/du. An infinite end adds u / (1 - u), or its reciprocal."""
        u, rest = is_upper.where(1 - share, share), is_upper.where(share, 1 - share)
        x = is_upper.where(last - (last - first) * share, first + (last - first) * share)
        below = [is_open[0].where(signs[0] * part, 0.0) for part in (rest / u, 1 / (u * u))]
        above = [is_open[1].where(signs[1] * part, 0.0) for part in (u / rest, 1 / (rest * rest))]
        x = is_finite.where(x, first + last + below[0] + above[0])
        return function(x) * is_finite.where(last - first, above[1] - below[1])

    def panel(side: Any, far: Any, width: Any, size: Any, total: Any, *earlier: Any) -> list[Any]:
        """Try the panel from `far` - `width` to `far`, and add it or halve it."""
        is_upper, at_end = side > 0, width.equals(far)
        shares = far - width * points
        # An end of the range may be singular, so the middle of the panel is sampled instead.
        shares = ((shares > 0) & (shares < 1)).where(shares, far - 0.5 * width)
        (values,) = for_each_entry(lambda share: [integrand(is_upper, share)], shares)
        samples: Any = values.held()
        held, edges = samples[:-2], samples[-2:]
        area, bulk = (width * (terms * kronrod).sum() for terms in (values[:-2], abs(held)))
        error = abs((held * excess).sum())
        for edge, is_inside in (0, far < 1), (1, ~at_end):
            miss = abs((held * at_edges[edge]).sum() - edges[edge])
            error = error + (is_inside & (miss < math.inf)).where(_UNSEEN * miss, 0.0)
        size = graph.maximum(size, abs(total.held()) + bulk)
        rounding = is_upper.where(*grains[::-1]) / far
        good = width * error <= _TOLERANCE * size + graph.minimum(rounding * bulk, _NOISIEST * size)
        # As in QUADPACK, the whole range is halved if all its variation may be the hint of a line.
        is_whole, spread = far.equals(1.0), (abs(held - area.held()) * kronrod).sum()
        good = good & ~(is_whole & (200 * error > spread))

        estimate = total + area
        latest, doubt, gain = _extrapolated(estimate, *earlier)
        noise = graph.minimum(_NEAREST * gain * rounding * bulk, _NOISIEST * size)
        settled = at_end & ~good & (far <= _CLOSE) & (doubt <= _TOLERANCE * size + noise)

        is_narrow = (width < _NARROWEST) & (width < _CLOSE * far)
        lost = ~(bulk < math.inf) | (~(good | settled) & (is_narrow | (rounding > _CLOSE)))
        total = lost.where(math.nan, settled.where(latest[-1], good.where(estimate, total)))
        arrived = at_end & (good | settled)
        going = ~(lost | (arrived & (is_upper | is_whole)))
        far, width = (
            good.where(far - width, far),
            good.where(_widest(far - width, width), width / 2),
        )
        far, width = ((arrived | is_whole).where(0.5, part) for part in (far, width))
        kept = map(at_end.where, [*latest[:-1], latest[-1].held()], earlier)
        return [going, arrived.where(1.0, side), far, width, size, total, *kept]

    start = [graph.constant(value, "f") for value in (0, 1, 1, 0, 0, 0, 0, 0, 0)]
    going, _, _, _, _, area, *_ = repeat(panel, graph.constant(True, "b"), start, _MOST_PANELS)
    total = going.where(math.nan, area)
    # An empty range keeps its slope, unless the function is not finite there.
    return (low.equals(high) & ~(is_finite & total.equals(total))).where(0.0, total)


def _extrapolated(estimate: Any, *earlier: Any) -> tuple[list[Any], Any, Any]:
    """Return an estimate, its change and two limits; the last one's change; and its gain of noise.

    As the panel at an end like x^p is halved, the errors are sums of r^k, (r / 2)^k and so on.
    Aitken's rule removes the first term, and Richardson's the second.
    """
    change = estimate - earlier[0]
    is_falling = (change * earlier[1] > 0) & (abs(change) < abs(earlier[1]))
    ratio = is_falling.where(change, 0.0) / is_falling.where(earlier[1], 1.0)
    over = 1 / (1 - ratio)
    aitken = estimate + change * ratio * over
    limit = aitken + (aitken - earlier[2]) * ratio / (2 - ratio)
    doubt = is_falling.where(abs(limit - earlier[3]), math.inf)
    return [estimate, change, aitken, limit], doubt.held(), (over * over).held()


def _widest(far: Any, width: Any) -> Any:
    """Return the widest panel of the bisection that ends at `far`, a multiple of `width`."""
    for doublings in 16, 8, 4, 2, 1:  # which reach from `_NARROWEST` to the whole range
        wider = width * 2.0**doublings
        width = of("floor", far / wider).equals(far / wider).where(wider, width)
    return width
