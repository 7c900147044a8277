"""Each method's directions, written densely from its paper.

A reference is given the steps that were taken, and yields the direction that should follow each.
So it holds for any search, and shares no code with the library.
"""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm


class Move(NamedTuple):
    s: np.ndarray
    y: np.ndarray
    g: np.ndarray  # after the step
    old: np.ndarray  # the gradient before it
    x: np.ndarray
    rise: float


def bfgs(H, s, y):
    E = np.eye(len(s)) - np.outer(s, y) / (s @ y)
    return E @ H @ E.T + np.outer(s, s) / (s @ y)


def direct_bfgs(B, s, y):
    return B - np.outer(B @ s, B @ s) / (s @ B @ s) + np.outer(y, y) / (s @ y)


def identity(moves):
    return np.eye(len(moves[0].s))


def self_scaling_bfgs(moves):
    H = identity(moves)
    for k, (s, y, g, *_) in enumerate(moves):
        ratio = s @ y / (y @ H @ y)
        H = bfgs(H * (np.clip(ratio, 1, 2) if k else 2 * ratio), s, y)
        yield -H @ g


def lbfgs(moves, m):
    for k, (s, y, g, *_) in enumerate(moves):
        H = s @ y / (y @ y) * identity(moves)
        for earlier in moves[max(0, k + 1 - m) : k + 1]:
            H = bfgs(H, earlier.s, earlier.y)
        yield -H @ g


def cg(moves, rule, restart, period=None, preconditioner=None):
    """LeNir, (2.20), (2.26), (3.2) and (3.3)."""
    M = identity(moves) if preconditioner is None else np.diag(preconditioner)
    d, steps, period = -M @ moves[0].old, 0, period or len(M) + (rule == "fr")
    for s, y, g, old, *_ in moves:
        top = g @ M @ g if rule == "fr" else y @ M @ g
        d, steps = -M @ g + top / (y @ d if rule == "hs" else old @ M @ old) * d, steps + 1
        if rule == "perry":
            d = -(M - np.outer(s, M @ y) / (s @ y) + np.outer(s, s) / (s @ y)) @ g
        elif rule == "memoryless":
            d = -bfgs(M, s, y) @ g
        due = restart in ("periodic", "both") and steps >= period
        if (
            due
            or g @ d > 0
            or (restart in ("powell", "both") and abs(old @ M @ g) > 0.2 * g @ M @ g)
        ):
            d, steps = -M @ g, 0
        yield d


def beale(moves, preconditioner=None):
    """LeNir, (2.21) and (2.32)."""
    M = identity(moves) if preconditioner is None else np.diag(preconditioner)
    anchor, steps = moves[0], 0
    for move in moves:
        s, y, g, old, *_ = move
        two = -M @ g + (y @ M @ g) / (y @ s) * s
        three = two + (anchor.y @ M @ g) / (anchor.y @ anchor.s) * anchor.s
        square = g @ M @ g
        sound = abs(old @ M @ g) <= 0.2 * square and -1.2 * square <= g @ three <= -0.8 * square
        if sound and 0 < steps < len(M):
            steps += 1
            yield three
        else:
            anchor, steps = move, int(g @ two < 0)
            yield two if steps else -M @ g


def vsqn(moves, m, scaled=True, period=None, restart="powell"):
    """LeNir, (3.29)."""
    H, stored, steps = identity(moves), 0, 0
    for s, y, g, old, *_ in moves:
        tested, steps = g if restart == "powell" else H @ g, steps + 1
        due = steps >= (period or len(s)) or abs(old @ tested) > 0.2 * g @ tested
        if stored == 0 or (stored == m and due):
            H, stored, steps = (s @ y / (y @ y) if scaled else 1) * identity(moves), 0, 0
        yield -bfgs(H, s, y) @ g
        if stored < m:
            H, stored = bfgs(H, s, y), stored + 1


def cgqn(moves, m, scaled=False, period=None):
    """LeNir, (3.17) and (3.25); and the search must have met (2.28)."""
    H, stored, steps = identity(moves), 0, 0
    for s, y, g, old, *_ in moves:
        beta, steps = (y @ H @ g) / (y @ s), steps + 1
        assert beta * (s @ g) <= 0.2 * g @ H @ g
        if steps < (period or len(s)) and abs(old @ H @ g) <= 0.2 * g @ H @ g:
            yield -H @ g + beta * s
            continue
        if stored % m == 0:
            H = (s @ y / (y @ y) if scaled else 1) * identity(moves)
        H, stored, steps = bfgs(H, s, y), stored + 1, 0
        yield -H @ g


