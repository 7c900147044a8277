"""The pattern of a Jacobian's zeros, by which columns that share no row are differenced at once.

Curtis, Powell and Reid, "On the estimation of sparse Jacobian matrices", 1974.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Backend
from .._arrays.pattern import Pattern
from .._batch.rows import Rows

# The columns of a longer row get a group each, or the rows' bits would grow as a dense matrix does.
_MOST_BITS = 4096


class Sparsity(NamedTuple):
    marks: Array  # (n, m): the variable may change the residual
    groups: Array  # (n,)
    total: int  # of groups

    @classmethod
    def of(cls, xp: Backend, marks: np.ndarray) -> "Sparsity":
        groups = column_groups(Pattern.of(marks.T))
        return cls(xp.convert(marks), xp.convert(groups), int(groups.max()) + 1)


def column_groups(pattern: Pattern) -> np.ndarray:
    """Put each column, fullest first, into the first group that has none of its rows."""
    is_alone = np.zeros(pattern.shape[1], bool)
    is_alone[pattern.columns[(pattern.row_counts > _MOST_BITS)[pattern.rows]]] = True
    order = np.argsort(-pattern.column_counts, kind="stable")
    rows_of, groups = pattern.rows_by_column(), [0] * len(order)
    taken = [0] * pattern.shape[0]  # a bit for each group that has a column in the row
    for column in order[~is_alone[order]].tolist():
        rows, clashes = rows_of[column], 0
        for row in rows:
            clashes |= taken[row]
        bit = ~clashes & (clashes + 1)
        for row in rows:
            taken[row] |= bit
        groups[column] = bit.bit_length() - 1
    return np.where(is_alone, max(groups) + np.cumsum(is_alone), groups)


@dataclass(frozen=True)
class Grouped:
    """A function whose differences are taken by groups of variables."""

    values: Callable[[Rows, Array], Array]
    sparsity: Sparsity

    def __call__(self, rows: Rows, x: Array) -> Array:
        return self.values(rows, x)
