"""The roots of equations inside a traced function, with their implicit derivatives.

Each search takes the steps that SciPy's does, so that among several roots it finds the same. It is
not differentiated. Two steps of Newton's method from its answer are, which with a fixed Jacobian
give the root its exact first and second derivatives. Where no root is found the result is NaN.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..scalars import operations as ops
from . import matrices
from . import operations as shaped
from .graph import ArrayNode, Body, stack
from .loops import for_each_entry, repeat, scan
from .small_matrices import identity
from .transposes import pulled_back

# No looser tolerance is followed, as SciPy's answer would then be visibly off the root. A system
# counts as solved if Newton's step is within this share of its unknowns.
LOOSEST = 1e-6
_EPS = float(np.finfo(float).eps)
_CENTRAL_STEP = 1e-5  # about the cube root of eps
_OF_START = 1e-3  # the share of a start that stands for the size of a root near zero


class Equation(NamedTuple):
    """A function of an unknown, and of other nodes. Any further outputs are its derivatives."""

    body: Body
    others: Sequence[Any]

    def __call__(self, unknown: Any, output: int = 0) -> Any:
        return self.body(unknown, *self.others)[output]

    def held(self) -> "Equation":
        return self._replace(others=[a.held() if a.kind == "f" else a for a in self.others])

    def for_each(self, solve: Callable[..., Any], *starts: Any) -> Any:
        """Solve an elementwise equation by `solve(equation, *starts)`, an entry at a time."""

        def one(*entries: Any) -> list[Any]:
            return [solve(self._replace(others=entries[len(starts) :]), *entries[: len(starts)])]

        others = [other.broadcast_to(starts[0].shape) for other in self.others]
        return for_each_entry(one, *starts, *others)[0]


def _by_rows(function: Callable[[Any], Any], like: Any) -> Any:
    """Stack the function's values for each row of the identity, which is as wide as a vector."""
    graph, n = like.graph, like.size
    if n > matrices.MOST_WRITTEN_OUT:
        return scan(lambda row: [function(row)], (), [identity(graph, n)])[0]
    return stack([function(graph.numbers(row)) for row in np.eye(n)])


def _jacobian(held: Equation, root: Any, start: Any) -> Any:
    """Return the derivative by the unknown, which is a number or a vector.

    Through a loop it is a difference, which needs no tape. The two steps square its error.
    """
    if any(isinstance(node.op, shaped.Scan) and node.op.carried for node in held.body.nodes):
        size = abs(root) + _OF_START * abs(start)
        step = _CENTRAL_STEP * (size > 0).where(size, _OF_START)

        def change(unit: Any) -> Any:
            return held(root + unit * step) - held(root - unit * step)

        return (_by_rows(change, root).mT if root.shape else change(1.0)) / (2 * step)
    value = held(root)

    def row(weight: Any) -> Any:
        return pulled_back([(value, weight)], [root])[0]

    return _by_rows(row, root) if root.shape else row(1.0)


def _newton_step(jacobian: Any, value: Any) -> Any:
    return matrices.solve(jacobian, value[:, None])[:, 0] if value.shape else value / jacobian


def _with_slopes(equation: Equation, root: Any, jacobian: Any, tolerance: Any) -> Any:
    """Give a held root its derivatives. It is also refined, but by no more than the tolerance."""
    for _ in range(2):
        step = _newton_step(jacobian, equation(root))
        size = abs(step.held())
        step = step - (size <= tolerance).where(0.0, step.held())
        root = (size < math.inf).where(root - step, root)
    return root


def _chosen(mask: Any, these: Sequence[Any], those: Sequence[Any]) -> list[Any]:
    return [mask.where(a, b) for a, b in zip(these, those, strict=True)]


class Stop(NamedTuple):
    """When a search in one unknown ends."""

    absolute: Any
    relative: Any
    most: int  # steps

    def tolerance(self, x: Any) -> Any:
        return self.absolute + self.relative * abs(x)


