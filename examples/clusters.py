"""The lowest structures of small clusters of atoms that attract by Lennard-Jones forces."""

import argparse
import time

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import ConvexHull

import xpoptim as xo

# The lowest known energies (Wales and Doye, "Global optimization by basin-hopping", 1997).
KNOWN = {6: -12.712062, 7: -16.505384, 13: -44.326801}
BOND = 1.25  # a pair is lowest at a distance of 1.12


def energy(x, first, second):
    """Sum over the pairs of atoms with these numbers."""
    places = x.reshape(-1, 3)
    inverse = np.sum((places[first] - places[second]) ** 2, axis=1) ** -3
    return 4 * np.sum(inverse * inverse - inverse)


def draw(ax, x):
    """Draw balls and sticks, from the back to the front."""
    places = x.reshape(-1, 3) - x.reshape(-1, 3).mean(axis=0)
    hull = ConvexHull(places)
    is_outer, face = np.isin(np.arange(len(places)), hull.vertices), places[hull.simplices[0]]
    toward = face.T @ [
        0.39,
        0.33,
        0.28,
    ]  # a little off the middle of a face, so that none is hidden
    depth, up, across = (places @ np.linalg.qr(np.c_[toward, face[:2].T])[0]).T
    gaps = np.linalg.norm(places[:, None] - places, axis=-1)
    for pair in np.argwhere(np.triu(gaps < BOND, 1)):
        shade = str(np.clip(0.55 - 0.25 * depth[pair].mean(), 0, 0.85))
        ax.plot(across[pair], up[pair], color=shade, linewidth=1.6, zorder=5 + depth[pair].mean())
    for i, colour in enumerate(np.where(is_outer, "C0", "C1")):
        ball = plt.Circle((across[i], up[i]), 0.17 + 0.02 * depth[i], fc=colour, ec="w")
        ax.add_patch(ball).set_zorder(5.6 + depth[i])
    ax.set(xlim=(-1.4, 1.4), ylim=(-1.4, 1.4), aspect="equal")
    ax.axis("off")


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--quick", action="store_true", help="only the smallest")
    sizes = list(KNOWN)[: 1 if arguments.parse_args().quick else None]
    figure, axes = plt.subplots(1, len(KNOWN), figsize=(9, 3.2), layout="constrained")
    for atoms, ax in zip(sizes, axes, strict=False):
        began = time.perf_counter()
        lowest = xo.minimize_global(energy, [(-2, 2)] * (3 * atoms), np.triu_indices(atoms, 1))
        print(
            f"{atoms} atoms: {lowest.fun:.6f}, and the lowest known is {KNOWN[atoms]}; "
            f"{lowest.nfev:,} evaluations in {time.perf_counter() - began:.1f} s, with compiling"
        )
        draw(ax, lowest.x)
        ax.set_title(f"{atoms} atoms: {lowest.fun:.4f}")
    figure.savefig("clusters.png", dpi=80, bbox_inches="tight")
