"""Exact derivatives for the array engine, from the user's function alone.

This serves the solves that are too large for a kernel, or have options that a kernel lacks.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array, EpsPower
from .._batch.batch import Batch
from .._batch.rows import Rows
from .._calls import differences
from .._calls.derivatives import CENTRAL_STEP, Differentiable, forward_step
from .._certify.corners import just_inside
from .._certify.noise import generic_pattern
from .._compile.arrays.derivatives import with_curvature, with_gradient
from .._compile.arrays.graph import Body
from .._compile.arrays.threaded import Threaded
from .._compile.cache.memory import cached
from .._compile.errors import UntraceableError
from .._compile.fusing.on_gpu import program_on_gpu
from .._compile.scalars import operations as ops
from .._compile.targets.target import Target
from .kernels.comparison import AGREEMENT, INTEGRATORS_SLACK
from .on_host import Downloaded
from .recorded import as_real, as_reference, record

_MOVE = 0.02  # from the starts, of x's scale: off special values, yet within the domain
_ROUNDING = EpsPower(1, 1e3)  # of a value's terms: three digits, which a long sum may lose
# A smooth slope changes alike over two equal steps. Empirical: this many times more is a jump.
_JUMP = 10
_ENTRIES = 2**22  # of the directions in one call, which bounds an array at 32 MB
# Where one of these switches, the slope on a bound need not be the slope just inside it.
_SWITCHES = {ops.SELECT, ops.MAX, ops.MIN, ops.ABS, ops.SQRT, ops.COPYSIGN}


class Evaluator:
    """A stand-in for a `Function`, which maps rows and points to the value and the derivative."""

    def __init__(
        self,
        function: Differentiable,
        batch: Batch,
        target: Target,
        *,
        vouched: bool,
        threads: int | None = None,
    ) -> None:
        """Trace the function. Its programs are compiled when they are first run."""
        self._real, self._target, self._threads = function, target, threads
        self._trace = record(function, batch, vouched=vouched)
        self.row_by_row = self._trace.row_by_row  # it was traced as a function of one problem
        self.recorded = recorded = self._trace.recorded
        if recorded.needs_double and batch.xp.itemsize < 8:
            raise UntraceableError("its integrals need float64")
        self.length = recorded.body.outputs[0].size if function.vector else None
        self.operations = len(recorded.body.nodes)
        with np.errstate(all="ignore"):
            self._captured = [
                target.np.asarray(array, recorded.dtype)[None] for array in recorded.captured
            ]
        self._programs: dict[Any, tuple[Callable[..., list[Array]], list[Any]]] = {}
        self._has_corners = any(
            node.op in _SWITCHES or (isinstance(node.op, ops.Apply) and node.op.function.delicate)
            for node in recorded.body.nodes
        )
        self._first: Array = None  # values, of which rounding at an answer may be a share

    def _run(self, derive: Callable[[Body], Body], rows: Rows, *arrays: Array) -> list[Array]:
        """Run the graph that `derive` makes of the trace, and return its outputs, each (k, -1)."""
        if derive not in self._programs:
            body = cached((derive, self.recorded.body), lambda: derive(self.recorded.body))
            form = body, len(self._captured), self.recorded.dtype
            program = (
                program_on_gpu(*form) if self._target.on_device else Threaded(*form, self._threads)
            )
            self._programs[derive] = program, [node.shape for node in body.parameters]
        program, shapes = self._programs[derive]
        k, inputs = (
            rows.k,
            (
                *arrays,
                *[rows.xp.real_numbers(as_real(rows.of(values))) for values in self._real.data],
            ),
        )
        outputs = program(
            k,
            *[array.reshape(k, *shape) for array, shape in zip(inputs, shapes, strict=False)],
            *self._captured,
        )
        return [array.reshape(k, -1) for array in outputs]

    def pulled(self, rows: Rows, x: Array, weights: Array) -> tuple[Array, Array]:
        """Return the output, and for each row of weights, (c, m), the gradient of its product."""
        return self._for_each_weight(_with_weights, rows, x, weights)

    def hessian(self, rows: Rows, x: Array) -> tuple[Array]:
        return (self._for_each_weight(with_curvature, rows, x, rows.xp.eye(x.shape[1]))[1],)

    def _for_each_weight(
        self, derive: Any, rows: Rows, x: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Run a derived graph for each row of weights, as many at once as memory allows."""
        xp, k, gradients = rows.xp, rows.k, []
        step = max(
            1, _ENTRIES // (k * max(weights.shape[1], x.shape[1], rows.batch.n * self.operations))
        )
        for first in range(0, weights.shape[0], step):
            block = weights[first : first + step]
            copies = xp.repeat(block, k, axis=0), xp.concat([x] * len(block), axis=0)
            output, slopes = self._run(derive, rows.repeated(len(block)), *copies)
            gradients.append(xp.reshape(slopes, (len(block), k, -1)))
        return output[:k], xp.permute_dims(xp.concat(gradients, axis=0), (1, 0, 2))

    def __call__(self, rows: Rows, x: Array) -> tuple[Array, Array]:
        """Return the value and the slopes, which at a corner or a pole are taken beside it."""
        rows.real_arrays()
        xp, (value, slopes) = rows.xp, self._evaluated(rows, x)
        # A GPU is made to wait only where a pole is likely: at a start, a corner or a bound.
        is_smooth = not (self._first is None or self._has_corners or rows.region.box)
        self._first = value if self._first is None else self._first
        is_of_x = self._real.callables[0].argument_shape == rows.batch.variable_shape
        if not is_of_x or (is_smooth and self._target.on_device):
            return value, slopes
        if self._has_corners and rows.region.box is not None:
            inside = just_inside(rows, x)
            if not xp.surely_none(inside != x):
                moved = (inside != x)[:, None, :] if self.length else inside != x
                slopes = xp.where(moved, self._evaluated(rows, inside)[1], slopes)
        if self._has_corners and self.length is None:
            at_start = xp.all(x == rows.scales.start, axis=-1)
            slopes = xp.on_rows(at_start, self._downhill_of_edges, (rows, x, slopes), slopes)
        total = xp.sum(xp.reshape(slopes, (rows.k, -1)), axis=-1)
        if xp.none_marked(~xp.isfinite(total)):
            return value, slopes
        spoilt = xp.all(xp.isfinite(xp.reshape(value, (rows.k, -1))), axis=-1) & ~xp.isfinite(total)
        return value, xp.on_rows(spoilt, self._finite_slopes, (rows, x, slopes), slopes)

    def _evaluated(self, rows: Rows, x: Array) -> tuple[Array, Array]:
        if self._real.scheme == "given":
            value, slopes = self._run(_as_it_is, rows, x)
            return (
                (value, slopes.reshape(*value.shape, -1)) if self.length else (value[:, 0], slopes)
            )
        if self.length is not None:
            return self.pulled(rows, x, rows.xp.eye(self.length))
        value, gradient = self._run(with_gradient, rows, x)
        return value[:, 0], gradient

    def _finite_slopes(self, rows: Rows, x: Array, slopes: Array) -> Array:
        """Replace an infinite slope, as that of a root at zero, by the slope a step away."""
        xp, step = rows.xp, forward_step(rows, x)
        nearby = self._evaluated(rows, x + differences.inward(xp, x, step, rows.region.box))[1]
        return xp.where(xp.isfinite(slopes), slopes, nearby)

    def _downhill_of_edges(self, rows: Rows, x: Array, slopes: Array) -> Array:
        """Where a start of zero or on a bound is an edge, take the slope of a side that falls."""
        xp, step = rows.xp, CENTRAL_STEP(rows.xp) * rows.scales.for_steps(x)
        special = (x == 0) if rows.region.box is None else (x == 0) | (just_inside(rows, x) != x)
        for sign in () if xp.none_marked(special) else (1.0, -1.0):
            points = [
                rows.region.inside(xp.where(special, x + times * sign * step, x))
                for times in (1, 2)
            ]
            near, far = (self._evaluated(rows, point)[1] for point in points)
            jumps = ~(xp.abs(near - slopes) <= _JUMP * xp.abs(far - near))
            slopes = xp.where(special & jumps & (near * (points[0] - x) < 0), near, slopes)
        return slopes

    def alone(self) -> Differentiable:
        """Return the function with its values from the graph, and so for any number of rows."""

        def values(rows: Rows, x: Array) -> tuple[Array]:
            (output,) = self._run(_value_alone, rows, x)
            return (output if self.length else output[:, 0],)

        return replace(self._real, callables=(values,), scheme=None)

    def compare_near_starts(self, batch: Batch, index: Array) -> None:
        """Compare a graph once, when it is new, as a large function is costly to call."""
        seen: set[bool] = cached(("compared", self.recorded.body), set)
        if not seen:
            self.compare(batch, index)
            seen.add(True)

    def compare(self, batch: Batch, index: Array, x: Array = None) -> None:
        """Raise unless the graph agrees with the real function, at x or else near the starts."""
        quiet = replace(
            batch,
            row_by_row=self._trace.row_by_row,
            call_rows=len(index),
            user_errstate={"all": "ignore"},
        )
        rows, xp, real = (
            Rows(quiet, index),
            batch.xp,
            as_reference(self._real, self.recorded, self._target),
        )
        n = math.prod(real.callables[0].argument_shape)
        if real.callables[0].argument_shape != batch.variable_shape:
            x = xp.full((rows.k, n), 1.0) + _MOVE * generic_pattern(xp, n)
        elif x is None:
            start, moves = (
                rows.scales.start,
                _MOVE * xp.real_numbers(xp.arange(1, 1 + rows.k))[:, None],
            )
            x = rows.region.inside(
                start + moves * generic_pattern(xp, n) * rows.scales.for_steps(start)
            )
        (ours,) = self._run(_value_alone, rows, x) if self.length else self._evaluated(rows, x)[:1]
        at = rows, x
        if self._target.on_device:
            quiet, real, x = Downloaded(batch, index)((quiet, real, x))
            rows = Rows(quiet, np.arange(rows.k))
        try:
            theirs = xp.convert(real.values(rows, x.reshape(rows.k, n))).reshape(ours.shape)
        except Exception as error:
            if bool(xp.all(xp.isfinite(ours))):
                raise UntraceableError(f"on real arrays it raised {error!r}") from error
            return
        known = [values for values in (theirs, self._first) if values is not None]
        allowed = AGREEMENT(xp) * sum(
            xp.max(xp.abs(xp.where(xp.isfinite(values), values, 0.0))) for values in known
        )
        allowed = allowed * (INTEGRATORS_SLACK if self.recorded.integrates else 1.0)
        gaps = xp.where(xp.isfinite(ours), math.inf, xp.zeros(ours.shape))
        gaps = xp.where(xp.isfinite(theirs), xp.abs(ours - theirs), gaps)
        if xp.none_marked(~(gaps <= allowed)):
            return
        # A constraint that is met throughout is nothing but the rounding of its terms.
        slopes = xp.reshape(xp.abs(self._evaluated(*at)[1]), (rows.k, -1, n))
        terms = xp.reshape(xp.matvec(slopes, xp.abs(xp.reshape(at[1], (rows.k, n)))), ours.shape)
        if not xp.none_marked(~(gaps <= allowed + xp.ratio(_ROUNDING(xp) * terms, 1.0))):
            raise UntraceableError("its values on real arrays are not those of its trace")


def _as_it_is(body: Body) -> Body:
    return body


def _value_alone(body: Body) -> Body:
    return Body(body.parameters, body.outputs[:1])


def _with_weights(body: Body) -> Body:
    return with_gradient(body, weighted=True)
