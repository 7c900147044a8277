"""A map of T1 from simulated MRI at five flip angles, fitted only where there is tissue."""

import numpy as np

import xpoptim as xo


def signal(degrees, s0, t1):
    angle, recovery = np.radians(degrees), np.exp(-0.015 / t1)
    return s0 * np.sin(angle) * (1 - recovery) / (1 - recovery * np.cos(angle))


if __name__ == "__main__":
    degrees = np.array([2.0, 5, 10, 15, 25])
    row, column = np.mgrid[-1:1:128j, -1:1:128j]
    radius = np.hypot(row / 0.9, column / 0.75)
    s0, t1 = 1000.0 * (radius < 1), np.select([radius < 0.2, radius < 0.7], [3.0, 0.8], 1.3)
    scans = signal(degrees[:, None, None], s0, t1)
    scans += np.random.default_rng(0).normal(0, 1, scans.shape)

    brightest = scans.max(axis=0)
    start, positive = {"s0": 15 * brightest, "t1": 1}, {"t1": (0, None)}
    fit = xo.curve_fit(signal, degrees, scans, start, axis=0, bounds=positive, where=brightest > 10)
    print(fit.message)
    xo.plot.maps(fit, errors=True).savefig("t1_map.png", dpi=70)
