"""The solver of linear problems with bounds, which pivots until it has the exact answer."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from .._arrays import HALF_PRECISION, Array, Backend, EpsPower, linalg
from .._batch.batch import PerProblem
from .._compile.errors import UntraceableError
from .._compile.targets.choice import target_for
from .._engine.status import Status
from .._objectives.fitting.covariance import scaled_by_scatter
from .._objectives.fitting.factors.dense import orthogonalised
from .._problem.setup import shape_of
from .answers import INTEGERS, Answers, blank_value
from .kernels.choice import general_reluctance
from .kernels.linear_kernel import LinearKernel
from .linear_fields import LinearInputs, linear_fields
from .runner import refusal
from .solver import Solver, Trials

# A pivot's cost grows with the room for free variables, and with bounds most answers have few. So
# the problems are tried with this many slots, and those that need more with so many times more.
_FIRST_SLOTS, _MORE_SLOTS = 8, 4
_PIVOTS_PER_VARIABLE = 20  # SciPy's `nnls` allows three; a problem that needs more is cycling
_LARGEST_COMPILED = 2**17  # entries of A, beyond which BLAS is as fast as a kernel's loops
_TILE_ENTRIES = 2**20  # of the matrices of a tile on arrays
_RANK_STEP = 4  # to a multiple of which a rank is raised, so that few kernels serve one shape
_COLUMN_ERROR = EpsPower(0.8)  # as for a fit's exact Jacobian


class LinearSolver(Solver):
    """It only solves the whole batch, as no step can improve the answers."""

    def solve(self, trials: Trials | None = None, *, bar: Any = None, **_: Any) -> Answers:
        xp, (m, n), options = self.xp, self.batch.data[0].core, self.options
        self.why_not_compiled, inputs, results = self.rehearsed(), self._inputs(), self._blank()
        limits = [limit for limit in (options.maxiter, options.maxfev) if limit is not None]
        maxiter, index = min(limits, default=_PIVOTS_PER_VARIABLE * (n + 1)), self.posed.index

        def is_open(part: Array) -> Array:
            return xp.take(results["status"], part) == Status.UNFINISHED.value

        def note(part: Array) -> None:
            if bar is not None:
                bar.update(xp.count(~is_open(part)))

        rank = inputs["columns"].core[1] if "columns" in inputs else min(m, n)
        for slots in _rooms(rank, self.batch.box is not None):
            if index.shape[0]:
                if not self._in_kernel(inputs, index, slots, maxiter, results, note):
                    self._on_arrays(inputs, index, slots, maxiter, results, note)
                index = xp.take(index, xp.nonzero(is_open(index))[0])
        self.compiled = self.why_not_compiled is None
        counts = dict.fromkeys(("nfev", "njev"), results["nit"] + 1)
        answers = Answers(**results, **counts)
        return self._with_skipped(self._with_errors(answers) if self.term.covariance else answers)

    def rehearsed(self) -> str | None:
        jit = self.options.jit
        target = target_for(self.xp)
        if jit is False:
            return "jit=False was passed"
        reason: str | None
        if target is None:
            reason = "the arrays of this library are not compiled for"
        elif math.prod(self.batch.data[0].core) > _LARGEST_COMPILED and not jit:
            reason = "A is so large that the array library's own products are as fast"
        else:
            reason = None if jit else general_reluctance(target)
        if jit and reason:
            raise refusal(reason)
        return reason

    def _inputs(self) -> dict[str, PerProblem]:
        """Return the `LinearInputs` by name. A common A is cut to as many rows as its rank."""
        xp, batch = self.xp, self.batch
        (matrix, b), (m, n) = batch.data, batch.data[0].core
        box = batch.box or [batch.vectors(xp.full((1, n), side)) for side in (-math.inf, math.inf)]
        inputs = {"matrix": matrix, "b": b, "lower": box[0], "upper": box[1]}
        if len(shape_of(self.term.matrix)) == 2:
            whole = xp.real_numbers(matrix.array)[0, ...]
            unit = xp.ratio(whole, xp.largest(whole.mT))
            vectors, values, _ = xp.linalg.svd(unit, full_matrices=False)
            rank = xp.count(values > xp.eps * values[0])
            rotation = vectors[:, : min(m, n, _RANK_STEP * (1 + max(rank - 1, 0) // _RANK_STEP))].mT
            inputs["rotation"] = batch.per_problem("", rotation, 2)
            inputs["columns"] = batch.per_problem("", columns := (rotation @ whole).mT, 2)
            is_sound = xp.count(values > HALF_PRECISION(xp) * values[0]) == n
            if is_sound and next(_rooms(n, batch.box is not None)) == n:
                inputs["inverse"] = batch.per_problem("", linalg.inverse(xp, columns), 2)
        return inputs

    def _blank(self) -> dict[str, Array]:
        """Allocate the fields that `linear_fields` gives and the caller wants."""
        xp, (m, n), size = self.xp, self.batch.data[0].core, self.batch.size
        shapes: dict[str, tuple[int, ...]] = {"fun": (m,)} if self.term.keep_fun else {}
        shapes |= dict.fromkeys(("x", "grad", "active_mask"), (n,))
        shapes |= dict.fromkeys(("cost", "optimality", "nit", "status"), ())
        return {
            name: xp.empty(
                (size, *shape), dtype=xp.int32 if name in INTEGERS else xp.dtype, device=xp.device
            )
            for name, shape in shapes.items()
        }

    def _in_kernel(
        self, inputs: Any, index: Array, slots: int, maxiter: int, results: Any, note: Any
    ) -> bool:
        """Solve these problems in a kernel, and tell whether that could be done."""
        target = target_for(self.xp)
        if self.why_not_compiled is not None or target is None:
            return False
        try:
            kernel = LinearKernel(target, inputs, slots, results)
        except UntraceableError as error:
            if self.options.jit:
                raise refusal(str(error)) from None
            self.why_not_compiled = str(error)
            return False
        kernel.run(index, maxiter, self.options, note)
        return True

    def _on_arrays(
        self,
        inputs: Any,
        index: Array,
        slots: int,
        maxiter: int,
        results: Any,
        note: Callable[..., None],
    ) -> None:
        xp = self.xp
        for part in self._tiles(index):
            given = {name: _rows(xp, values, part) for name, values in inputs.items()}
            given["b"] = inputs["b"].rows(part)
            fields = linear_fields(xp, LinearInputs(**given), slots, maxiter)
            for name, whole in results.items():
                results[name] = xp.put_rows(whole, part, fields[name])
            note(part)

    def _tiles(self, index: Array) -> Iterator[Array]:
        (m, n), size = self.batch.data[0].core, index.shape[0]
        tile = self.options.tile or max(1, _TILE_ENTRIES // (max(m, n) * n))
        return (index[first : min(first + tile, size)] for first in range(0, size, tile))

    def _with_errors(self, answers: Answers) -> Answers:
        """Add the covariance. As in any fit, a variable on a bound still counts as free."""
        xp, batch, (m, n) = self.xp, self.batch, self.batch.data[0].core
        cov, dof = xp.full((batch.size, n, n), math.inf), xp.zeros((batch.size,))
        roots = xp.zeros((batch.size, n * (n + 1) // 2))
        for part in self._tiles(self.posed.index):
            columns, box = _rows(xp, batch.data[0], part).mT, batch.box
            fixed = box and _rows(xp, box[0], part) == _rows(xp, box[1], part)
            factor = orthogonalised(xp, xp.zeros((columns.shape[0], m)), columns)
            if fixed is not None and fixed.shape[0] > columns.shape[0]:
                factor = xp.take_rows(factor, 0 * part)
            errors = _COLUMN_ERROR(xp) * factor.lengths(xp)
            fixed = None if fixed is None else xp.broadcast_to(fixed, errors.shape)
            (inverse, root), cost = factor.inverse(xp, errors, fixed), xp.take(answers.cost, part)
            freedom = xp.full(cost.shape, m - n)
            freedom = (
                freedom if fixed is None else freedom + xp.sum(xp.real_numbers(fixed), axis=-1)
            )
            if not self.term.absolute_sigma:
                inverse = scaled_by_scatter(xp, inverse, cost, freedom)
            inverse = xp.where(xp.isfinite(cost)[:, None, None], inverse, math.nan)
            cov, dof = xp.put_rows(cov, part, inverse), xp.put_rows(dof, part, freedom)
            roots = xp.put_rows(roots, part, xp.broadcast_to(root, (part.shape[0], root.shape[1])))
        return answers._replace(
            cov=cov,
            root=roots,
            stderr=xp.sqrt(xp.diagonal(cov)),
            dof=xp.integers(dof),
            reduced_chi2=xp.where(dof > 0, 2 * answers.cost / dof, math.nan),
        )

    def _with_skipped(self, answers: Answers) -> Answers:
        xp, skipped = self.xp, self.posed.skipped
        if skipped is None:
            return answers

        def blanked(name: str, field: Array) -> Array:
            blank = xp.full((), blank_value(name), field.dtype)
            return xp.put_rows(
                field, skipped, xp.broadcast_to(blank, (skipped.shape[0], *field.shape[1:]))
            )

        given = answers._asdict().items()
        return Answers(**{name: blanked(name, field) for name, field in given if field is not None})


def _rooms(most: int, has_bounds: bool) -> Iterator[int]:
    """Yield the numbers of slots to try. The last is enough for any answer."""
    slots = _FIRST_SLOTS
    while has_bounds and 2 * slots <= most:
        yield slots
        slots *= _MORE_SLOTS
    yield most


def _rows(xp: Backend, values: PerProblem, index: Array) -> Array:
    """Return the rows of these problems, or the one that they share."""
    return xp.real_numbers(values.array) if values.array.shape[0] == 1 else values.rows(index)
