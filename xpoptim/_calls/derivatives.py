"""A function together with its derivative, from wherever `jac` says it comes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

from .._arrays import Array, EpsPower
from .._batch.batch import Batch, PerProblem
from .._batch.region import Box
from .._batch.rows import Rows
from . import differences
from .function import Function, Length, Output
from .sparsity import Grouped, Sparsity

DIFFERENCES = (None, "2-point", "3-point")
# These balance rounding, eps / h, against truncation: h for forward differences, h^2 for central.
_FORWARD_STEP, CENTRAL_STEP = EpsPower(1 / 2), EpsPower(1 / 3)
# Steps shrink with x down to this share of its typical size, because a start can be far larger
# than the answer. Empirical: examples/benchmarks/nist.py.
_SMALLEST_SCALE = EpsPower(0.1)


class Steps(NamedTuple):
    """How each problem takes finite differences."""

    central: Array  # (k,) mask; the others take forward differences
    fitted: Array  # (k, n) steps fitted to the function, or zero; the least, for forward ones
    independent: Array  # (k,) mask: the Jacobian's columns are known to be independent


class Digest(NamedTuple):
    """A small summary that stands in for a large derivative, made before rows are merged."""

    make: Callable[[Array, Array], Any]  # from the output and its derivative
    blank: Any


@dataclass(frozen=True, kw_only=True, eq=False)
class Differentiable:
    """Outputs are (k,), or (k, m) if `length` is given; derivatives (k, n) or (k, n, m)."""

    batch: Batch
    length: Length | None
    scheme: str | None  # as in `Objective`
    # The function, which may give the derivative too; and then the derivative, if that is apart.
    # Each maps rows and points to a tuple of arrays, and outside a kernel is a `Function`.
    callables: tuple[Any, ...]
    data: tuple[PerProblem, ...]
    first_step: Array = None  # of differences, relative to x, if the caller chose it
    domain: Callable[[Rows, Array], Array] | None = None  # where differences may sample a scalar
    sparsity: Sparsity | None = None
    is_open: bool = False  # its differences are only the default, whatever their scheme

    @property
    def may_be_exact(self) -> bool:
        """Whether the caller has left the derivative to us."""
        return self.scheme is None or self.is_open

    @property
    def vector(self) -> bool:
        return self.length is not None

    @property
    def differenced(self) -> bool:
        return self.scheme in DIFFERENCES

    @property
    def sampled(self) -> differences.Values:
        """The form of `values` that differences along every variable call."""
        if self.sparsity is None:
            return self.values
        return Grouped(self.values, self.sparsity)

    @property
    def samples(self) -> int:
        """The points that one such difference takes."""
        return self.batch.n if self.sparsity is None else self.sparsity.total

    def replaced(self, call: Any, length: int | None = None) -> "Differentiable":
        """Return one with `call(rows, x)`, which gives the derivative too, for the user's code."""
        return replace(
            self,
            callables=(call,),
            scheme="given" if self.scheme == "given" else "exact",
            length=self.length if length is None else Length("points", length),
        )

    def converted(self, convert: Callable[[Any], Any]) -> "Differentiable":
        """Return one whose functions and shared arguments have been passed through `convert`."""
        return replace(
            self, callables=tuple(function.converted(convert) for function in self.callables)
        )

    def values(self, rows: Rows, x: Array) -> Array:
        """Return the outputs alone, which are NaN outside the `domain`."""
        domain, xp = self.domain, rows.xp
        if domain is None:
            return self.callables[0](rows, x)[0]
        outside = xp.full((rows.k,), math.nan)
        return xp.on_rows(
            domain(rows, x), lambda *at: self.callables[0](*at)[0], (rows, x), outside, only=True
        )

    def count(self) -> int | None:
        """Return the length of a vector output, once it is known."""
        return None if self.length is None else self.length.value

    def first_steps(self, rows: Rows) -> Steps | None:
        """Return how differences are taken at the start, or `None` if there are none."""
        if not self.differenced:
            return None
        xp, chosen = rows.xp, self.first_step
        return Steps(
            central=xp.flags(rows.k, self.scheme == "3-point" or chosen is not None),
            fitted=xp.zeros((rows.k, self.batch.n))
            if chosen is None
            else chosen * rows.scales.typical,
            independent=xp.flags(rows.k, False),
        )

    def derivative_cost(self, rows: Rows, steps: Steps | None) -> Array:
        """Count the points at which the function is evaluated for one derivative."""
        n = self.samples
        if steps is None:
            return n if self.scheme == "cs" else 0
        return rows.memo(steps.central, lambda: n + n * rows.xp.integers(steps.central))

    def evaluate(
        self,
        rows: Rows,
        x: Array,
        steps: Steps | None,
        wanted: Callable[[Array], Array],
        box: Box,
        digest: Digest | None = None,
    ) -> tuple[Array, Array, Array]:
        """Return the output, its derivative or the digest of that, and the points this cost.

        `wanted(output)` marks the rows that are worth differencing; the others get zeros.
        """
        xp = rows.xp
        make = digest.make if digest else lambda _, derivative: derivative
        output, *given = self.callables[0](rows, x)
        if len(self.callables) > 1:
            given = list(self.callables[1](rows, x))
        if given:
            derivative = given[0].mT if self.vector else given[0]
            if self.scheme == "given" and rows.region.box is not None:
                # A formula need not hold for a variable that is fixed, as 0 log 0 does not.
                fixed = rows.region.box[0] == rows.region.box[1]
                if not xp.surely_none(fixed):
                    unneeded = (fixed[..., None] if self.vector else fixed) & ~xp.isfinite(
                        derivative
                    )
                    derivative = xp.where(unneeded, 0.0, derivative)
            return output, make(output, derivative), 1
        mask = wanted(output)
        derivatives = digest.blank if digest else xp.zeros((rows.k, x.shape[1], *output.shape[1:]))

        def filled(scheme: Callable[..., Array], chosen: Array) -> Array:
            def differenced(part: Rows, x: Array, output: Array, *others: Any) -> Array:
                return make(output, scheme(part, x, output, *others))

            return rows.where(chosen, differenced, (x, output, chosen, box, steps), derivatives)

        if steps is None:
            derivatives = filled(self._complex_step, mask)
        else:
            forward, central = self._schemes_in_use(rows, steps)
            if forward:
                derivatives = filled(self._forward, mask & ~steps.central)
            if central:
                derivatives = filled(self._central, mask & steps.central)
        return output, derivatives, 1 + xp.integers(mask) * self.derivative_cost(rows, steps)

    def _schemes_in_use(self, rows: Rows, steps: Steps) -> tuple[bool, bool]:
        """Say whether any row takes forward differences, and whether any takes central ones."""
        # Reading the mix of schemes makes the host wait, so it is done once for these rows.
        central = rows.memo(steps.fitted, lambda: rows.xp.count(steps.central))
        return central < rows.k, central > 0

    def _complex_step(self, rows: Rows, x: Array, *_: Any) -> Array:
        return differences.complex_step(self.sampled, rows, x)

    def _forward(
        self, rows: Rows, x: Array, output: Array, moving: Array, box: Box, steps: Steps
    ) -> Array:
        step = forward_step(rows, x, steps) * rows.xp.real_numbers(moving)[:, None]
        return differences.forward(self.sampled, rows, x, output, step, box)

    def _central(
        self, rows: Rows, x: Array, output: Array, moving: Array, box: Box, steps: Steps
    ) -> Array:
        step = central_step(rows, x, steps) * rows.xp.real_numbers(moving)[:, None]
        samples = differences.stencil(self.sampled, rows, x, output, step, box)
        return differences.parabola(rows.xp, samples)[0]


