"""Comparing a kernel with the array path, on a few problems, before anything rests on it.

`run` calls the real function, and `exact` is the same run as the kernel has it.
"""

from dataclasses import replace

from ..._arrays import Array, Backend, EpsPower
from ..._batch.rows import Rows
from ..._certify.noise import generic_pattern
from ..._compile.errors import UntraceableError
from ..._engine.state import Run
from ..._engine.status import Status
from ..._engine.stopping import OPEN
from ..collector import Collector
from ..loop import Loop
from ..settings import Execution
from .launcher import Launcher
from .program import UNRELIABLE

# Mistakes in tracing are gross, so the check leaves room for functions that lose many digits.
_AGREEMENT = EpsPower(1 / 3)
_MOVES = [[0.0], [0.02], [-0.05], [0.09]]  # from the starts, relative to x's scale
_MOST_STEPS = 200


def _quiet(run: Run) -> Run:
    return replace(run, batch=replace(run.batch, call_rows=4, user_errstate={"all": "ignore"}))


def _blank(exact: Run, launcher: Launcher, count: int) -> dict[str, Array]:
    return Collector(exact).unfilled(count) | {UNRELIABLE: launcher.target.np.zeros(count, "i4")}


def compare_values(run: Run, exact: Run, launcher: Launcher, index: Array) -> None:
    """At four different points."""
    objective, rows = run.objective, Rows(_quiet(run).batch, index)
    xp, start = rows.xp, rows.scales.start
    moves = xp.convert(_MOVES, xp.dtype) * generic_pattern(xp, run.batch.n)
    x = rows.region.inside(start + moves * rows.scales.for_steps(start))
    try:
        given = xp.flags(rows.k, not objective.differenced)
        point = objective.evaluate(rows, x, objective.first_context(rows, x), given)[0]
        real = objective.preview(rows, point)
    except Exception as error:
        raise UntraceableError(f"on real arrays it raised {error!r}") from error
    ours, memory = _blank(exact, launcher, rows.k), launcher.new_memory(rows.k)
    launcher.launch(
        index, memory, ours, {"starts": 1, "rounds": 0, "reviews": 0}, apart=True, start=x
    )

    names = ("fun", "cost", *(() if objective.differenced else ("grad", "jac")))
    pairs = [(ours[name], real[name]) for name in names if name in real and name in ours]
    if point.constraints is not None:
        words = memory[0][:, launcher.compiled.constraint_words].mT
        values = words.reshape(-1, words.shape[-1])[: rows.k].copy().view(x.dtype)
        pairs += zip(values.T, point.constraints.values.T, strict=True)
    if any(_differ(xp, *pair) for pair in pairs):
        raise UntraceableError(
            "its values on real arrays are not those of its trace, as when a function mixes the "
            "rows of a batch, or draws random numbers"
        )


def _differ(xp: Backend, ours: Array, real: Array) -> bool:
    ours, real = (xp.reshape(part, (part.shape[0], -1)) for part in (ours, real))
    finite = [xp.isfinite(part) for part in (ours, real)]
    ours, real = (xp.where(finite[0] & finite[1], part, 0.0) for part in (ours, real))
    apart = xp.largest(ours - real) > _AGREEMENT(xp) * xp.max(xp.abs(real))
    return bool(xp.any(apart | (xp.all(finite[0], axis=-1) != xp.all(finite[1], axis=-1))))


def compare_solves(run: Run, exact: Run, launcher: Launcher, index: Array) -> None:
    """Most must end alike. One may not, as rounding can lead to another minimum."""
    xp, count = run.batch.xp, len(index)
    ours, memory = _blank(exact, launcher, count), launcher.new_memory(count)
    name, first = "cost" if "cost" in ours else "fun", None
    for rounds in (0, *[1] * _MOST_STEPS):
        stages = {"starts": int(not rounds), "rounds": rounds, "reviews": rounds}
        launcher.launch(index, memory, ours, stages, apart=True)
        first = xp.own(ours[name]) if first is None else first
        if xp.none_marked(ours["status"] == OPEN):
            break

    collector = Collector(run)
    limited = replace(_quiet(run), maxiter=min(run.maxiter, _MOST_STEPS))
    try:
        Loop(limited, Execution(selected=index), collector).run()
    except Exception as error:
        raise UntraceableError(f"on real arrays it raised {error!r}") from error
    real = {key: collector.rows_of(key, index) for key in (name, "status")}
    allowed = _AGREEMENT(xp) * (xp.abs(real[name]) + _AGREEMENT(xp) * xp.abs(first))
    wrong = xp.abs(ours[name] - real[name]) > allowed
    solved, also = (found["status"] <= Status.ROUNDING.value for found in (real, ours))
    if 2 * xp.count(solved & (wrong | ~also)) > xp.count(solved):
        raise UntraceableError(
            "on this device the kernel's answers are not those of the array path, which is a "
            "fault of xpoptim's"
        )
