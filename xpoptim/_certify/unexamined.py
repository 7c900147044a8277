"""Solves whose answers no review examines."""

from dataclasses import dataclass
from typing import Any, ClassVar

from .._arrays import Array
from .._batch.rows import Rows
from .._objectives.objective import Point
from .certifier import Certifier
from .differencing import Differencing
from .evidence import GradientProbes

# A descent resolves x to `xtol` of itself, but of no less than this share of its bounds' width.
_LEAST_SHARE = 0.03


@dataclass(frozen=True, kw_only=True, eq=False)
class Unexamined(Certifier):
    """It leaves the verdict to a method that is `SelfJudging`."""

    patience: ClassVar[int] = 2**30  # such a method ends its own idle steps

    def patience_after_gains(self, n: int) -> int:
        """Return the whole patience, as there is no review for which to pause early."""
        return self.patience

    def is_short(self, rows: Rows, point: Point, step: Array, gain: Array, moved: Array) -> Array:
        return rows.xp.flags(rows.k, False)


@dataclass(frozen=True, kw_only=True, eq=False)
class Scouting(Unexamined):
    """It ends a descent within a box at its first short step. The caller proves the lowest."""

    patience: ClassVar[int] = 3  # steps that gain nothing, as on a plateau or in noise

    def is_short(self, rows: Rows, point: Point, step: Array, gain: Array, moved: Array) -> Array:
        assert rows.region.box is not None
        xp, width = rows.xp, rows.region.box[1] - rows.region.box[0]
        scale = xp.clamp(xp.abs(point.x), _LEAST_SHARE * width, width)
        return xp.all(xp.abs(step) <= self.xtol * scale, axis=-1)


def by_the_method(*_: Any) -> tuple[Differencing, Certifier]:
    """Return the `Certification` of a method that judges its own answers."""
    return Differencing(), Unexamined(probes=GradientProbes(), xtol=0.0)


def for_scouting(_: Any, xtol: Any, *__: Any) -> tuple[Differencing, Certifier]:
    """Return the `Certification` of a global search's descents."""
    return Differencing(), Scouting(probes=GradientProbes(), xtol=xtol)