Replace: TypeAlias = Callable[[Differentiable], Differentiable]


def unchanged(function: Differentiable) -> Differentiable:
    return function


def differentiable(
    name: str,
    function: Callable[..., Any],
    jac: Any,
    batch: Batch,
    length: Length | None = None,
    *,
    jac_name: str = "jac",
    first_step: Array = None,
    **options: Any,
) -> Differentiable:
    """Wrap a function and its `jac` as the user gave them. `options` are for `Function`."""
    vector, jac = length is not None, None if jac is False else jac
    shape: tuple[int | Length, ...] = () if length is None else (length,)
    value = Output("values" if vector else "value", shape)
    derivative = Output("Jacobian" if vector else "gradient", (*shape, batch.n))
    joint = jac is True or (isinstance(jac, str) and jac == "autodiff")
    if joint and jac is not True:
        if not batch.xp.has_autodiff:
            raise ValueError(f"{jac_name}='autodiff' needs PyTorch or JAX arrays here")
        function = batch.xp.autodiff(function, vector)
    given = joint or callable(jac)
    if not given and (not isinstance(jac, str | None) or jac not in (*DIFFERENCES, "cs")):
        raise ValueError(
            f"{jac_name} must be True, a callable, None, '2-point', '3-point', 'cs' or "
            f"'autodiff', but got {jac!r:.60}"
        )
    callables = [Function(name, function, batch, [value, derivative][: 1 + joint], **options)]
    if callable(jac):
        options.pop("calling", None)  # which was found for the function itself
        callables.append(Function(jac_name, jac, batch, [derivative], **options))
    return Differentiable(
        batch=batch,
        length=length,
        scheme="given" if given else jac,
        callables=tuple(callables),
        data=callables[0].data,
        first_step=first_step,
    )


def central_step(rows: Rows, x: Array, steps: Steps) -> Array:
    xp = rows.xp
    fitted = xp.maximum(steps.fitted, 8 * xp.eps * xp.abs(x))
    return xp.where(steps.fitted > 0, fitted, CENTRAL_STEP(xp) * step_scale(rows, x))


def forward_step(rows: Rows, x: Array, steps: Steps | None = None) -> Array:
    step = _FORWARD_STEP(rows.xp) * step_scale(rows, x)
    return step if steps is None else rows.xp.maximum(step, steps.fitted)


def step_scale(rows: Rows, x: Array) -> Array:
    """Return the scale that steps are relative to before they are fitted."""
    return rows.xp.maximum(rows.xp.abs(x), _SMALLEST_SCALE(rows.xp) * rows.scales.typical)