def bracketed(method: str, stop: Stop, equation: Equation, low: Any, high: Any) -> Any:
    """Return the root between two ends, by "brentq", "brenth" or "bisect"."""
    held, low, high = equation.held(), low.held(), high.held()
    at_low, at_high = held(low), held(high)
    is_bracket = ((at_low < 0) & (at_high > 0)) | ((at_low > 0) & (at_high < 0))
    search = _bisection if method == "bisect" else partial(_brent, method == "brenth")
    going, root, value = search(stop, held, is_bracket, (low, at_low), (high, at_high))
    root = (is_bracket & ~going & value.equals(value)).where(root, math.nan)
    root = at_low.equals(0.0).where(low, at_high.equals(0.0).where(high, root)).held()
    jacobian = _jacobian(held, root, low.graph.minimum(abs(low), abs(high)))
    return _with_slopes(equation, root, jacobian, 2 * stop.tolerance(root))


def _bisection(stop: Stop, f: Equation, going: Any, low: Any, high: Any) -> list[Any]:
    def step(_: Any, __: Any, end: Any, width: Any) -> list[Any]:
        middle = end + 0.5 * width
        value = f(middle)
        onward = (abs(value) > 0) & (0.5 * abs(width) >= stop.tolerance(middle))
        end = (value > 0).equals(low[1] > 0).where(middle, end)
        return [onward, middle, value, end, 0.5 * width]

    return repeat(step, going, [*low, low[0], high[0] - low[0]], stop.most)[:3]


def _brent(is_hyperbolic: bool, stop: Stop, f: Equation, going: Any, low: Any, high: Any) -> Any:
    """Search as in Brent, "Algorithms for Minimization without Derivatives", 1973, chapter 4.

    The best point is x, the one before it w, and the one beyond the root z.
    """

    def step(x: Any, fx: Any, w: Any, fw: Any, z: Any, fz: Any, last: Any, older: Any) -> list[Any]:
        has_crossed = (fx < 0).differs(fw < 0) & fx.differs(0.0)
        z, fz, last, older = _chosen(has_crossed, (w, fw, x - w, x - w), (z, fz, last, older))
        x, fx, w, fw, z, fz = _chosen(
            abs(fz) < abs(fx), (z, fz, x, fx, x, fx), (x, fx, w, fw, z, fz)
        )
        least, half = 0.5 * stop.tolerance(x), 0.5 * (z - x)
        onward = (abs(fx) > 0) & (abs(half) >= least)
        to_w, to_z = (fw - fx) / (w - x), (fz - fx) / (z - x)
        if is_hyperbolic:
            curved = (fz - fw) / (fz * to_w - fw * to_z)
        else:
            curved = (fz * to_z - fw * to_w) / (to_z * to_w * (fz - fw))
        guess = -fx * w.equals(z).where(1 / to_w, curved)
        is_good = (abs(older) > least) & (abs(fx) < abs(fw))
        is_good &= 2 * abs(guess) < x.graph.minimum(abs(older), 3 * abs(half) - least)
        last, older = _chosen(is_good, (guess, last), (half, half))
        new = onward.where(x + (abs(last) > least).where(last, (half > 0).where(least, -least)), x)
        return [onward, new, f(new), x, fx, z, fz, last, older]

    width = high[0] - low[0]
    return repeat(step, going, [*high, *low, *low, width, width], stop.most)[:3]


