"""SciPy's `Rotation`, as unit quaternions whose scalar part is last."""

import importlib
import math
from functools import partial, reduce
from typing import Any

import numpy as np

from ..reasons import ImpureError
from ..recording import Recording
from ..registry import INSTANCES, REPLACED, Rule
from ..symbol import Symbol, is_symbolic, unwrapped
from .numpy_shapes import as_symbol
from .objects import StandIn, by_library, is_known

_NAME = "scipy.spatial.transform.Rotation"
# Below this square of an angle, a series serves, as a root would spoil the derivatives at zero.
# Its three terms then leave only a rounding.
_SMALL = 1e-5
_LOCKED = 1e-7  # radians from gimbal lock, within which SciPy makes the third angle zero
# Twice this many leave only the leading eigenvector, unless two singular values are under 1% of the
# third. So many at a time stay within the range of float32.
_SQUARINGS = 5


def _parts(vectors: Any) -> list[Any]:
    return [vectors[..., i] for i in range(vectors.shape[-1])]


def _joined(parts: Any) -> Any:
    return np.stack(np.broadcast_arrays(*parts), -1)


def _unit(vectors: Any) -> Any:
    return vectors / np.sqrt(np.sum(vectors * vectors, -1, keepdims=True))


def _product(p: Any, q: Any) -> Any:
    (a, b, c, d), (x, y, z, w) = _parts(p), _parts(q)
    vector = (
        d * x + w * a + b * z - c * y,
        d * y + w * b + c * x - a * z,
        d * z + w * c + a * y - b * x,
    )
    return _joined([*vector, d * w - a * x - b * y - c * z])


