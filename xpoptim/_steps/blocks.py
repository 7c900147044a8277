"""Solving a problem in blocks, whose functions may each give a derivative or not."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._batch.batch import Batch
from .._batch.rows import Rows
from .._calls.derivatives import unchanged
from .._calls.function import ValueAloneError
from .._engine.start import start
from .._engine.state import Run
from .._problem.blocks import Functions
from .._problem.options import CommonOptions, make_execution, remakeable
from .._solve.result import Result
from .solve import solve


def solve_blocks(batch: Batch, make: Callable[[Functions], Run], common: CommonOptions) -> Result:
    """A function's first call shows that it gives its value alone, and the solve begins again."""
    alone: set[str] = set()
    how = make_execution(batch, common)
    while True:
        try:
            if how.jit:  # which would be refused before any call
                _call_once(make(Functions(batch, alone, unchanged)))
            return solve(remakeable(lambda own: make(Functions(batch, alone, own))), how, Result)
        except ValueAloneError as error:
            if error.name in alone:
                raise
            alone.add(error.name)


def _call_once(run: Run) -> None:
    rows = Rows(
        replace(run.batch, user_errstate={"all": "ignore"}),
        run.batch.xp.arange(0, min(1, run.batch.size)),
    )
    if rows.k:
        with np.errstate(all="ignore"):
            start(run, rows)
