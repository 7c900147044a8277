"""A shared parameter's prior counts once for its set, so one member carries it."""

from typing import Any

import numpy as np

from ..._arrays import to_host
from .membership import Membership


class Carriers:
    """It gives each set's priors to its first member, and later to the first that has succeeded."""

    def __init__(self, membership: Membership) -> None:
        self._membership, self._segments = membership, membership.segments
        posed = [solver.posed for solver in membership.solvers]
        self._priors: list[Any] = [one.fit.priors if one.fit else one.priors for one in posed]
        self._carriers, first = self._segments.firsts, self._priors[0]
        self._is_shared = np.isin(first.places if first else (), _shared_places(membership))
        if self._is_shared.any():
            xp = membership.xp
            self._shares = xp.own(membership.gathered([one.shares.array for one in self._priors]))
            everyone = [xp.arange(0, one.batch.size) for one in posed]
            numbers = membership.gathered(
                [p.numbers.rows(i) for p, i in zip(self._priors, everyone, strict=True)]
            )
            numbers = to_host(numbers)[:, self._is_shared]
            if not np.array_equal(numbers, numbers[self._carriers[self._segments.owners]], True):
                raise ValueError("a shared parameter must have the same prior throughout its set")
            self._write()

    def move_to(self, has_succeeded: np.ndarray) -> np.ndarray:
        """Take the priors from members that have failed. Mark the sets in which that was done."""
        segments, before = self._segments, self._carriers
        if self._is_shared.any():
            size = len(has_succeeded)
            firsts = np.minimum.reduceat(
                np.where(has_succeeded, np.arange(size), size), segments.firsts
            )
            self._carriers = np.where(has_succeeded[before] | (firsts == size), before, firsts)
            self._write()
        return np.asarray(self._carriers != before)

    def _write(self) -> None:
        xp, members = self._membership.xp, np.arange(len(self._segments.owners))
        counts = np.isin(members, self._carriers)[:, None] | ~self._is_shared
        shares = self._membership.scattered(xp.where(xp.convert(counts), self._shares, 0.0), 0.0)
        for priors, array in zip(self._priors, shares, strict=True):
            priors.shares.array = xp.row_major(array)


def _shared_places(membership: Membership) -> list[int]:
    """List the entries of x that are shared, or are tied to none but those and fixed ones."""
    parameters = membership.solvers[0].problem.parameters
    layout, marks = parameters.layout, np.zeros(parameters.layout.size, bool)
    marks[list(membership.sharing.places)] = True
    for name, _, arguments in layout.ties:
        uses = layout.marks("fixed", arguments) & ~layout.marks("fixed", parameters.fixed or ())
        marks |= layout.marks("fixed", [name]) & marks[uses].all()
    return list(np.flatnonzero(marks))
