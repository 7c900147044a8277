"""The pattern of a Jacobian's zeros, by which columns that share no row are differenced at once.

Curtis, Powell and Reid, "On the estimation of sparse Jacobian matrices", 1974.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Backend
from .._batch.rows import Rows


class Sparsity(NamedTuple):
    marks: Array  # (n, m): the variable may change the residual
    groups: Array  # (n,)
    total: int  # of groups

    @classmethod
    def of(cls, xp: Backend, marks: np.ndarray) -> "Sparsity":
        """Put each column, fullest first, into the first group that has none of its rows."""
        groups, taken = np.zeros(len(marks), np.int64), np.zeros((1, marks.shape[1]), bool)
        for column in np.argsort(-marks.sum(axis=1), kind="stable"):
            groups[column] = group = np.argmin(taken[:, marks[column]].any(axis=1))
            taken[group] |= marks[column]
            if group == len(taken) - 1:  # the last is kept empty
                taken = np.vstack([taken, np.zeros_like(taken[:1])])
        return cls(xp.convert(marks), xp.convert(groups), len(taken) - 1)


@dataclass(frozen=True)
class Grouped:
    """A function whose differences are taken by groups of variables."""

    values: Callable[[Rows, Array], Array]
    sparsity: Sparsity

    def __call__(self, rows: Rows, x: Array) -> Array:
        return self.values(rows, x)