def variable_metric(moves, name, reset=False, safeguarded=True, beta=None, scaling="first"):
    """Pearson's Algorithms 1 to 4 and 7, and LeNir's (2.34) and (2.38)."""
    H = first = estimate = identity(moves)
    n, steps = len(H), 0
    for k, (s, y, g, *_) in enumerate(moves):
        if k == 0 and scaling != "never" and (safeguarded or name == "broyden"):
            H = first = estimate = s @ y / (y @ y) * H
        a, b, Hy, yH, steps = y @ H @ y, s @ y, H @ y, y @ H, steps + 1
        projected, w = H - np.outer(Hy, yH) / a, Hy / a - s / b
        if name == "broyden":
            H = (projected + beta * a * np.outer(w, w)) * (b / a if scaling == "always" else 1)
            H = H + np.outer(s, s) / b
        elif name == "dfp":
            H = projected + np.outer(s, s) / b
        elif name in ("mccormick", "pearson"):
            H = H + np.outer(s - Hy, s / b if name == "mccormick" else yH / a)
        else:
            estimate = estimate + np.outer(s - estimate @ y, yH) / a
            H = estimate if name == "projected-newton" and steps % n == 0 else projected
        period = n if name == "projected-gradient" else n + 1 if reset else np.inf
        if steps >= period or (safeguarded and g @ H @ g <= 0):
            H, estimate, steps = first, first, 0
        yield -np.sign(g @ H @ g) * g @ H


def nearest_to_origin(a, b):
    """Pytlak's Nr{a, b}."""
    return a - np.clip(a @ (a - b) / ((a - b) @ (a - b)), 0, 1) * (a - b)


def shortest(g, y, d, rule):
    """Pytlak, (2) and (4)."""
    return -nearest_to_origin(g, -(g @ g / abs(y @ g) if rule == "pr" else 1) * d)


def shortest_residuals(moves, rule, restart=True):
    d = -moves[0].old
    for k, (_, y, g, *_) in enumerate(moves, 1):
        d = -g if restart and k % (len(g) + 1) == 0 else shortest(g, y, d, rule)
        yield d


def rotated(F, weights):
    """F times the Givens rotations, bottom pair first, that take `weights` onto the first axis."""
    F, weights = F.copy(), weights.copy()
    for i in reversed(range(len(F) - 1)):
        c, s = weights[i : i + 2] / norm(weights[i : i + 2])
        G = np.array([[c, -s], [s, c]])
        F[:, i : i + 2], weights[i : i + 2] = F[:, i : i + 2] @ G, weights[i : i + 2] @ G
    return F


def powell_scaling(moves, floor):
    """Pytlak, (20)."""
    D, sigma = np.sqrt(moves[0].s @ moves[0].y) / norm(moves[0].y) * identity(moves), np.inf
    for s, y, g, old, *_ in moves:
        D = rotated(D, old @ D)
        D = D - np.outer(s, y @ D) / (s @ y)
        D[:, 0] = s / np.sqrt(s @ y)
        lengths = norm(D, axis=0)
        sigma = {"smallest": min(sigma, lengths[0]), "largest": lengths.max(), "none": 0}[floor]
        D[:, 1:] *= np.maximum(sigma / lengths[1:], 1)
        yield -D @ D.T @ g


def column_scaling(moves, limits, m=np.inf, period=np.inf, rule="pr"):
    """Pytlak, (21) to (28); with `m` and `period`, PSRCS."""
    L = d = None
    for k, (s, y, g, *_) in enumerate(moves, 1):
        j, first = (k + 1) % period, y / np.sqrt(s @ y)
        if k == 1 or j == 0:
            L = norm(first) * identity(moves)
        if 1 <= j <= m:
            W = rotated(L, s @ L)
            W[:, 0] = first
            if limits:
                W[:, 1:] *= (
                    np.clip(norm(W, axis=0), *np.multiply(limits, norm(first))) / norm(W, axis=0)
                )[1:]
            L = np.linalg.cholesky(W @ W.T)
        scaled = np.linalg.solve(L, g)
        d = np.linalg.solve(
            L.T, shortest(scaled, np.linalg.solve(L, y), d @ L, rule) if j > m else -scaled
        )
        yield d


