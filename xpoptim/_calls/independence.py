"""The check that a function gives a row the same value alone as in company."""

from collections.abc import Callable

from .._arrays import Array, EpsPower
from .._batch.rows import Rows

# The calls of several rows that are checked. Under a common start the first would show little.
CHECKED_CALLS = frozenset({2, 5, 27})
# Rows may differ by what a relative change of x this large would cause: far above rounding.
ROW_ROUNDING = EpsPower(0.4)
_REPEATS = 3  # calls that must agree, to rule out noise. Empirical: each costs two rows.


class NotVectorizedError(ValueError):
    """A function that was given a batch is only right for one problem at a time."""

    def __init__(
        self, message: str, reason: str = "it does not broadcast over a column of parameters"
    ) -> None:
        super().__init__(message)
        self.reason = reason


def mixes_rows(
    call: Callable[[Rows, Array], Array], rows: Rows, x: Array, together: Array
) -> bool | None:
    """Say whether rows give other values alone than `together`, which is `call(rows, x)`.

    The answer is `None` for a function that is noisy.
    """
    xp = rows.xp
    # A maximum shows in any row but its own, so two are tried, as unlike as can be.
    distance = xp.largest(xp.ratio(x - x[:1, :], xp.abs(x) + xp.abs(x[:1, :])))
    last = xp.arange(0, rows.k) == rows.k - 1
    other = xp.argmax(distance + xp.tiny * xp.real_numbers(last), keepdims=True)
    places = [other * 0, other]

    def alone(x: Array) -> Array:
        return xp.concat(
            [call(rows.subset(place), xp.take(x, place, axis=0)) for place in places], axis=0
        )

    def size(values: Array) -> Array:
        return xp.largest(xp.reshape(xp.where(xp.isfinite(values), values, 0.0), (2, -1)))

    first, company = alone(x), xp.take(together, xp.concat(places), axis=0)
    gap = size(first - company)
    suspect = gap > ROW_ROUNDING(xp) * size(first)
    if xp.none_marked(suspect):
        return False
    nudged = rows.region.inside(x * (1 + ROW_ROUNDING(xp)))
    if xp.none_marked(suspect & (gap > size(alone(nudged) - first))):
        return False
    steady = all(xp.none_marked(size(alone(x) - first) > 0) for _ in range(_REPEATS))
    return True if steady else None
