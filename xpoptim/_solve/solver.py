"""Solving a problem, and then any of its rows again: from other starts, within other bounds."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from .._arrays import Array, Backend, sliced
from .._batch.batch import Batch
from .._batch.region import Box
from .._batch.rows import Rows
from .._calls.calling import is_for_one_problem
from .._calls.derivatives import Differentiable
from .._calls.function import is_from_user
from .._calls.independence import NotVectorizedError
from .._compile.errors import CompileError, UntraceableError
from .._compile.targets.choice import target_for
from .._engine.state import Run
from .._engine.status import Status
from .._problem.curve_data import unexplained_share
from .._problem.options import Options
from .._problem.problem import Posed, Problem
from .._problem.setup import selection
from .._problem.sharing import Sharing
from .answers import Answers
from .evaluator import Evaluator
from .kernels.choice import general_reluctance
from .kernels.launches import Planned
from .kernels.served_solve import Launched
from .runner import Runner, refusal
from .settings import Execution

_SOLVES_ASIDE = 8  # about as many as a profile or a set takes, for deciding whether to compile
# A step goes where the first solve never did. A function that raises these is outside its domain.
OUTSIDE_DOMAIN = (ArithmeticError, ValueError)


class Trials(NamedTuple):
    """Problems to solve again, which may repeat. What is `None` stays as the caller gave it."""

    index: Array
    start: Array = None
    box: Box = None
    typical: Array = None  # the variables' sizes
    room: Box = None  # where differences may sample, if `box` pins variables

    @classmethod
    def within(cls, xp: Backend, index: Array, start: Array, box: Box) -> "Trials":
        """Return trials in these bounds, whose variables are measured against their new starts."""
        return cls(index, start, box, xp.where(start == 0, 1.0, xp.abs(start)))


class Solver:
    """A posed problem, and what its solves have shown: how to call its function, and the route.

    The first solve decides whether the function is compiled, and the later ones follow it.
    """

    def __init__(self, problem: Problem, xp: Backend) -> None:
        self.problem, self.posed = problem, problem.posed(xp)
        self.compiled: bool | None = None  # until the first solve
        self.why_not_compiled: str | None = None
        self.may_jump = self.integrates = False  # of the traces that have given the derivatives
        self.has_corners = False  # or jumps, in those traces
        self.doubts_slopes = False  # if so, it takes differences of the trace's values
        self.blames_jac = False  # the caller's, for a stall
        self.stopped = False  # by the callback
        self.unfinished: Callable[[], Answers] | None = None  # of a whole solve that has raised
        self.planned: Planned | None = None  # of the last whole solve, if a kernel finished it
        self.launched: Launched | None = None  # for the first solve to go on from
        self._compares_once = False  # its trace with the real function
        self._in_double: Solver | None = None

    @property
    def batch(self) -> Batch:
        return self.posed.batch

    @property
    def xp(self) -> Backend:
        return self.posed.batch.xp

    @property
    def options(self) -> Options:
        return self.posed.options

    @property
    def term(self) -> Any:
        return self.posed.term

    # Solvers of the same problems that differ in one respect

    def _with(self, posed: Posed) -> Self:
        other = copy.copy(self)
        other.posed, other._in_double = posed, None
        return other

    def with_options(self, options: Options) -> Self:
        return self._with(self.posed.with_options(options))

    def quiet(self) -> Self:
        """Return one whose function is not held to the caller's `np.errstate`."""
        return self._with(replace(self.posed, batch=self.batch.quiet()))

    def compared_once(self) -> Self:
        """Return one that trusts the trace which the first solve has compared with the function."""
        other = self._with(self.posed)
        other._compares_once = True
        return other

    def reporting(self, **changes: Any) -> Self:
        """Return one with these changes to its `Fit`, if it is a sum of squares."""
        fit = self.posed.fit
        return self._with(replace(self.posed, fit=fit and replace(fit, **changes)))

    def taken(self, trials: Trials) -> Self:
        """Return one whose whole batch is these trials."""
        return self._with(_of_trials(self.posed, trials))

    def only(self, marks: Array) -> Self:
        """Return one that skips all but the marked problems."""
        selected, skipped = selection(self.batch, None, marks)
        return self._with(replace(self.posed, selected=selected, skipped=skipped))

    def pinning(self, marks: Array, values: Array) -> Self:
        """Return one with variables held, as by `Batch.pinned`."""
        return self._with(replace(self.posed, batch=self.batch.pinned(marks, values)))

    def aside(self, sharing: Sharing | None = None) -> "Solver":
        """Return one for the many solves of a step, with no limits and its own choice of route.

        With `sharing`, its problems are the members of sets, and their shared variables come last.
        """
        options, posed = self.options.unlimited(), self.posed
        size = _SOLVES_ASIDE * (options.whole_size or self.batch.size)
        other = Solver.__new__(Solver)
        vars(other).update(vars(self), compiled=None, _compares_once=True, _in_double=None)
        posed = posed.with_options(options._replace(whole_size=size))
        other.posed = replace(posed, order=sharing and sharing.order)
        return other

    def in_double(self) -> "Solver":
        """Return one that works in float64; or this one, if it does or the device cannot."""
        if self.xp.itemsize == 8 or (wide := self.xp.in_double()) is None:
            return self
        if self._in_double is None:
            with np.errstate(**self.batch.user_errstate):
                other = Solver(self.posed.problem, wide)
            other.posed = replace(other.posed, fit=self.posed.fit)
            other.posed = other.posed.by_rows(self.posed.fault) if self.posed.fault else other.posed
            self._in_double = other
        self._in_double._learn(self)
        return self._in_double

    def adopt(self, aside: "Solver") -> None:
        """Take over what another solver of these problems has shown, in place of a first solve."""
        self._learn(aside)
        posed = replace(self.posed, problem=self.posed.problem._replace(term=aside.term))
        self.posed = posed.by_rows(aside.posed.fault) if aside.batch.row_by_row else posed

    def _learn(self, other: "Solver") -> None:
        for name in ("compiled", "why_not_compiled", "may_jump", "integrates", "doubts_slopes"):
            setattr(self, name, getattr(other, name))

    # Solving

    def solve(
        self,
        trials: Trials | None = None,
        *,
        bar: Any = None,
        is_near: bool | None = None,
        maxiter: int | None = None,
        tolerated: tuple[type[Exception], ...] = (),
    ) -> Answers:
        """Solve the whole batch, or these trials.

        `is_near` says whether the starts are predicted from earlier answers. A trial at which the
        user's function raises a `tolerated` exception is NONFINITE, and harms no other.
        """
        xp, once = self.xp, partial(self._once, bar=bar, is_near=is_near, maxiter=maxiter)
        if trials is None:
            return once(None)
        k = trials.index.shape[0]
        try:
            # Bounds for one row would be taken for common ones, which is another kernel.
            if k == 1 and trials.box is not None and self._jit is not False:
                return sliced(once(xp.take_rows(trials, xp.arange(0, 2) * 0)), slice(1))
            return once(trials)
        except tolerated as error:
            is_unlike_its_trace = isinstance(error, CompileError) and self.compiled
            if not (is_from_user(error) or is_unlike_its_trace):
                raise
        if k == 1:
            return self.unstarted(Status.NONFINITE, trials)
        halves = (sliced(trials, cut) for cut in (slice(k // 2), slice(k // 2, k)))
        how: Any = {"is_near": is_near, "maxiter": maxiter, "tolerated": tolerated}
        return xp.join_rows([Solver.solve(self, half, **how) for half in halves])

    def evaluate(self, index: Array, x: Array) -> Answers:
        """Return the cost of these problems at x, with the gradient that their solves have used."""
        other = self.quiet().with_options(self.options._replace(callback=None, history=False))
        other._compares_once, other.doubts_slopes = True, False
        return Solver.solve(other, Trials(index, x), maxiter=0, tolerated=OUTSIDE_DOMAIN)

    def unstarted(self, status: Status, trials: Trials | None = None) -> Answers:
        """Return the starts as answers with this status, without a call of the function."""
        posed = _of_trials(self.posed, trials)
        return Runner(posed.term.run(posed), self._execution(posed)).close(status)

    def _once(self, trials: Trials | None, bar: Any, is_near: Any, maxiter: Any) -> Answers:
        """Run the engine, and again whenever a call shows the function to be of another form."""
        while True:
            try:
                if self.compiled is None:
                    self.posed = self.term.tested(self.posed)
                posed = _of_trials(self.posed, trials)
                posed = replace(posed, replaced=self._differenced) if self.doubts_slopes else posed
                how, self.launched = self._execution(posed, bar), None
                runner = Runner(_run_of(posed, is_near, maxiter), how)
                if trials is None:
                    self.unfinished = partial(self._closed, runner, Status.UNFINISHED)
                runner.run()
                break
            except Exception as error:
                if (amended := self._amended(error)) is None:
                    raise
                self.posed = amended
        answers = self._closed(runner, Status.STOPPED)
        self.stopped, self.unfinished = runner.stopped, None
        self.planned = runner.planned if trials is None else self.planned
        if answers.r_squared is not None and posed.curves.is_complex:
            # It is to be measured against the best complex constant, and not one for both parts.
            share = unexplained_share(posed.batch, posed.curves)
            answers = answers._replace(r_squared=1 - (1 - answers.r_squared) * share)
        return answers

    def _closed(self, runner: Runner, status: Status) -> Answers:
        """Give this status to the problems that have not ended, and note a first solve's route."""
        answers = runner.close(status)
        if self.compiled is None:
            self.compiled, self.why_not_compiled = runner.compiled, runner.reason
            self.may_jump = any(trace.may_jump for trace in runner.derived)
            self.has_corners = any(not trace.is_smooth for trace in runner.derived)
            self.integrates = any(trace.integrates for trace in runner.derived)
        return answers

    def _differenced(self, function: Differentiable) -> Differentiable:
        """Return the function for central differences, with its trace's values if it has one."""
        evaluator = self.evaluator(function)
        return replace(function if evaluator is None else evaluator.alone(), scheme="3-point")

    def _amended(self, error: Exception) -> Posed | None:
        """Pose the problem anew, if this error only shows how the function is to be called."""
        posed = self.posed
        if not self.batch.row_by_row and posed.problem.may_be_for_one:
            if isinstance(error, NotVectorizedError):
                return posed.by_rows(error)
            if isinstance(error, CompileError) and self._takes_one_problem():
                return posed.by_rows(None)
        return self.term.amended(posed, error)

    def _takes_one_problem(self) -> bool:
        """Ask the real function, which `jit=True` would otherwise never call."""
        recipe = self.term.run(self.posed).objective.recipe()
        if recipe is None or self.term.is_model:  # a model is traced in both ways
            return False
        rows = Rows(replace(self.batch.quiet(), call_rows=3), self.posed.index[:1]).repeated(3)
        functions = (function.callables[0] for function in recipe.functions)
        return any(is_for_one_problem(function, rows, rows.scales.start) for function in functions)

    @property
    def _jit(self) -> bool | None:
        jit = self.options.jit
        return False if self.doubts_slopes or (jit is None and self.compiled is False) else jit

    def _execution(self, posed: Posed, bar: Any = None) -> Execution:
        options, starts = posed.options, self.options.starts
        count = 1 + (starts or 0 if isinstance(starts, int | None) else len(starts))
        is_tied = options.callback is not None and posed.problem.parameters.layout.ties
        return Execution(
            tile=options.tile,
            callback=options.callback,
            history=options.history,
            bar=bar,
            selected=posed.selected,
            skipped=posed.skipped,
            jit=self._jit,
            threads=options.threads,
            whole_size=count * (options.whole_size or self.posed.count),
            shown=posed.ties().callables[0].each if is_tied else None,
            launched=self.launched,
            is_compared=self._compares_once and self.compiled is not None,
        )

    def rehearsed(self) -> str | None:
        """Say why the function would not be compiled, if it would not, without solving."""
        posed, reasons = self.posed, []
        for way in (posed, posed.by_rows(None))[: 1 + posed.problem.may_be_for_one]:
            with np.errstate(all="ignore"):
                reasons.append(Runner(way.term.run(way), self._execution(way)).rehearse())
            if reasons[-1] is None:
                return None
        if self.options.jit and self.batch.size:
            raise refusal(str(reasons[0]))
        return reasons[0]

    def evaluator(self, function: Differentiable) -> Evaluator | None:
        """Compile a function of these problems by itself, if the call allows that and it can be."""
        jit = self.options.jit
        target = None if jit is False else target_for(self.xp)
        if target is None or not self.batch.size or (not jit and general_reluctance(target)):
            return None
        try:
            return Evaluator(
                function, function.batch, target, vouched=bool(jit), threads=self.options.threads
            )
        except UntraceableError:
            return None


# It returns better answers, or more of their fields, and may write over those that it is given.
Step: TypeAlias = Callable[[Solver, Answers], Answers]


def _of_trials(posed: Posed, trials: Trials | None) -> Posed:
    """Return the flat batch of the trials, with their starts, bounds and scales."""
    if trials is None:
        return posed
    posed = posed.taken(trials.index)
    batch, box, room = posed.batch, trials.box, trials.room
    batch = replace(
        batch,
        start=batch.start
        if trials.start is None
        else batch.vectors(batch.xp.real_numbers(trials.start)),
        x_scale=batch.x_scale if trials.typical is None else batch.vectors(trials.typical),
        box=batch.box if box is None else (batch.vectors(box[0]), batch.vectors(box[1])),
        room=room and (batch.vectors(room[0]), batch.vectors(room[1])),
    )
    return replace(posed, batch=batch)


def _run_of(posed: Posed, is_near: bool | None, maxiter: int | None) -> Run:
    run = posed.term.run(posed)
    if is_near is not None and posed.fit is not None:
        run = replace(run, method=run.method.from_nearby(run.batch, is_near))
    return run if maxiter is None else replace(run, maxiter=maxiter)