def from_start(
    stop: Stop, in_array: bool, equation: Equation, start: Any, second: Any = None
) -> Any:
    """Return the root from a start, by the secant method, Newton's or Halley's.

    SciPy's searches differ a little for an entry `in_array`.
    """
    held, start, orders = equation.held(), start.held(), len(equation.body.outputs)

    def tangent(x: Any) -> list[Any]:
        value, slope = held(x), held(x, 1)
        move = value.equals(0.0).where(0.0, value / slope)
        if orders > 2:
            bend = 0.5 * move * held(x, 2) / slope
            move = ((abs(bend) < 1) | in_array).where(move / (1 - bend), move)
        return [abs(move) > stop.tolerance(x), x - move]

    def secant(x: Any, fx: Any, w: Any, fw: Any) -> list[Any]:
        move = fx.equals(0.0).where(0.0, fx * ((x - w) / (fx - fw)))
        return [abs(move) > stop.tolerance(x), x - move, held(x - move), x, fx]

    first = [start]
    if orders == 1:
        if second is None:
            share = _EPS**0.33 if in_array else 1e-4
            second = start * (1 + share) + (start >= 0).where(share, -share)
        ends = [second.held(), held(second.held())], [start, held(start)]
        is_swapped = (abs(ends[0][1]) < abs(ends[1][1])) & (not in_array)
        first = _chosen(is_swapped, ends[1] + ends[0], ends[0] + ends[1])
    always = start.graph.constant(True, "b")
    going, last = repeat(secant if orders == 1 else tangent, always, first, stop.most)[:2]
    root = (~going & (abs(last) < math.inf)).where(last, math.nan).held()
    return _with_slopes(equation, root, _jacobian(held, root, start), 2 * stop.tolerance(root))


# Systems


class Hybrid(NamedTuple):
    """The settings of Powell's hybrid method, under MINPACK's names."""

    xtol: Any
    factor: Any
    epsfcn: float
    maxfev: int


class _Search(NamedTuple):
    """What that method carries from step to step. Counts are floats."""

    x: Any
    value: Any
    radius: Any
    has_moved: Any
    successes: Any  # in a row
    failures: Any  # in a row
    slow_steps: Any
    slow_jacobians: Any
    calls: Any


def _length(vector: Any, axis: Any = None) -> Any:
    return (vector * vector).sum(axis).sqrt()


def _times(matrix: Any, vector: Any) -> Any:
    return (matrix * vector).sum(1)


def _dogleg(jacobian: Any, value: Any, scale: Any, radius: Any) -> Any:
    """Return the step to where the path through Cauchy's point to Newton's leaves the region."""
    newton, descent = -scale * _newton_step(jacobian, value), -_times(jacobian.mT, value) / scale
    slope, reach = _length(descent), _length(newton)
    unit = (slope > 0).where(descent / slope, 0.0)
    image = _times(jacobian, unit / scale)
    distance = (slope > 0).where(slope / (image * image).sum(), 0.0)
    cauchy = value.graph.minimum(distance, radius) * unit
    leg, spare = newton - cauchy, radius * radius - distance * distance
    along = (cauchy * leg).sum()
    share = spare / (along + (along * along + (leg * leg).sum() * spare).sqrt())
    bent = ((distance < radius) & (reach < math.inf)).where(cauchy + share * leg, cauchy)
    return (reach <= radius).where(newton, bent) / scale


def _hybrid_step(
    settings: Hybrid, f: Equation, scale: Any, jacobian: Any, is_fresh: Any, at: _Search
) -> tuple[Any, Any, _Search]:
    """Try one step, and return whether the search goes on, the next Jacobian and the next state."""
    graph, move = scale.graph, _dogleg(jacobian, at.value, scale, at.radius)
    length, value = _length(scale * move), f(at.x + move)
    expected = at.value + _times(jacobian, move)
    before, after, hoped = ((v * v).sum() for v in (at.value, value, expected))
    gain = (after < before).where(1 - after / before, -1.0)
    ratio = (hoped < before).where(gain / (1 - hoped / before), 0.0)
    is_poor, is_taken = ratio < 0.1, ratio >= 1e-4
    successes = is_poor.where(0.0, at.successes + 1)
    radius = (at.has_moved > 0).where(at.radius, graph.minimum(at.radius, length))
    grown = ((ratio >= 0.5) | (successes > 1)).where(graph.maximum(radius, 2 * length), radius)
    at = _Search(
        is_taken.where(at.x + move, at.x),
        is_taken.where(value, at.value),
        is_poor.where(0.5 * radius, (abs(ratio - 1) <= 0.1).where(2 * length, grown)),
        is_taken.where(1.0, at.has_moved),
        successes,
        is_poor.where(at.failures + 1, 0.0),
        (gain >= 1e-3).where(0.0, at.slow_steps + 1),
        (gain >= 0.1).where(0.0, at.slow_jacobians + is_fresh),
        at.calls + 1,
    )
    size = _length(scale * at.x)
    goes_on = (at.radius > settings.xtol * size) & (_length(at.value) > 0)
    goes_on &= 0.1 * graph.maximum(0.1 * at.radius, length) > _EPS * size
    goes_on &= (at.slow_jacobians < 5) & (at.slow_steps < 10) & (at.calls < settings.maxfev)
    update = (value - expected)[:, None] * (scale * scale * move / (length * length))
    return goes_on, jacobian + update, at


