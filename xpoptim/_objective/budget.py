"""The count of evaluations, held to `maxfev` for each problem."""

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

    def starting_at(self, nfev: Array) -> "Budget":
        """The same limit for other rows."""
        return Budget(self._xp, nfev, self._maxfev)
