"""Comparing a kernel with the array path, on a few problems, before anything rests on it.

`run` calls the real function, and `exact` is the same run as the kernel has it.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ..._arrays import HALF_PRECISION, Array, EpsPower, to_host
from ..._batch.batch import PerProblem
from ..._batch.rows import Rows
from ..._calls.function import is_from_user
from ..._calls.independence import NotVectorizedError
from ..._certify.noise import generic_pattern
from ..._compile.errors import UntraceableError
from ..._engine.state import Run
from ..._engine.status import Status
from ..._engine.stopping import OPEN
from ..collector import Collector
from ..loop import Loop
from ..on_host import Downloaded
from ..settings import Execution
from .engine_module import UNRELIABLE
from .launcher import Launcher

# Mistakes in tracing are gross, so the check leaves room for functions that lose many digits.
AGREEMENT = EpsPower(1 / 3)
INTEGRATORS_SLACK = 100.0  # as theirs have only the digits of their tolerance
# From the starts, of x's scale: unlike, so that mixed rows show, and small, to stay in the domain.
_MOVES = [[0.0], [0.02], [-0.05], [0.09]]
_NUDGES = (1.0, 7.0, 50.0)  # of half the digits: several, as rounding can cancel in one by chance
_MOST_STEPS = 200  # on arrays. The kernel has the rounds of far more, as it may take another way.
_ROUNDS_PER_STEP, _ROUNDS = 10, 8  # the kernel's allowance, and a short launch's share of it


def _quiet(run: Run) -> Run:
    return replace(
        run, remade=None, batch=replace(run.batch, call_rows=4, user_errstate={"all": "ignore"})
    )


def _blank(exact: Run, launcher: Launcher, count: int) -> dict[str, Array]:
    return Collector(exact).unfilled(count, by_columns=launcher.along_points) | {
        UNRELIABLE: launcher.target.np.zeros(count, "i4")
    }


class Comparer:
    """A check of the function's values against the kernel's: near the starts, then at answers."""

    def __init__(self, run: Run, exact: Run, launcher: Launcher, slack: float) -> None:
        self._whole, self._exact, self._launcher = _quiet(run), exact, launcher
        self._run = self._whole  # or, for a device, a copy of some problems on the host
        self._copied: Array = None  # those problems
        self._agreement = slack * AGREEMENT(run.batch.xp)
        self._sizes: dict[str, Array] = {}  # what rounding at an answer may be a share of
        # The fields that are compared.
        self.names = ("fun", "cost", *(() if run.objective.differenced else ("grad", "jac")))

    def _chosen(self, index: Array, known: Mapping[PerProblem, Array] = {}) -> Array:
        """Return the problems' numbers in `_run`, after copying them to the host if need be."""
        if not self._launcher.target.on_device:
            return index
        if index is not self._copied:
            download = Downloaded(self._whole.batch, index, known)
            self._copied, self._run = index, download(self._whole)
        return np.arange(len(index))

    def confirms(
        self, index: Array, results: Mapping[str, Array], known: Mapping[PerProblem, Array]
    ) -> bool:
        """Say whether the real function gives the results of these problems, with no launch.

        The results, and the `known` rows of their data, are on the host. If it does not, the
        function may still be right, and `at` decides.
        """
        index = self._chosen(index, known)
        rows, count = Rows(self._run.batch, index), len(index)
        x = results["x"].reshape(count, -1)
        ours = {name: results[name].reshape(count, -1) for name in self.names if name in results}
        try:
            real = self._real(rows, x, ours)
            if self._differs(ours, real):  # as a minimum of zero does, until its scale is known
                self._note_sizes(self._real(rows, rows.scales.start, ours))
        except Exception as error:
            if not is_from_user(error):
                raise
            return False
        return not self._differs(ours, real)

    def near_starts(self, index: Array, suffices: Callable[..., bool]) -> None:
        """Compare up to four problems near their starts, each moved in its own way.

        `suffices(x, the kernel's fun)` is a cheaper check, for the last of them.
        """
        index = self._chosen(index)
        rows = Rows(self._run.batch, index)
        xp, start = rows.xp, rows.scales.start
        moves = xp.convert(_MOVES[-len(index) :], xp.dtype) * generic_pattern(xp, rows.batch.n)
        x = rows.region.inside(start + moves * rows.scales.for_steps(start))
        ours = self._compiled(index, x)
        if not suffices(x, ours.get("fun")):
            self._compare(rows, x, ours)
        self._note_sizes(ours)

    def sizes_from_starts(self, index: Array) -> None:
        """Only note the values' sizes at the starts, for a function that may blow up near them."""
        index = self._chosen(index)
        self._note_sizes(self._compiled(index, Rows(self._run.batch, index).scales.start))

    def at(self, index: Array, x: Array) -> None:
        """Compare at answers, but for those where the function has lost its digits."""
        index, x = self._chosen(index), to_host(x)
        ours = self._compiled(index, x)
        try:
            self._compare(Rows(self._run.batch, index), x, ours)
        except UntraceableError:
            (steady,) = self._is_steady(index, x, ours).nonzero()
            if len(steady) == len(index):
                raise
            if len(steady):
                index, x = index[steady], x[steady]
                self._compare(Rows(self._run.batch, index), x, self._compiled(index, x))

    def _is_steady(self, index: Array, x: Array, ours: dict[str, Array]) -> Array:
        """Mark the problems whose values, in the kernel and the function, keep their digits.

        Second differences over tiny moves are rounding alone.
        """
        xp, name = self._run.batch.xp, "fun" if "fun" in ours else "cost"
        size, steady = xp.maximum(xp.largest(ours[name]), self._sizes.get(name, 0.0)), index >= 0
        rows = Rows(self._run.batch, index)
        for share in _NUDGES:
            move = x * (share * HALF_PRECISION(xp) * generic_pattern(xp, x.shape[1]))
            low, high = rows.region.step_limits(x)
            move = xp.where(xp.abs(move) < xp.minimum(-low, high), move, 0.0)
            points = x + move, x, x - move
            compiled = [self._compiled(index, point) for point in points]
            real = [self._one_by_one(rows, *pair) for pair in zip(points, compiled, strict=True)]
            for up, middle, down in (compiled, real):
                bend = xp.largest(up[name] + down[name] - 2 * middle[name])
                steady = steady & ~(bend > self._agreement / 100 * size)
        return steady

    def _compare(self, rows: Rows, x: Array, ours: dict[str, Array]) -> None:
        """Raise unless the real function's values at x are `ours`."""
        try:
            real = self._real(rows, x, ours)
        except NotVectorizedError as error:
            raise UntraceableError(f"on real arrays it raised {error!r}") from error
        except Exception:  # a problem that is outside the function's domain must harm no other
            real = self._one_by_one(rows, x, ours)
        if self._differs(ours, real):
            cause = self._cause(rows, x, ours, real)
            raise UntraceableError(f"its values on real arrays are not those of its trace{cause}")
        self._note_sizes(real)

    def _note_sizes(self, fields: dict[str, Array]) -> None:
        if not self._sizes:
            xp = self._run.batch.xp
            self._sizes = {
                name: xp.max(xp.abs(xp.where(xp.isfinite(a), a, 0.0))) for name, a in fields.items()
            }

    def _compiled(self, index: Array, x: Array) -> dict[str, Array]:
        """Return the kernel's values at x, from a launch that takes no steps."""
        launcher, count = self._launcher, len(index)
        fields, memory = _blank(self._exact, launcher, count), launcher.new_memory(count)
        stages = {"starts": 1, "rounds": 0, "reviews": 0}
        if launcher.target.on_device:
            index, x = (
                self._copied[launcher.target.np.asarray(index)],
                launcher.target.np.asarray(x),
            )
        launcher.launch(index, memory, fields, stages, apart=True, start=x)
        fields = {
            name: to_host(fields[name]).reshape(count, -1) for name in self.names if name in fields
        }
        words = memory[0][:, launcher.compiled.constraint_words].mT
        if words.shape[-1]:
            values = to_host(words).reshape(-1, words.shape[-1])[:count].copy().view(launcher.dtype)
            fields |= {f"constraint {i}": column[:, None] for i, column in enumerate(values.T)}
        return fields

    def _real(self, rows: Rows, x: Array, ours: dict[str, Array]) -> dict[str, Array]:
        """Return the real function's values at x, in the fields that `ours` has."""
        xp, objective = rows.xp, self._run.objective
        given = xp.flags(rows.k, not objective.differenced)
        point = objective.evaluate(rows, x, objective.first_context(rows, x), given)[0]
        fields = objective.preview(rows, point)
        if point.constraints is not None:
            fields |= {
                f"constraint {i}": column for i, column in enumerate(point.constraints.values.T)
            }
        return {name: xp.reshape(fields[name], (rows.k, -1)) for name in ours if name in fields}

    def _one_by_one(self, rows: Rows, x: Array, ours: dict[str, Array]) -> dict[str, Array]:
        """Call the real function for each problem. Where it raises, ours must not be finite."""
        xp, problems = rows.xp, []
        for i in range(rows.k):
            fields = {name: values[i : i + 1] for name, values in ours.items()}
            try:
                fields |= self._real(Rows(rows.batch, rows.index[i : i + 1]), x[i : i + 1], fields)
            except Exception as error:
                if all(bool(xp.all(xp.isfinite(values))) for values in fields.values()):
                    raise UntraceableError(f"on real arrays it raised {error!r}") from error
            problems.append(fields)
        return {name: xp.concat([fields[name] for fields in problems], axis=0) for name in ours}

    def _differs(self, ours: dict[str, Array], real: dict[str, Array]) -> bool:
        """Say whether any field differs beyond the agreement, or in being finite."""
        xp = self._run.batch.xp
        for name, values in real.items():
            finite = xp.isfinite(ours[name]), xp.isfinite(values)
            a, b = (xp.where(finite[0] & finite[1], part, 0.0) for part in (ours[name], values))
            allowed = self._agreement * xp.maximum(xp.max(xp.abs(b)), self._sizes.get(name, 0.0))
            whole = [xp.all(part, axis=-1) for part in finite]
            if bool(xp.any((xp.largest(a - b) > allowed) | (whole[0] != whole[1]))):
                return True
        return False

    def _cause(self, rows: Rows, x: Array, ours: dict[str, Array], real: dict[str, Array]) -> str:
        alone = self._one_by_one(rows, x, ours)
        if self._differs(self._one_by_one(rows, x, ours), alone):
            return ": they change from call to call, as with random numbers"
        if self._differs(alone, real):
            return ": it mixes the rows of a batch, as a sum with no axis does"
        if not all(np.isfinite(values).all() for values in real.values()):
            return ": the real ones are not finite there, as after an underflow or an overflow"
        return ", so it uses NumPy in a way that the tracer does not follow"

    def whole_solves(self, index: Array) -> None:
        """Raise unless most of these problems end alike in the kernel and on arrays.

        One may not, as rounding can lead to another minimum. A problem shows nothing if it has not
        ended, or would be handed back to the array path.
        """
        launcher, count = self._launcher, len(index)
        ours, memory = _blank(self._exact, launcher, count), launcher.new_memory(count)
        name = "cost" if "cost" in ours else "fun"
        launcher.launch(index, memory, ours, {"starts": 1, "rounds": 0, "reviews": 0}, apart=True)
        first, steps = to_host(ours[name]).copy(), min(self._whole.maxiter, _MOST_STEPS)
        for _ in range(_ROUNDS_PER_STEP * steps // _ROUNDS + 1):
            stages = {"starts": 0, "rounds": _ROUNDS, "reviews": 1}
            launcher.launch(index, memory, ours, stages, apart=True)
            if not (to_host(ours["status"]) == OPEN).any():
                break
        ours = {key: to_host(ours[key]) for key in (name, "status", UNRELIABLE)}

        index = self._chosen(index)
        run = replace(self._run, maxiter=steps)
        xp, collector = run.batch.xp, Collector(run)
        try:
            Loop(run, Execution(selected=index), collector).run()
        except Exception as error:
            raise UntraceableError(f"on real arrays it raised {error!r}") from error
        real = {key: collector.rows_of(key, index) for key in (name, "status")}
        allowed = self._agreement * (xp.abs(real[name]) + AGREEMENT(xp) * xp.abs(first))
        solved = (real["status"] <= Status.ROUNDING.value) & (ours[UNRELIABLE] == 0)
        # Rounding alone moves a verdict by a grade: CONVERGED to ROUNDING, and that to STALLED.
        also = ours["status"] <= real["status"] + 1
        if 2 * xp.count(solved & ~(also & (ours[name] - real[name] <= allowed))) > xp.count(solved):
            raise UntraceableError(
                "on this device the kernel's answers are not those of the array path, which is a "
                "fault of xpoptim's"
            )