def of_system(settings: Hybrid, equation: Equation, start: Any) -> Any:
    """Return the root of a system from a start, by Powell's hybrid method.

    The rules and their constants are those of Moré, Garbow and Hillstrom, "User Guide for
    MINPACK-1", 1980: a Jacobian is updated by Broyden's formula until two steps in a row fail.
    """
    graph, held, start = start.graph, equation.held(), start.held()
    zero, one, always = graph.constant(0, "f"), graph.constant(1, "f"), graph.constant(True, "b")
    is_given = len(equation.body.outputs) > 1

    def with_new_jacobian(scale: Any, *fields: Any) -> list[Any]:
        at = _Search(*fields)
        if is_given:
            jacobian = held(at.x, 1)
        else:
            step = math.sqrt(max(settings.epsfcn, _EPS)) * at.x.equals(0.0).where(1.0, abs(at.x))
            jacobian = _by_rows(lambda unit: held(at.x + unit * step) - at.value, start).mT / step
        jacobian = jacobian.kept()
        norms, has_moved = _length(jacobian, 0), at.has_moved > 0
        scale = has_moved.where(graph.maximum(scale, norms), (norms > 0).where(norms, 1.0))
        size = _length(scale * at.x)
        radius = has_moved.where(at.radius, settings.factor * (size > 0).where(size, 1.0))
        at = at._replace(radius=radius, calls=at.calls + start.size * (not is_given))

        def tried(is_fresh: Any, _: Any, jacobian: Any, *fields: Any) -> list[Any]:
            state = _Search(*fields)
            goes_on, jacobian, state = _hybrid_step(
                settings, held, scale, jacobian, is_fresh, state
            )
            is_kept = goes_on & state.failures.differs(2.0)
            return [is_kept, zero, goes_on.where(1.0, 0.0), jacobian, *state]

        _, _, goes_on, _, *rest = repeat(tried, always, [one, one, jacobian, *at], settings.maxfev)
        return [goes_on > 0, scale, *rest]

    first = _Search(start, held(start), zero, zero, zero, zero, zero, zero, one)
    ones = graph.full(start.shape, 1.0)
    results: list[Any] = repeat(with_new_jacobian, always, [ones, *first], settings.maxfev)
    scale, root, value = results[1], results[2].held(), results[3]
    jacobian = _jacobian(held, root, start).kept()
    tolerance = LOOSEST * (_length(scale * root) + _OF_START * _length(scale * start)) / scale
    is_near = (abs(_newton_step(jacobian, value)) <= tolerance).reduced(ops.AND)
    is_root = is_near | value.equals(0.0).reduced(ops.AND)
    return is_root.where(_with_slopes(equation, root, jacobian, tolerance), math.nan)


def equation_of(function: Callable[[ArrayNode], Sequence[ArrayNode]], like: ArrayNode) -> Equation:
    """Record a function of an unknown that is shaped like this, by calling it once."""
    unknown = like.graph.parameter(like.shape)
    return Equation(*Body.closed([unknown], function(unknown)))
