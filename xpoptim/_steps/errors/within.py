"""The Hessian of a cost that is minimised within constraints."""

from ..._arrays import Array
from ..._batch.rows import Rows
from ..._solve.active import Moves
from .hessians import Differenced, Measured


class AlongConstraints:
    """The Lagrangian's Hessian, along the moves that keep some rows' active constraints.

    That is the Hessian of the cost with the variables that follow written in terms of the others.
    """

    def __init__(self, hessians: Differenced, rows: Rows, x: Array, multipliers: Array) -> None:
        xp, active, (low, high) = rows.xp, hessians.constraints, rows.region.step_limits(x)
        scale = xp.where(low == high, 0.0, rows.scales.for_steps(x))
        self.moves: Moves = active.moves(rows.index, x, multipliers, scale)
        self.bending = active.bending(rows.index, x, multipliers)
        self._hessians, self._index = hessians, rows.index  # which rises

    def __call__(self, rows: Rows, x: Array, directions: Array, *, whole: bool = True) -> Measured:
        xp, places = rows.xp, rows.xp.searchsorted(self._index, rows.index)
        matrix, bending = xp.take_rows((self.moves.matrix, self.bending), places)
        directions = directions @ matrix.mT
        measured = self._hessians(rows, x, directions, whole=whole)
        return measured._replace(matrix=measured.matrix - directions @ bending @ directions.mT)
