"""Solving for the shared parameters of sets, until it is settled which members belong in them."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from ..._arrays import to_host
from ..._engine.status import Status
from ..._problem.options import Options
from ..._problem.setup import selection
from ..._solve.observers import progress_bar
from ..._solve.runner import Runner
from ..._solve.settings import Execution
from .joint import Joint
from .segments import rows_at

# Solves after which a member that was left out may come back, and after which a set has stalled.
# A member that fails in turn at each of two nearby points would otherwise never let it end.
_READMISSIONS, _MOST_SOLVES = 3, 8
_MOST_STEPS = 100  # by default, as each is a fit of every member


class Outcome(NamedTuple):
    """How each set has ended, on the host."""

    status: np.ndarray
    nit: np.ndarray
    nfev: np.ndarray
    njev: np.ndarray

    @classmethod
    def blank(cls, joint: Joint, status: Status) -> Self:
        return cls(
            *(np.full(joint.batch.size, value, np.int32) for value in (status.value, 0, 0, 0))
        )

    @property
    def success(self) -> np.ndarray:
        return self.status <= Status.ROUNDING.value


def settle(joint: Joint, options: Options) -> Outcome:
    """Minimise sets that have begun, and again whenever their members have changed."""
    xp, size, outcome = joint.xp, joint.batch.size, Outcome.blank(joint, Status.STALLED)
    status, pending = outcome.status, np.ones(size, bool)
    for count in range(_MOST_SOLVES):
        if not len(sets := np.flatnonzero(pending & (joint.segments.count(joint.live) > 0))):
            break
        maxiter = (_MOST_STEPS if options.maxiter is None else options.maxiter) - int(
            outcome.nit[sets].max()
        )
        maxfev = options.maxfev and options.maxfev - int(outcome.nfev[sets].max())
        if maxfev is not None and maxfev < 1:
            status[sets], pending = Status.MAXFEV.value, pending & False
            break
        run = joint.run(
            Options(xtol=options.xtol, gtol=options.gtol, maxiter=maxiter, maxfev=maxfev)
        )
        batch = replace(run.batch, start=run.batch.vectors(joint.summary.x))
        selected, skipped = selection(batch, None, xp.convert(np.isin(np.arange(size), sets)))
        with progress_bar(len(sets), options.progress and not count) as bar:
            how = Execution(jit=False, selected=selected, skipped=skipped, bar=bar)
            (runner := Runner(replace(run, batch=batch), how)).run()
        answers = runner.close(Status.STOPPED)
        status[sets] = to_host(answers.status)[sets]
        for total, counts in zip(
            outcome[1:], (answers.nit, answers.nfev, answers.njev), strict=True
        ):
            total[sets] += to_host(counts)[sets]
        strayed = sets[to_host(xp.any(answers.x != joint.summary.x, axis=-1))[sets]]
        if len(strayed):  # a review has moved it
            joint.trial(strayed, rows_at(xp, answers.x, strayed), xp.full((len(strayed),), xp.huge))
        if joint.keeps_all:
            return outcome
        goes_on = status <= Status.STALLED.value
        pending = joint.reconsider(sets[goes_on[sets]], readmits=count < _READMISSIONS)
    status[pending] = Status.STALLED.value
    return outcome
