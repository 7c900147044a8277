"""Objectives with matrices, rotations, grids, sorts and inner roots, against a loop over SciPy."""

import time

import numpy as np
import scipy.optimize
from harness import header, parser, race, row
from scipy import linalg, ndimage, sparse
from scipy.spatial.distance import pdist, squareform
from scipy.spatial.transform import Rotation

import xpoptim as xo

RNG = np.random.default_rng(0)
T, CLOUD = np.linspace(0.1, 8, 60), RNG.normal(size=(20, 3))
IMAGE = 10 * ndimage.gaussian_filter(RNG.normal(size=(24, 24)), 3)
BENDS = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (28, 30)).tocsr()


def process(x, y):
    near = np.exp(x[0] - 0.5 * squareform(pdist(T[:, None] * np.exp(-x[1]), "sqeuclidean")))
    factor = linalg.cho_factor(near + np.exp(x[2]) * np.eye(len(T)))
    return 0.5 * y @ linalg.cho_solve(factor, y) + np.sum(np.log(np.diag(factor[0])))


def two_decays(x, y):
    return np.linalg.lstsq(np.exp(-np.outer(T, x)), y)[1][0]


def trimmed(x, y):
    return np.sum(np.sort((y - x[0] - x[1] * T) ** 2)[:52])


def smoothed(x, y):
    return np.sum(np.sqrt(0.1 + (x - y) ** 2)) + np.sum((BENDS @ x) ** 2)


def squared(model):
    return lambda x, y: np.sum((model(x) - y) ** 2)


def camera(x):
    points = Rotation.from_rotvec(x[:3]).apply(CLOUD) + x[3:]
    return points[:, :2] / points[:, 2:]


def shifted(x):
    return ndimage.shift(IMAGE, x, mode="nearest")


def titration(x):
    def charge(ph, base):
        return 10**-ph + base - 10 ** (ph - 14) - x[1] / (1 + 10 ** (x[0] - ph))

    return np.array([scipy.optimize.brentq(charge, 0, 14, (base,)) for base in T[::4] / 100])


def equilibrium(x):
    def balances(free, total):
        bound = np.exp(x) * free[0] ** np.array([1, 2]) * free[1]
        return [free[0] + bound[0] + 2 * bound[1] - total, free[1] + bound.sum() - 1]

    return np.array([scipy.optimize.fsolve(balances, [0.5, 0.5], total) for total in T[5::8]])


# The cost, a start, the data without noise, and the noise.
CASES = {
    "Gaussian process, 60 points": (process, [0, 0, -2], np.sin(T), 0.1),
    "Variable projection": (two_decays, [0.4, 2.5], np.exp(-0.5 * T) + np.exp(-3 * T), 0.003),
    "Trimmed squares": (trimmed, [0.9, 1], 1 + T + 9 * (T > 7), 0.05),
    "Sparse smoothing": (smoothed, [0] * 30, np.sin(T[:30]), 0.2),
    "Camera pose": (squared(camera), [0, 0, 0, 0, 0, 5], camera(np.r_[[0.2] * 5, 6]), 0.01),
    "Image shift": (squared(shifted), [0, 0], shifted([0.7, -0.4]), 0.01),
    "Titration, by brentq": (squared(titration), [4.5, 0.12], titration([4.8, 0.1]), 0.01),
    "Equilibrium, by fsolve": (squared(equilibrium), [1, 0], equilibrium([1.4, -0.4]), 0.002),
}


def main():
    quick = parser(__doc__).parse_args().quick
    count, sample = (4, 1) if quick else (400, 8)
    header("Objective", "Successes", "Microseconds each", "Times SciPy", "Largest excess cost")
    for name, (cost, start, clean, noise) in list(CASES.items())[:: 4 if quick else 1]:
        data = RNG.normal(clean, noise, (count, *clean.shape))

        def ours(cost=cost, start=start, data=data):
            return xo.minimize(cost, start, batch_args=(data,), vectorized=False, jit=True)

        times, results = race({"ours": ours}, 2)
        began = time.perf_counter()
        least = [scipy.optimize.minimize(cost, start, args=(y,)).fun for y in data[:sample]]
        each, result = times["ours"] / count, results["ours"]
        ratio = (time.perf_counter() - began) / sample / each
        excess = np.max(result.fun[:sample] - least)
        row(
            name,
            f"{result.success.mean():.0%}",
            f"{1e6 * each:.0f}",
            f"{ratio:.0f}",
            f"{excess:.0e}",
        )


if __name__ == "__main__":
    main()
