"""Large sparse fits beside SciPy's `least_squares`, and `lsq_linear` beside a loop over `nnls`.

Each time is the least of a few calls after a first one, which compiles.
"""

import argparse
import time

import numpy as np
import scipy.optimize
import scipy.sparse

import xpoptim as xo


def pattern(columns, n):
    """Return the pattern in which row i has the variables columns[i]."""
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    return scipy.sparse.csr_array((np.ones(rows.size), (rows, columns.ravel())), (len(columns), n))


def cameras(rng, n):
    """Twenty cameras that each see a quarter of the points. The scene may move, turn and grow."""
    points = (n - 120) // 3
    poses = np.c_[rng.normal(0, 0.2, (20, 3)), rng.normal([0, 0, 8], 1, (20, 3))]
    truth = np.r_[poses.ravel(), rng.normal(size=3 * points)]
    camera, point = np.argsort(rng.random((points, 20)))[:, :5].ravel(), np.arange(5 * points) // 5

    def pixels(x):
        pose, p = x[:120].reshape(-1, 6)[camera], x[120:].reshape(-1, 3)[point]
        half = pose[:, :3] / 2  # Cayley's form of a rotation
        turn = np.cross(half, p + np.cross(half, p)) / (1 + np.sum(half**2, axis=1, keepdims=True))
        p = p + 2 * turn + pose[:, 3:]
        return (500 * p[:, :2] / p[:, 2:]).ravel()

    seen = rng.normal(pixels(truth), 0.5)
    columns = np.c_[6 * camera[:, None] + range(6), 120 + 3 * point[:, None] + range(3)]
    marks = pattern(columns.repeat(2, axis=0), len(truth))
    return (lambda x: pixels(x) - seen), rng.normal(truth, 0.03), marks


def picture(rng, n):
    """A smooth picture, seen with noise by a detector that saturates."""
    side = int(n**0.5)
    index, line = np.arange(side * side).reshape(side, side), np.sin(np.arange(side) / 8)
    seen = rng.normal(np.tanh(np.outer(line, line)), 0.2).ravel()
    a, b = np.r_[index[1:].flat, index[:, 1:].flat], np.r_[index[:-1].flat, index[:, :-1].flat]
    marks = pattern(np.r_[np.c_[index.flat, index.flat], np.c_[a, b]], side * side)
    return (lambda x: np.concatenate([np.tanh(x) - seen, 3 * (x[a] - x[b])])), 0 * seen, marks


def path(rng, n):
    """Every state of a driven pendulum, from noisy looks at it."""
    states, k = [0.5, 0.52], np.arange(n)
    for push in rng.normal(0, 0.01, n - 2):
        states.append(1.98 * states[-1] - 0.98 * states[-2] - 0.04 * np.sin(states[-1]) + push)
    looks = rng.normal(states, 0.2)

    def residuals(x):
        pushes = x[2:] - 1.98 * x[1:-1] + 0.98 * x[:-2] + 0.04 * np.sin(x[1:-1])
        return np.concatenate([pushes / 0.01, (x - looks) / 0.2])

    return residuals, looks, pattern(np.r_[np.c_[k[2:], k[1:-1], k[:-2]], np.c_[k, k, k]], n)


def timed(solve, *args, **options):
    """Return the last result, and the least time of three calls."""
    times = []
    for _ in range(3):
        began, result = time.perf_counter(), solve(*args, **options)
        times.append(time.perf_counter() - began)
    return result, min(times)


def loop_over_nnls(A, b):
    return np.array([scipy.optimize.nnls(A, row)[1] ** 2 / 2 for row in b])


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--quick", action="store_true", help="tiny problems")
    arguments.add_argument("--unknowns", type=int, default=5000)
    given, rng = arguments.parse_args(), np.random.default_rng(0)
    print("| Problem | xpoptim, ms | By differences | SciPy, ms | Cost over SciPy's |")
    for make in [path] if given.quick else [cameras, picture, path]:
        residuals, start, marks = make(rng, 600 if given.quick else given.unknowns)
        fit, ours = timed(xo.least_squares, residuals, start, jac_sparsity=marks)
        _, plain = timed(xo.least_squares, residuals, start, jac_sparsity=marks, jit=False)
        peer, theirs = timed(
            scipy.optimize.least_squares, residuals, start, jac_sparsity=marks, x_scale="jac"
        )
        assert fit.success
        times = " | ".join(f"{1e3 * seconds:.0f}" for seconds in (ours, plain, theirs))
        print(f"| {make.__name__} | {times} | {fit.cost / peer.cost - 1:+.0e} |")

    print("\n| Decay times | lsq_linear, µs each | nnls | Highest cost over its |")
    for bins, count in [(6, 100)] if given.quick else [(6, 20_000), (40, 20_000)]:
        A = np.exp(-np.outer(np.linspace(10, 320, 32), 1 / np.geomspace(10, 2000, bins)))
        amounts = rng.exponential(1, (count, bins)) * (rng.random((count, bins)) < 3 / bins)
        b = rng.normal(amounts @ A.T, 0.01)
        fit, ours = timed(xo.lsq_linear, A, b, bounds=(0, np.inf))
        costs, theirs = timed(loop_over_nnls, A, b[:2000])
        excess = np.max(fit.cost[:2000] / costs) - 1
        times = f"{1e6 * ours / count:.2f} | {1e6 * theirs / len(costs):.1f}"
        print(f"| {bins} | {times} | {excess:+.0e} |")
