"""The review of a solve that is not examined: it only turns each pause into a status."""

from .._batch.rows import Rows
from ..methods._judging import Ending, SelfJudging
from .state import Run, State
from .status import Status
from .stopping import OPEN, marked


def unexamined(run: Run, rows: Rows, state: State) -> State:
    """End the waiting problems, by their method's verdict or else by the limit that they met."""
    waiting = (state.reviewed.status == OPEN) & ~state.running
    codes = [
        (waiting, Status.MAXFEV),
        (waiting & (state.nit >= run.maxiter), Status.MAXITER),
        (waiting & state.seems_done, Status.STALLED),
    ]
    if isinstance(run.method, SelfJudging):
        verdicts = (ending for ending in Ending if ending is not Ending.NONE)
        codes += [(waiting & (state.memory.ending == e.value), Status[e.name]) for e in verdicts]
    status = marked(rows, state.reviewed.status, *codes)
    return state._replace(reviewed=state.reviewed._replace(status=status))
