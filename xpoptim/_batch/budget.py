"""The count of evaluations, held to `maxfev` for each problem."""

from typing import NamedTuple, Self

from .._arrays import Array, Backend, one_pass


class Budget(NamedTuple):
    nfev: Array
    njev: Array
    limit: Array | None = None
    exhausted: Array | None = None  # something was refused

    @classmethod
    def of(cls, xp: Backend, k: int, maxfev: int | None) -> Self:
        """Return an unspent budget for k problems."""
        if maxfev is None:
            return cls(nfev=xp.counters(k), njev=xp.counters(k))
        return cls(
            nfev=xp.counters(k),
            njev=xp.counters(k),
            limit=xp.counters(k) + maxfev,
            exhausted=xp.flags(k, False),
        )

    def allowed(self, wanted: Array, cost: Array) -> Array:
        """Mark the wanted rows that can afford `cost`."""
        return wanted if self.limit is None else wanted & (self.nfev + cost <= self.limit)

    def charged(self, xp: Backend, mask: Array, cost: Array, derivatives: Array = None) -> Self:
        nfev, njev = _added(xp, self.nfev, self.njev, mask, cost, derivatives)
        return type(self)(nfev, njev, self.limit, self.exhausted)

    def spend(
        self, xp: Backend, wanted: Array, cost: Array, derivatives: Array = None
    ) -> tuple[Self, Array]:
        """Charge the wanted rows that can afford `cost`, and return them too."""
        if self.exhausted is None:
            return self.charged(xp, wanted, cost, derivatives), wanted
        exhausted = self.exhausted | (wanted & ~self.allowed(wanted, cost))
        wanted = wanted & ~exhausted
        return self._replace(exhausted=exhausted).charged(xp, wanted, cost, derivatives), wanted

    def refused(self, mask: Array) -> Array:
        """Keep the marks of those rows that were refused an evaluation."""
        return mask & (False if self.exhausted is None else self.exhausted)


@one_pass
def _added(
    xp: Backend, nfev: Array, njev: Array, mask: Array, cost: Array, derivatives: Array
) -> tuple[Array, Array]:
    count = xp.integers(mask)

    def times(number: Array) -> Array:
        return count if isinstance(number, int) and number == 1 else count * number

    return nfev + times(cost), njev if derivatives is None else njev + times(derivatives)
