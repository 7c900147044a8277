"""A function together with its derivative, from wherever `jac` says it comes."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from .._arrays import Array, EpsPower
from .._batch.batch import Batch, PerProblem
from .._batch.region import Box
from .._batch.rows import Rows
from . import differences
from .function import Function, Length, Output

DIFFERENCES = (None, "2-point", "3-point")
# These balance rounding, eps / h, against truncation: h for forward differences, h^2 for central.
_FORWARD_STEP, CENTRAL_STEP = EpsPower(1 / 2), EpsPower(1 / 3)
# Steps shrink with x down to this share of its typical size, because a start can be far larger
# than the answer. Empirical: examples/benchmarks/nist.py.
_SMALLEST_REACH = EpsPower(0.1)


class Steps(NamedTuple):
    """How each problem takes finite differences."""

    central: Array  # (k,) mask; the others take forward differences
    fitted: Array  # (k, n) central steps fitted to the function, or zero before that
    independent: Array  # (k,) mask: the Jacobian's columns are known to be independent


class Digest(NamedTuple):
    """A small summary that stands in for a large derivative, made before rows are merged."""

    make: Callable[[Array, Array], Array]  # from the output and its derivative
    blank: Array


class Differentiable:
    """Outputs are (k,), or (k, m) if `length` is given; derivatives (k, n) or (k, n, m)."""

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        jac: Any,
        batch: Batch,
        length: Length | None = None,
        *,
        jac_name: str = "jac",
        first_step: Array = None,
        **calling: Any,
    ) -> None:
        self.batch, self.length, self.vector = batch, length, length is not None
        shape: tuple[int | Length, ...] = () if length is None else (length,)
        value = Output("values" if self.vector else "value", shape)
        derivative = Output("Jacobian" if self.vector else "gradient", (*shape, batch.n))
        jac = None if jac is False else jac
        self._derivative: Function | None = None
        self._joint = jac is True or (isinstance(jac, str) and jac == "autodiff")
        if self._joint and jac is not True and not batch.xp.has_autodiff:
            raise ValueError(f"{jac_name}='autodiff' needs PyTorch or JAX arrays here")
        if self._joint:
            function = function if jac is True else batch.xp.autodiff(function, self.vector)
        elif callable(jac):
            self._derivative = Function(jac_name, jac, batch, [derivative], **calling)
        elif not isinstance(jac, str | None) or jac not in (*DIFFERENCES, "cs"):
            raise ValueError(
                f"{jac_name} must be True, a callable, None, '2-point', '3-point', 'cs' or "
                f"'autodiff', but got {jac!r:.60}"
            )
        outputs = [value, derivative] if self._joint else [value]
        self._function: Any = Function(name, function, batch, outputs, **calling)
        self.data: tuple[PerProblem, ...] = self._function.data
        self.callables = [own for own in (self._function, self._derivative) if own is not None]
        self._first_step = first_step  # of differences, relative to x, if the caller chose it
        self.may_be_for_one: bool = self._function.may_be_for_one
        self.scheme = "given" if self._joint or callable(jac) else jac
        self.differenced = self.scheme in DIFFERENCES
        self._domain: Callable[[Rows, Array], Array] | None = None

    def replaced(self, call: Any, length: int | None = None) -> "Differentiable":
        """With `call(rows, x)` in place of the user's code, which gives the derivative too."""
        other = copy.copy(self)
        other._function, other._derivative, other.differenced = call, None, False
        other.scheme = "given" if self.scheme == "given" else "exact"
        if length is not None:
            other.length = Length("points", length)
        return other

    def converted(self, convert: Callable[[Any], Any]) -> "Differentiable":
        """With the user's functions, and their shared arguments, passed through `convert`."""
        other = copy.copy(self)
        other.callables = [copy.copy(own) for own in self.callables]
        for own in other.callables:
            own.function, own.args = convert(own.function), convert(own.args)
        other._function, other._derivative = (*other.callables, None)[:2]
        return other

    def within(self, domain: Callable[[Rows, Array], Array]) -> "Differentiable":
        """This scalar function, sampled by differences only at the points that `domain` marks."""
        confined = copy.copy(self)
        confined._domain = domain
        return confined

    def values(self, rows: Rows, x: Array) -> Array:
        domain, xp = self._domain, rows.xp
        if domain is None:
            return self._function(rows, x)[0]
        outside = xp.full((rows.k,), math.nan)
        return xp.on_rows(
            domain(rows, x), lambda *at: self._function(*at)[0], (rows, x), outside, only=True
        )

    def count(self) -> int | None:
        """The length of a vector output, once it is known."""
        return None if self.length is None else self.length.value

    def first_steps(self, rows: Rows) -> Steps | None:
        if not self.differenced:
            return None
        xp, chosen = rows.xp, self._first_step
        return Steps(
            central=xp.flags(rows.k, self.scheme == "3-point" or chosen is not None),
            fitted=xp.zeros((rows.k, self.batch.n))
            if chosen is None
            else chosen * rows.scales.typical,
            independent=xp.flags(rows.k, False),
        )

    def derivative_cost(self, rows: Rows, steps: Steps | None) -> Array:
        """The points at which the function is evaluated for one derivative."""
        n = self.batch.n
        if steps is None:
            return n if self.scheme == "cs" else 0
        return rows.memo(steps.central, lambda: n + n * rows.xp.integers(steps.central))

    def central_step(self, rows: Rows, x: Array, steps: Steps) -> Array:
        xp = rows.xp
        fitted = xp.maximum(steps.fitted, 8 * xp.eps * xp.abs(x))
        return xp.where(steps.fitted > 0, fitted, CENTRAL_STEP(xp) * _reach(rows, x))

    def evaluate(
        self,
        rows: Rows,
        x: Array,
        steps: Steps | None,
        wanted: Callable[[Array], Array],
        box: Box,
        digest: Digest | None = None,
    ) -> tuple[Array, Array, Array]:
        """The output, its derivative or the digest of that, and the points this cost.

        `wanted(output)` marks the rows that are worth differencing; the others get zeros.
        """
        xp = rows.xp
        make = digest.make if digest else lambda _, derivative: derivative
        output, *given = self._function(rows, x)
        if self._derivative is not None:
            given = list(self._derivative(rows, x))
        if given:
            return output, make(output, given[0].mT if self.vector else given[0]), 1
        mask = wanted(output)
        found = digest.blank if digest else xp.zeros((rows.k, x.shape[1], *output.shape[1:]))

        def filled(scheme: Callable[..., Array], chosen: Array) -> Array:
            def differenced(part: Rows, x: Array, output: Array, *others: Any) -> Array:
                return make(output, scheme(part, x, output, *others))

            return rows.where(chosen, differenced, (x, output, chosen, box, steps), found)

        if steps is None:
            found = filled(self._complex_step, mask)
        else:
            # Reading the mix of schemes makes the host wait, so it is done once for these rows.
            central = rows.memo(steps.fitted, lambda: xp.count(steps.central))
            if central < rows.k:
                found = filled(self._forward, mask & ~steps.central)
            if central:
                found = filled(self._central, mask & steps.central)
        return output, found, 1 + xp.integers(mask) * self.derivative_cost(rows, steps)

    def _complex_step(self, rows: Rows, x: Array, *_: Any) -> Array:
        return differences.complex_step(self.values, rows, x)

    def _forward(
        self, rows: Rows, x: Array, output: Array, moving: Array, box: Box, _: Steps
    ) -> Array:
        step = forward_step(rows, x) * rows.xp.real_numbers(moving)[:, None]
        return differences.forward(self.values, rows, x, output, step, box)

    def _central(
        self, rows: Rows, x: Array, output: Array, moving: Array, box: Box, steps: Steps
    ) -> Array:
        step = self.central_step(rows, x, steps) * rows.xp.real_numbers(moving)[:, None]
        samples = differences.stencil(self.values, rows, x, output, step, box)
        return differences.parabola(rows.xp, samples)[0]


def forward_step(rows: Rows, x: Array) -> Array:
    return _FORWARD_STEP(rows.xp) * _reach(rows, x)


def _reach(rows: Rows, x: Array) -> Array:
    """The scale that steps are relative to before they are fitted."""
    return rows.xp.maximum(rows.xp.abs(x), _SMALLEST_REACH(rows.xp) * rows.scales.typical)