def reduced_hessian(moves, m, rule=None, rescale=True, basis="directions", threshold=1e-4):
    """Pytlak, section III, with B held in full. With a `rule`, R-HPCG."""
    g = moves[0].old
    sigma = np.abs(g).max() / 0.3  # the first trial moves no variable by more than 0.3
    spanning, accepted, d = [g], True, -g / sigma
    B = sigma * np.outer(g, g) / (g @ g)
    for s, y, g, *_ in moves:
        if accepted and basis == "directions":
            spanning[-1] = s
        Z = np.linalg.qr(np.transpose(spanning))[0]
        w = g - Z @ (g @ Z)
        if accepted := norm(w) > threshold * norm(g):
            w = w / norm(w)
            spanning, Z, B = [*spanning, g], np.c_[Z, w], B + sigma * np.outer(w, w)
        B = direct_bfgs(B, s, Z @ (y @ Z))
        if rescale:
            sigma = y @ y / (s @ y)
            B = B + accepted * (sigma - 1 / np.linalg.inv(Z.T @ B @ Z)[-1, -1]) * np.outer(w, w)
        spanning = spanning[-m:]
        Z = np.linalg.qr(np.transpose(spanning))[0]
        L = np.linalg.cholesky(Z.T @ B @ Z)
        B, scaled = Z @ L @ L.T @ Z.T, np.linalg.solve(L, g @ Z)
        scaled = shortest(scaled, np.linalg.solve(L, y @ Z), d @ Z @ L, rule) if rule else -scaled
        d = Z @ np.linalg.solve(L.T, scaled)
        yield d


def conic(moves, c_at, k, imperfect, safeguarded):
    """The first cycle of Lukšan's Algorithms 3.1 and 4.1, given the true c."""
    c, g = c_at(moves[0].x), moves[0].g
    P = identity(moves) - np.outer(c, c) / (c @ c)
    u, v, h = c, 0, P @ g
    yield -h
    for i, (s, change, g, _, _, rise) in enumerate(moves[1 : len(c)], 2):
        y = change - k * rise * c
        u = u - (y @ (u if safeguarded else c)) / (y @ s) * s
        v, h = v - (s @ g) / (s @ y) * s, P @ y - (s @ y) / (s @ h) * h if imperfect else P @ g
        d = -h + (y @ h) / (y @ s) * s
        if i == len(c) and imperfect:
            yield v
            g = moves[i].g
        d = d if i < len(c) else u
        yield -np.sign(g @ d) * d


def vmcg(moves, x0, separable, D, rank, update, safeguarded, cap):
    """Oren's Algorithm 1, for blocks D of shape (h, m, m)."""

    def frozen_at(g):
        values, vectors = np.linalg.eigh(D)
        F = (vectors * np.abs(values)[:, None]) @ vectors.mT
        return (
            F
            * np.minimum(1, (cap or np.inf) / norm(times(F, g).reshape(x0.shape), axis=1))[
                :, None, None
            ]
        )

    def times(F, g):
        return np.einsum("hij,hj->hi", F, g.reshape(x0.shape)).ravel()

    D, frozen = D.copy(), frozen_at(moves[0].old)
    d = -times(frozen, moves[0].old)
    for k, (s, _, g, old, x, _) in enumerate(moves, 1):
        change = separable(x.reshape(x0.shape)) - separable((x - s).reshape(x0.shape))
        for i, (p, q) in enumerate(zip(s.reshape(x0.shape), change, strict=True)):
            v = p - D[i] @ q
            if update == "bfgs":
                D[i] = bfgs(D[i], p, q)
            elif safeguarded or v @ q > 0:
                D[i] += np.outer(v, v) / (v @ q)
        if k % (rank + 1):
            d = -times(frozen, g) + (g @ times(frozen, g)) / (old @ times(frozen, old)) * d
        else:
            frozen = frozen_at(g)
            d = -times(frozen, g)
        yield d