class _Rotation(StandIn):
    """Rotations. Those that do not depend on the problem are SciPy's, but for their products."""

    def __init__(self, recording: Recording, quaternions: Any, real: Any = None) -> None:
        super().__init__(recording, f"a {_NAME}", real)
        self._quaternions = as_symbol(recording, quaternions)
        self.single = self._quaternions.ndim == 1

    def __getattribute__(self, name: str) -> Any:
        is_scipys = name.startswith(("as_", "inv", "magnitude")) and self._real is not None
        return self._of_real(name) if is_scipys else super().__getattribute__(name)

    def __len__(self) -> int:
        if self.single:
            raise TypeError("Single rotation has no len().")
        return len(self._quaternions)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, key: Any) -> Any:
        if self.single:
            raise TypeError("Single rotation is not subscriptable.")
        if is_known((self, key)):
            return self._of_real("__getitem__")(key)
        return _Rotation(self._recording, self._quaternions[key])

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, _Rotation):
            return NotImplemented
        if is_known((self, other)):
            return self._of_real("__mul__")(other)
        return _Rotation(self._recording, _product(self._quaternions, other._quaternions))

    def __pow__(self, exponent: Any) -> Any:
        if is_known((self, exponent)):
            return self._of_real("__pow__")(exponent)
        if not is_symbolic(exponent) and exponent in (1, -1):  # which keep the quaternion's sign
            return self if exponent == 1 else self.inv()
        return _Rotation(self._recording, _of_rotvec(self._recording, exponent * self.as_rotvec()))

    def inv(self) -> "_Rotation":
        *vector, w = _parts(self._quaternions)
        return _Rotation(self._recording, _joined([*(-part for part in vector), w]))

    def apply(self, vectors: Any, inverse: bool = False) -> Any:
        vectors, matrix = as_symbol(self._recording, vectors), self.as_matrix()
        if vectors.shape[-1:] != (3,):
            raise ValueError(f"Expected input of shape (..., 3), got {vectors.shape}.")
        matrix = matrix.mT if inverse else matrix
        return vectors @ matrix.mT if self.single else np.sum(matrix * vectors[..., None, :], -1)

    def magnitude(self) -> Any:
        *vector, w = _parts(self._quaternions)
        return 2 * np.arctan2(np.sqrt(sum(part * part for part in vector)), abs(w))

    def as_matrix(self) -> Any:
        x, y, z, w = _parts(self._quaternions)
        rows = (
            (x * x - y * y - z * z + w * w, 2 * (x * y - z * w), 2 * (x * z + y * w)),
            (2 * (x * y + z * w), y * y - x * x - z * z + w * w, 2 * (y * z - x * w)),
            (2 * (x * z - y * w), 2 * (y * z + x * w), z * z - x * x - y * y + w * w),
        )
        return np.stack([_joined(row) for row in rows], -2)

    def as_quat(self, canonical: bool = False, *, scalar_first: bool = False) -> Any:
        """Return the quaternions. A canonical one's first part that is not zero is positive."""
        x, y, z, w = _parts(self._quaternions)
        parts = _joined([w, x, y, z] if scalar_first else [x, y, z, w])
        if not canonical:
            return parts
        leading = reduce(lambda later, part: np.where(part != 0, part, later), (z, y, x, w))
        return np.where(leading[..., None] < 0, -parts, parts)

    def as_rotvec(self, degrees: bool = False) -> Any:
        quaternions = self.as_quat(True)
        vector, w = quaternions[..., :3], quaternions[..., 3:]
        square = np.sum(vector * vector, -1, keepdims=True)
        is_small = square < _SMALL
        sine = np.sqrt(np.where(is_small, 1.0, square))
        ratio = np.where(
            is_small, 1 + square * (1 / 6 + 0.075 * square), np.arctan2(sine, w) / sine
        )
        return vector * (ratio * (360 / math.pi if degrees else 2.0))

    def as_mrp(self) -> Any:
        vector, w = self._quaternions[..., :3], self._quaternions[..., 3:]
        return np.where(w < 0, -vector, vector) / (1 + abs(w))

    def as_euler(self, seq: str, degrees: bool = False, *, suppress_warnings: bool = False) -> Any:
        """Return Euler's angles.

        See Bernardes and Viollet, "Quaternion to Euler angles conversion: a direct, general and
        computationally efficient method", 2022.
        """
        is_extrinsic = seq.islower()
        i, j, k = map("xyz".index, seq if is_extrinsic else seq.lower()[::-1])
        is_proper, k = i == k, 3 - i - j
        sign, q = (i - j) * (j - k) * (k - i) // 2, _parts(self._quaternions)
        a, b, c, d = q[3], q[i], q[j], q[k] * sign
        if not is_proper:
            a, b, c, d = a - c, b + d, c + a, d - b
        middle = 2 * np.arctan2(np.hypot(c, d), np.hypot(a, b))
        half_sum, half_gap = np.arctan2(b, a), np.arctan2(d, c) * (1 if is_extrinsic else -1)
        locks = [abs(middle) <= _LOCKED, abs(middle - math.pi) <= _LOCKED]
        ends = [
            np.select(locks, [2 * half_sum, -2 * half_gap], half_sum - half_gap),
            np.where(locks[0] | locks[1], 0.0, half_sum + half_gap),
        ]
        if not is_proper:
            ends[is_extrinsic], middle = ends[is_extrinsic] * sign, middle - math.pi / 2
        angles = _joined([ends[0], middle, ends[1]])
        angles = angles + 2 * math.pi * (1.0 * (angles < -math.pi) - (angles > math.pi))
        return np.degrees(angles) if degrees else angles


def _of_quat(recording: Recording, quat: Any, *, scalar_first: bool = False) -> Any:
    quaternions = _vectors(recording, quat, 4)
    return _unit(np.roll(quaternions, -1, -1) if scalar_first else quaternions)


def _of_rotvec(recording: Recording, rotvec: Any, degrees: bool = False) -> Any:
    half = _vectors(recording, rotvec, 3) * (math.pi / 360 if degrees else 0.5)
    square = np.sum(half * half, -1, keepdims=True)
    with recording.without_jumps():
        is_small = square < _SMALL
        angle = np.sqrt(np.where(is_small, 1.0, square))
        ratio = np.where(is_small, 1 + square * (square / 120 - 1 / 6), np.sin(angle) / angle)
        w = np.where(is_small, 1 + square * (square / 24 - 0.5), np.cos(angle))
    return np.concatenate([half * ratio, w], -1)


def _of_mrp(recording: Recording, mrp: Any) -> Any:
    vector = _vectors(recording, mrp, 3)
    square = np.sum(vector * vector, -1, keepdims=True)
    return np.concatenate([2 * vector, 1 - square], -1) / (1 + square)


