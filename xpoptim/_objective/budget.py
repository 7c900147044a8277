"""The count of evaluations, held to `maxfev` for each problem."""

from collections.abc import Iterator, Sequence
from typing import Any

from .._arrays import Array, Backend


class Budget:
    def __init__(self, xp: Backend, nfev: Array, maxfev: int | None) -> None:
        self._xp, self._maxfev = xp, maxfev
        self.nfev = nfev
        self.exhausted = xp.flags(nfev.shape[0], False)

    def spend(self, wanted: Array, cost: Array) -> Array:
        """Charge the wanted rows that can afford `cost`, and return them."""
        if self._maxfev is not None:
            self.exhausted = self.exhausted | (wanted & (self.nfev + cost > self._maxfev))
            wanted = wanted & ~self.exhausted
        self.nfev = self.nfev + self._xp.integers(wanted) * cost
        return wanted

    def split(self, pieces: Sequence[tuple[slice, Any]]) -> Iterator["Budget"]:
        """A budget for each piece of the rows. Their spending counts once all have been used."""
        shares = [Budget(self._xp, self.nfev[cut], self._maxfev) for cut, _ in pieces]
        yield from shares
        self.nfev, exhausted = self._xp.join_rows([(s.nfev, s.exhausted) for s in shares])
        self.exhausted = self.exhausted | exhausted
