"""Solving for the shared parameters of sets, until it is settled which curves belong in them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, to_host
from ..._batch.bounds import Bounds
from ..._certify.choice import for_fit
from ..._engine.status import Status
from ..._problem.options import CommonOptions, Problem, make_execution, make_run
from ..._problem.setup import make_batch
from ..._solve.result import Result
from ...methods._levenberg import LevenbergMarquardt
from ..solve import solved
from .joint import Joint, Members, Solver
from .runs import Runs, rows_at

# Solves after which a curve that was left out may come back, and after which a set has stalled.
_READMISSIONS, _MOST_SOLVES = 3, 8
_MOST_STEPS = 100  # by default, as each is a fit of every curve
_LIMITS = {"maxiter": "nit", "maxfev": "nfev"}
_COUNTS = ("nit", "nfev", "njev")


class Settled(NamedTuple):
    joint: Joint
    outcome: dict[str, np.ndarray]  # the status and the counts of each set


def joint_of(solver: Solver, members: Members, runs: Runs, start: Array, **options: Any) -> Joint:
    """A shared parameter must keep within the bounds of every member."""
    xp, tip = solver.xp, slice(-start.shape[1], None)
    lower, upper = runs.largest(members.lower[:, tip]), -runs.largest(-members.upper[:, tip])
    if not xp.none_marked(lower > upper):
        raise ValueError(
            "a shared parameter has fixed values or bounds that leave it no one value for a set"
        )
    typical = runs.largest(members.typical[:, tip])
    common: Any = {"x_scale": xp.where(typical > 0, typical, 1.0)}
    batch = make_batch(xp, start, (), common, bounds=Bounds(lower, upper))
    return Joint(solver, batch, members, runs, **options)


def blank_outcome(joint: Joint, status: Status) -> dict[str, np.ndarray]:
    values = {"status": status.value} | dict.fromkeys(_COUNTS, 0)
    return {name: np.full(joint.batch.size, value, np.int32) for name, value in values.items()}


def settle(joint: Joint, common: CommonOptions) -> Settled:
    """For sets that have begun."""
    xp, size = joint.xp, joint.batch.size
    outcome = blank_outcome(joint, Status.STALLED)
    status, pending = outcome["status"], np.ones(size, bool)
    for count in range(_MOST_SOLVES):
        if not len(sets := np.flatnonzero(pending & (joint.runs.count(joint.live) > 0))):
            break
        options: Any = {name: common.get(name) for name in ("xtol", "gtol", *_LIMITS)}
        options["maxiter"] = _MOST_STEPS if options["maxiter"] is None else options["maxiter"]
        for limit, name in _LIMITS.items():
            if count and options[limit] is not None:
                options[limit] = options[limit] - int(outcome[name][sets].max())
        if options["maxfev"] is not None and options["maxfev"] < 1 and count:
            status[sets], pending = Status.MAXFEV.value, pending & False
            break
        # With the curves' own parameters at their best, a full step is seldom too long.
        method = LevenbergMarquardt().from_nearby(joint.batch, is_near=True)
        run = make_run(Problem(joint, for_fit), method, options)
        batch = replace(run.batch, start=run.batch.per_problem("", joint.summary.x, 1))
        options = {"jit": False, "progress": not count and common.get("progress", False)}
        how = make_execution(batch, options, xp.convert(np.isin(np.arange(size), sets)))
        found = solved(replace(run, batch=batch), how, Result)
        status[sets] = to_host(found["status"])[sets]
        for name in _COUNTS:
            outcome[name][sets] += to_host(found[name])[sets]
        strayed = to_host(xp.any(found["x"] != joint.summary.x, axis=-1))[sets]
        if strayed.any():  # a review has moved it
            own = sets[strayed]
            joint.trial(own, rows_at(xp, found["x"], own), xp.full((len(own),), xp.huge))
        if joint.keeps_all:
            return Settled(joint, outcome)
        goes_on = status <= Status.STALLED.value
        pending = joint.reconsider(sets[goes_on[sets]], readmits=count < _READMISSIONS)
    status[pending] = Status.STALLED.value
    return Settled(joint, outcome)