def _of_euler(recording: Recording, seq: str, angles: Any, degrees: bool = False) -> Any:
    """Return the product of turns about the axes. SciPy says which shapes of angles it takes."""
    half = as_symbol(recording, angles) * (math.pi / 360 if degrees else 0.5)
    real = importlib.import_module("scipy.spatial.transform").Rotation
    shape = real.from_euler(seq, np.zeros(half.shape)).as_quat().shape[:-1]
    turns = []
    for axis, angle in zip(seq.lower(), _parts(half.reshape(*shape, len(seq))), strict=True):
        zero = Symbol(recording, recording.graph.full(shape, 0.0), float)
        turns.append(
            _joined([np.sin(angle) if a == axis else zero for a in "xyz"] + [np.cos(angle)])
        )
    return reduce(_product, turns[::-1] if seq.islower() else turns)


def _of_matrix(recording: Recording, matrix: Any, *, assume_valid: bool = False) -> Any:
    """Return the quaternion q of the nearest rotation, with its largest part positive.

    It is the leading eigenvector of a symmetric matrix, which for a true rotation is 4 q q'. See
    Bar-Itzhack, "New method for extracting the quaternion from a rotation matrix", 2000.
    """
    m = 1.0 * as_symbol(recording, matrix)
    if m.shape[-2:] != (3, 3):
        raise ValueError(f"Expected `matrix` to have shape (..., 3, 3), got {m.shape}")
    trace = np.sum(np.diagonal(m, 0, -2, -1), -1)[..., None, None]
    shift = 1.0 if assume_valid else np.sqrt(np.sum(m * m, (-2, -1), keepdims=True) / 3)
    skew = (m - m.mT)[..., [2, 0, 1], [1, 2, 0]][..., None]
    outer = np.block([[m + m.mT + (shift - trace) * np.eye(3), skew], [skew.mT, shift + trace]])
    if not assume_valid:
        outer = outer / (4 * shift)
        for _ in range(2):
            for _ in range(_SQUARINGS):
                outer = outer @ outer
            outer = outer / np.sum(np.diagonal(outer, 0, -2, -1), -1)[..., None, None]
    best = outer[..., 3, :], outer[..., 3, 3:]
    for i in 2, 1, 0:
        row = outer[..., i, :], outer[..., i, i : i + 1]
        best = np.where(row[1] >= best[1], row[0], best[0]), np.maximum(row[1], best[1])
    volume = np.sum(np.cross(m[..., 0, :], m[..., 1, :]) * m[..., 2, :], -1, keepdims=True)
    return np.where((volume > 0) | assume_valid, _unit(best[0]), math.nan)  # where SciPy raises


def _concatenated(recording: Recording, rotations: Any) -> Any:
    if isinstance(rotations, _Rotation):
        return rotations._quaternions
    return np.concatenate([np.atleast_2d(rotation._quaternions) for rotation in rotations])


def _vectors(recording: Recording, value: Any, length: int) -> Any:
    vectors = 1.0 * as_symbol(recording, value)
    if vectors.shape[-1:] != (length,):
        raise ValueError(f"Expected an array of shape (..., {length}), got {vectors.shape}")
    return vectors


_MAKERS: dict[str, Rule] = {
    "from_quat": _of_quat,
    "from_rotvec": _of_rotvec,
    "from_mrp": _of_mrp,
    "from_euler": _of_euler,
    "from_matrix": _of_matrix,
    "concatenate": _concatenated,
}


class _RotationClass:
    def __init__(self, recording: Recording, real: Any) -> None:
        self._recording, self.stands_for = recording, real

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name == "random":
            raise ImpureError(f"{_NAME}.random")
        return partial(self._made, name)

    def __call__(self, quat: Any, *, scalar_first: bool = False) -> Any:
        return self._made("from_quat", quat, scalar_first=scalar_first)

    def _made(self, name: str, /, *args: Any, **options: Any) -> Any:
        recording = self._recording
        if name not in _MAKERS or is_known((*args, *options.values())):
            real = getattr(unwrapped(self), name)
            return by_library(recording, f"the function {_NAME}.{name}", real, *args, **options)
        return _Rotation(recording, _MAKERS[name](recording, *args, **options))


REPLACED[_NAME] = _RotationClass
INSTANCES["scipy.Rotation"] = lambda recording, real, _: _Rotation(recording, real.as_quat(), real)
