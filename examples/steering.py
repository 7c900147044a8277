"""Steer a vehicle to rest at a target over 1,000 time steps, from several starts.

The state is position and velocity in a plane, under linear drag. The controls command thrust
along each axis; the engines saturate, and the commands are limited.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import xpoptim as xo

DURATION, DRAG, LIMIT = 20.0, 0.05, 0.8
STARTS = np.array([[-40, 10, 0, 4], [30, 30, -4, 2], [25, -30, 3, 0], [-20, -35, -3, 1]])


def steer(steps):
    dt = DURATION / steps
    A = np.kron([[1, dt], [0, 1 - DRAG * dt]], np.eye(2))
    B = np.kron([[dt * dt / 2], [dt]], np.eye(2))

    def effort(u):
        return dt * np.sum(u * u, axis=(-2, -1)), 2 * dt * u

    def thrust(u):
        force = np.tanh(u)
        return force @ B.T, B * (1 - force * force)[..., None, :]

    def miss(state):
        return 10 * np.sum(state * state, axis=-1), 20 * state

    u0 = np.zeros((steps, 2))
    return xo.optimal_control(effort, thrust, miss, u0, A=A, state0=STARTS, bounds=(-LIMIT, LIMIT))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="20 time steps")
    parser.add_argument("--out", default="steering.png")
    arguments = parser.parse_args()
    steps = 20 if arguments.quick else 1000

    result = steer(steps)
    print(f"{result.message}; at most {result.nfev.max()} evaluations")
    print("Distances from the target:", np.linalg.norm(result.states[:, -1, :2], axis=-1).round(3))

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    times = np.arange(steps) * DURATION / steps
    for states, controls in zip(result.states, result.x, strict=True):
        (path,) = left.plot(*states[:, :2].T, marker="o", markevery=[0])
        right.plot(times, controls[:, 0], color=path.get_color())
        right.plot(times, controls[:, 1], color=path.get_color(), ls="--")
    left.plot(0, 0, "k*", ms=12)
    left.set(title="Paths to the target", xlabel="east, m", ylabel="north, m", aspect="equal")
    right.set(title="Commands: east solid, north dashed", xlabel="time, s")
    figure.savefig(arguments.out, dpi=100)
    print(f"Saved {arguments.out}")


if __name__ == "__main__":
    main()
