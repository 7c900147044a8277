"""Running a graph of arrays on any library that follows the array API.

Each value has some leading axes, for the problems and for independent passes, before its own. Any
of those may have a length of one.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array
from ..scalars import operations as ops
from ..scalars.verifier import MalformedGraphError
from . import operations as shaped
from .graph import ArrayNode, Body
from .library_algebra import computed
from .operations import Shape, View

_OPERATORS: dict[ops.Operation, Callable[..., Array]] = {
    ops.ADD: operator.add,
    ops.SUB: operator.sub,
    ops.MUL: operator.mul,
    ops.DIV: operator.truediv,
    ops.NEG: operator.neg,
    ops.ABS: abs,
    ops.LT: operator.lt,
    ops.LE: operator.le,
    ops.EQ: operator.eq,
    ops.NE: operator.ne,
    ops.AND: operator.and_,
    ops.OR: operator.or_,
    ops.FMA: lambda a, b, c: a * b + c,
    ops.KEPT: lambda a: a,
    ops.HELD: lambda a: a,
}
_NAMES: dict[ops.Operation, str] = {
    ops.MAX: "maximum",
    ops.MIN: "minimum",
    ops.SQRT: "sqrt",
    ops.FLOOR: "floor",
    ops.RINT: "round",
    ops.COPYSIGN: "copysign",
    ops.SELECT: "where",
}
_FOLDS = {ops.ADD: "sum", ops.MUL: "prod", ops.MAX: "max", ops.MIN: "min"}
_FOLDS |= {ops.AND: "all", ops.OR: "any"}


class Interpreter:
    """A runner of bodies on `xp`, a namespace of the array API whose arrays can be assigned to."""

    def __init__(self, xp: Any, dtype: Any, device: Any = None) -> None:
        self._xp, self._device = xp, device
        self._dtypes = {"f": dtype, "b": xp.bool, "i": xp.int64}
        self._programs: dict[tuple[Body, int], Callable[..., list[Array]]] = {}

    def program(self, body: Body, lead: int) -> Callable[..., list[Array]]:
        """Return the body as a function of arrays with that many leading axes."""
        if (body, lead) not in self._programs:
            self._programs[body, lead] = self._program(body, lead)
        return self._programs[body, lead]

    def _program(self, body: Body, lead: int) -> Callable[..., list[Array]]:
        """Make a list of the body's steps, each of which frees the values that it uses last."""
        nodes = [node for node in body.nodes if not isinstance(node.op, shaped.Parameter)]
        slots = {node: i for i, node in enumerate([*body.parameters, *nodes])}
        last_user = {source: node for node in nodes for source in node.inputs}
        kept = set(body.outputs)
        steps = [
            (
                self.step(node, lead),
                [slots[source] for source in node.inputs],
                [slots[a] for a in node.inputs if last_user[a] is node and a not in kept],
            )
            for node in nodes
        ]

        def run(*inputs: Array) -> list[Array]:
            values = list(inputs)
            for step, sources, spent in steps:
                values.append(step(*[values[i] for i in sources]))
                for i in spent:
                    values[i] = None
            return [values[slots[node]] for node in body.outputs]

        return run

    def step(self, node: ArrayNode, lead: int) -> Callable[..., Any]:
        """Return the function from the values of a node's inputs to its own value."""
        xp, shape = self._xp, node.shape
        match op := node.op:
            case ops.Constant():
                return self._fixed(node.literal, node.kind, lead)
            case shaped.Places():
                return self._fixed(op.integers.array, "i", lead)
            case ops.Arithmetic() | ops.Apply():
                return _aligned(self._elementwise(node), node, lead)
            case View():
                return self._view(op, node.inputs[0].shape, lead)
            case shaped.Embed():
                return self._embed(op, lead)
            case shaped.Reshape():
                return lambda a: xp.reshape(a, (*a.shape[:lead], *shape))
            case shaped.Concat():
                return lambda *a: xp.concat(self._led_alike(a, lead), axis=lead + op.axis)
            case shaped.Stack():
                return lambda *a: xp.stack(self._led_alike(a, lead), axis=lead)
            case shaped.Take():
                return partial(self._take, lead)
            case shaped.Scatter():
                return partial(self._scatter, lead, shape)
            case shaped.Fold():
                axes = tuple(lead + axis for axis in op.axes)
                return partial(getattr(xp, _FOLDS[op.combine]), axis=axes, keepdims=True)
            case shaped.RunningSum():
                return partial(np.cumsum if xp is np else xp.cumulative_sum, axis=lead + op.axis)
            case shaped.Product():
                return operator.matmul if op.skipped is None else partial(self._product, op.skipped)
            case shaped.Algebraic():
                return lambda *a: computed(xp, op, *self._led_alike(a, lead))
            case shaped.Scan():
                return partial(self._scan if op.carried else self._map, op, lead)
            case shaped.Outcome():
                return operator.itemgetter(op.place)
        raise MalformedGraphError(f"{node!r} cannot be interpreted")

    def _array(self, value: Any, kind: str) -> Array:
        return self._xp.asarray(value, dtype=self._dtypes[kind], device=self._device)

    def _fixed(self, value: Any, kind: str, lead: int) -> Callable[[], Array]:
        array = self._array(value, kind)[(*[None] * lead, ...)]
        return lambda: array

    def _elementwise(self, node: ArrayNode) -> Callable[..., Array]:
        xp, op = self._xp, node.op
        if isinstance(op, ops.Apply):
            return op.function.on_arrays(xp)
        if op in (ops.TO_FLOAT, ops.TO_INTEGER):
            return lambda a: xp.astype(xp.asarray(a), self._dtypes[node.kind])
        if op is ops.SLOPE_ERROR:
            return lambda error, *_: xp.zeros_like(error)
        return _OPERATORS.get(op) or getattr(xp, _NAMES[op])

    def _led_alike(self, arrays: Sequence[Array], lead: int) -> list[Array]:
        common = np.broadcast_shapes(*{tuple(array.shape[:lead]) for array in arrays})
        return [self._xp.broadcast_to(a, (*common, *a.shape[lead:])) for a in arrays]

    def _view(self, view: View, source: Shape, lead: int) -> Callable[[Array], Array]:
        """Return the function that takes a view: by slices if it can, and else by an index."""
        xp = self._xp
        if 0 in view.shape:
            return lambda a: xp.zeros(
                (*a.shape[:lead], *view.shape), dtype=a.dtype, device=self._device
            )
        if view.axes is None:
            places = self._fixed(view.places(source), "i", lead)()
            return lambda a: self._take(lead, xp.reshape(a, (*a.shape[:lead], -1)), places)
        key, order = _slices(view), _order(view, lead)
        widen = (
            ...,
            *[slice(None) if axis in view.axes else None for axis in range(len(view.shape))],
        )
        if not view.shape:
            return operator.itemgetter(key)

        def viewed(array: Array) -> Array:
            array = xp.permute_dims(array[key], order)[widen]
            shape = (*array.shape[:lead], *view.shape)
            return array if array.shape == shape else xp.broadcast_to(array, shape)

        return viewed

    def _embed(self, op: shaped.Embed, lead: int) -> Callable[[Array], Array]:
        """Return the function that is the transpose of a view."""
        xp, view = self._xp, op.view
        if view.axes is None or 0 in view.shape:
            places = self._fixed(view.places(op.shape), "i", lead)()

            def scattered(array: Array) -> Array:
                flat = self._scatter(lead, (math.prod(op.shape),), array, places)
                return xp.reshape(flat, (*flat.shape[:lead], *op.shape))

            return scattered
        key, order = _slices(view), tuple(map(int, np.argsort(_order(view, lead))))
        narrow = (
            ...,
            *[slice(None) if axis in view.axes else 0 for axis in range(len(view.shape))],
        )

        def embedded(array: Array) -> Array:
            out = xp.zeros((*array.shape[:lead], *op.shape), dtype=array.dtype, device=self._device)
            out[key] = xp.permute_dims(array[narrow], order)
            return out

        return embedded

    def _product(self, skipped: int, *operands: Array) -> Array:
        """Multiply matrices; and again, if that gave NaN, with one operand's finite entries."""
        xp, pair = self._xp, list(operands)
        product = pair[0] @ pair[1]
        if not bool(xp.any(xp.isnan(product))):
            return product
        pair[skipped] = xp.where(xp.isfinite(pair[skipped]), pair[skipped], self._array(0, "f"))
        return pair[0] @ pair[1]

    def _flat_places(self, leading: Shape, length: int, places: Array) -> Array:
        """Turn places in rows of that length into places in all of those rows end to end."""
        xp, count = self._xp, math.prod(leading)
        if count == 1:
            return places
        firsts = xp.arange(0, count * length, length, device=self._device)
        return places + xp.reshape(firsts, (*leading, *[1] * (places.ndim - len(leading))))

    def _take(self, lead: int, source: Array, places: Array) -> Array:
        xp, rest = self._xp, source.shape[lead + 1 :]
        places = self._flat_places(source.shape[:lead], source.shape[lead], places)
        taken = xp.take(xp.reshape(source, (-1, *rest)), xp.reshape(places, (-1,)), axis=0)
        return xp.reshape(taken, (*places.shape, *rest))

    def _scatter(self, lead: int, shape: Shape, values: Array, places: Array) -> Array:
        """Add values up at their places, by `bincount`.

        The array API has no such function, but NumPy, CuPy and PyTorch agree on this one.
        """
        xp, width = self._xp, math.prod(shape[1:])
        values, places = self._led_alike([values, places], lead)
        leading = values.shape[:lead]
        places = xp.reshape(self._flat_places(leading, shape[0], places), (-1, 1))
        if width > 1:
            places = places * width + xp.arange(width, device=self._device)
        flat = (xp.reshape(array, (-1,)) for array in (places, values))
        sums = xp.bincount(*flat, minlength=math.prod((*leading, *shape)))
        return xp.reshape(xp.astype(sums, values.dtype, copy=False), (*leading, *shape))

    def _map(self, op: shaped.Scan, lead: int, *inputs: Array) -> list[Array]:
        _, series, fixed = op.parts(inputs)
        fixed = [self._xp.expand_dims(array, axis=lead) for array in fixed]
        outputs = self.program(op.body, lead + 1)(*series, *fixed)
        shapes = [(*a.shape[:lead], op.count, *a.shape[lead + 1 :]) for a in outputs]
        return list(map(self._xp.broadcast_to, outputs, shapes))

    def _scan(self, op: shaped.Scan, lead: int, *inputs: Array) -> list[Array]:
        """Run a scan's passes in turn, until no problem goes on."""
        xp, (carried, series, fixed) = self._xp, op.parts(inputs)
        run, before, emitted = self.program(op.body, lead), (slice(None),) * lead, []
        for i in range(op.count):
            if op.stops and not bool(xp.any(carried[0])):
                break
            outputs = run(*carried, *[array[(*before, i, ...)] for array in series], *fixed)
            carried = outputs[: op.carried]
            emitted.append(outputs[op.carried :])
        columns = zip(*emitted, strict=True)
        return [*carried, *(xp.stack(self._led_alike(rows, lead), axis=lead) for rows in columns)]


def _aligned(function: Callable[..., Array], node: ArrayNode, lead: int) -> Callable[..., Array]:
    """Wrap a function so that operands with fewer axes get more, after the leading ones."""
    if not lead or all(source.ndim == node.ndim for source in node.inputs):
        return function
    keys = [(*[slice(None)] * lead, *[None] * (node.ndim - a.ndim), ...) for a in node.inputs]
    return lambda *operands: function(*map(operator.getitem, operands, keys))


def _slices(view: View) -> tuple[Any, ...]:
    key: list[Any] = [...]
    for origin, steps, axis in zip(view.origins, view.steps, view.axes or (), strict=True):
        if axis is None:
            key.append(origin)
        else:
            end = origin + steps[axis] * (view.shape[axis] - 1) + (1 if steps[axis] > 0 else -1)
            key.append(slice(origin, end if end >= 0 else None, steps[axis]))
    return tuple(key)


def _order(view: View, lead: int) -> tuple[int, ...]:
    """Return the permutation that puts the sliced axes where the view has them."""
    axes = [axis for axis in view.axes or () if axis is not None]
    return (*range(lead), *(lead + int(i) for i in np.argsort(axes)))
