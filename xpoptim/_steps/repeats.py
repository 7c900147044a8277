"""The short way for a call of `curve_fit` that differs from an earlier one only in its numbers.

It runs the same kernel as the long way, and so gives the same bits. Whatever more a call needs,
such as a warning or another precision, is left to the long way.
"""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._batch.bounds import Bounds
from .._compile.policy import policy
from .._compile.tracing.fingerprint import fingerprint
from .._solve.kernels.replay import Replay
from .solve import Fields

_CAPACITY = 16
_LARGEST = 4_000_000  # entries of the Jacobians; beyond this the long way is no great part
_NUMBERS = {float, int, np.float64}
_PLAIN_OPTIONS = {"jit", "threads", "maxiter", "maxfev", "xtol", "gtol", "x_scale", "vectorized"}


class _Kept(NamedTuple):
    t: Array
    replay: Replay


_kept: dict[Hashable, _Kept] = {}  # the most recently used is last; one that is in use is not here


class Repeat(NamedTuple):
    key: Hashable
    t: Array
    numbers: dict[str, Array]  # that may differ between calls

    @classmethod
    def of(
        cls, model: Any, t: Any, numbers: dict[str, Any], options: Any, common: Mapping[str, Any]
    ) -> "Repeat | None":
        """`None` unless the call has plain arrays, and nothing in it could change unseen."""
        arrays = {name: _plain(own) for name, own in numbers.items() if own is not None}
        forms: list[Any] = [policy(), *np.geterr().values()]
        for name, own in (*arrays.items(), ("t", t := _plain(t))):
            if own is None or not 0 < own.size <= _LARGEST:
                return None
            forms.append((name, own.shape, own.dtype, own is numbers.get(name)))
        if not common.keys() <= _PLAIN_OPTIONS or (known := fingerprint(model)) is None:
            return None
        settings = _settings((options, common) if common else options)
        return settings and cls((known, settings, t.item(0), t.item(-1), *forms), t, arrays)

    def run(self) -> Fields | None:
        kept = _kept.pop(self.key, None)
        if kept is None or np.count_nonzero(kept.t != self.t):
            return None
        fields = kept.replay(self.numbers)
        _kept[self.key] = kept
        return fields

    def remember(self, fields: Fields) -> None:
        """Those that the long way gave."""
        make, n = fields.get("_replay"), fields["x"].shape[-1]
        if make is None or self.key in _kept or fields["fun"].size * n > _LARGEST:
            return
        if (replay := make(self.numbers, {"names": fields["names"]})) is not None:
            _kept[self.key] = _Kept(self.t.copy(), replay)
        for key in list(_kept)[:-_CAPACITY]:
            _kept.pop(key, None)


def _plain(value: Any) -> Array | None:
    if type(value) in (list, tuple) and _NUMBERS.issuperset(map(type, value)):
        value = np.array(value)
    return value if type(value) is np.ndarray and value.dtype.kind in "iuf" else None


def _settings(value: Any) -> Any:
    """A fingerprint that also sees into the containers which options come in."""
    kind = type(value)
    if value is None or kind in (bool, str):
        return kind, value
    if kind in (dict, Bounds):
        value = tuple((value if kind is dict else vars(value)).items())
    elif kind not in (list, tuple):
        return fingerprint(value)
    parts = [_settings(part) for part in value]
    return None if None in parts else (kind, *parts)
