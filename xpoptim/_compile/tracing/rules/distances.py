"""The distances of `scipy.spatial`."""

import math
from functools import partial
from typing import Any

import numpy as np

from ..recording import Recording
from ..registry import implements
from ..symbol import is_symbolic
from .numpy_shapes import as_symbol, concatenate

_of_scipy = partial(implements, library="scipy.spatial.distance.")
_POWERS = {"euclidean": 2, "sqeuclidean": 2, "seuclidean": 2, "cityblock": 1, "chebyshev": math.inf}


def _between(
    recording: Recording,
    name: str,
    metric: Any,
    u: Any,
    v: Any,
    p: Any = 2,
    w: Any = None,
    V: Any = None,
    VI: Any = None,
) -> Any:
    """Return the distances between vectors, which are the last axes of u and v."""
    u, v = (1.0 * as_symbol(recording, vectors) for vectors in (u, v))
    if u.shape[-1] != v.shape[-1]:
        raise ValueError(f"{name} needs vectors of one length, and not {u.shape} and {v.shape}")
    is_estimated = {"seuclidean": V is None, "mahalanobis": VI is None}.get(metric)
    is_listed = metric in (*_POWERS, "minkowski", "mahalanobis", "cosine", "correlation")
    if not is_listed or is_estimated or is_symbolic(p) or "c" in (u.dtype.kind, v.dtype.kind):
        raise recording.refuse(
            f"this use of scipy.spatial.distance.{name}, with metric={metric!r},"
        )
    w = 1 / as_symbol(recording, V) if metric == "seuclidean" else w

    def total(terms: Any) -> Any:
        return np.sum(terms if w is None else terms * as_symbol(recording, w), -1)

    if metric == "mahalanobis":
        return np.sqrt(np.sum(((u - v) @ as_symbol(recording, VI)) * (u - v), -1))
    if metric == "correlation":
        u, v = (a - (total(a) / total(np.ones(a.shape[-1])))[..., None] for a in (u, v))
    if metric in ("cosine", "correlation"):
        return 1 - total(u * v) / np.sqrt(total(u * u) * total(v * v))
    p = float(_POWERS.get(metric, p))
    if p == math.inf:
        is_counted = True if w is None else as_symbol(recording, w) > 0
        return np.max(abs(u - v) * is_counted, -1)
    sums = total((u - v) ** 2 if p == 2 else abs(u - v) ** p)
    return sums if metric == "sqeuclidean" else sums ** (1 / p)


def _points(recording: Recording, points: Any) -> Any:
    points = as_symbol(recording, points)
    if points.ndim != 2:
        raise ValueError("A 2-dimensional array must be passed.")
    return points


@_of_scipy("cdist")
def _cdist(
    recording: Recording,
    XA: Any,
    XB: Any,
    metric: Any = "euclidean",
    *,
    p: Any = 2,
    w: Any = None,
    V: Any = None,
    VI: Any = None,
) -> Any:
    u, v = _points(recording, XA), _points(recording, XB)
    return _between(recording, "cdist", metric, u[:, None], v, p, w, V, VI)


@_of_scipy("pdist")
def _pdist(
    recording: Recording,
    X: Any,
    metric: Any = "euclidean",
    *,
    p: Any = 2,
    w: Any = None,
    V: Any = None,
    VI: Any = None,
) -> Any:
    points = _points(recording, X)
    first, second = np.triu_indices(len(points), 1)
    return _between(recording, "pdist", metric, points[first], points[second], p, w, V, VI)


@_of_scipy("squareform")
def _squareform(recording: Recording, X: Any, force: str = "no", checks: bool = True) -> Any:
    """Turn distances into their matrix, or back. `force` and `checks` can only raise."""
    given = as_symbol(recording, X)
    if given.ndim == 2 and len(given) == given.shape[1] and force.lower() != "tomatrix":
        return given[np.triu_indices(len(given), 1)]
    n = math.isqrt(2 * given.size) + 1
    if given.shape != (n * (n - 1) // 2,) or force.lower() == "tovector":
        raise ValueError(f"an array of shape {given.shape} does not hold distances in that form")
    places = np.zeros((n, n), int)
    places[np.triu_indices(n, 1)] = np.arange(1, given.size + 1)
    return concatenate(recording, [np.zeros(1, given.dtype), given])[places + places.T]


def _of_two(metric: str, recording: Recording, u: Any, v: Any, w: Any = None) -> Any:
    return _between(recording, metric, metric, u, v, w=w)


for _metric in "euclidean", "sqeuclidean", "cityblock", "chebyshev", "cosine", "correlation":
    _of_scipy(_metric)(partial(_of_two, _metric))
_of_scipy("minkowski")(
    lambda recording, u, v, p=2, w=None: _between(recording, "minkowski", "minkowski", u, v, p, w)
)
_of_scipy("mahalanobis")(
    lambda recording, u, v, VI: _between(recording, "mahalanobis", "mahalanobis", u, v, VI=VI)
)
implements("distance_matrix", library="scipy.spatial.")(
    lambda recording, x, y, p=2: _cdist(recording, x, y, "minkowski", p=p)
)
