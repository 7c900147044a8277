"""Exact products with a Jacobian that is too large to write out."""

from collections.abc import Callable
from typing import NoReturn

from .._arrays import Array
from .._batch.rows import Rows
from .._compile.arrays.graph import Body
from .._compile.arrays.tangents import with_tangent
from .._compile.errors import UntraceableError
from .evaluator import Evaluator


class Sweeper(Evaluator):
    """An evaluator whose call gives the residuals alone."""

    def __call__(self, rows: Rows, x: Array) -> tuple[Array]:  # type: ignore[override]
        rows.real_arrays()
        (residuals,) = self._run(_residuals, rows, x)
        self._first = residuals if self._first is None else self._first
        return (residuals,)

    def swept(self, rows: Rows, x: Array) -> Callable[[Array], Array]:
        """Return the function v -> J v, at x."""
        return lambda direction: self._run(with_tangent, rows, direction, x)[0]

    def gradient_of(self, rows: Rows, x: Array, residual: int) -> Array:
        """Return one row of J."""
        weights = rows.xp.real_numbers(rows.xp.arange(0, self.length or 0) == residual)
        return self.pulled(rows, x, weights[None, :])[1][:, 0, :]

    def _evaluated(self, rows: Rows, x: Array) -> NoReturn:
        """Refuse the whole Jacobian, by which a comparison would excuse values that differ."""
        raise UntraceableError("its values on real arrays are not those of its trace")


def _residuals(body: Body) -> Body:
    return Body(body.parameters, body.outputs[:1])
