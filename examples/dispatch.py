"""Dispatch generators to meet a day's demand at the least cost, over many scenarios.

A block is one generator's output in each period of the day. Its cost is fuel, plus wear from
ramping between periods. Total output must meet demand in each period, and the multipliers of
those constraints are the prices of electricity.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import xpoptim as xo

PERIODS = ["night", "morning", "afternoon", "evening"]
PLANTS = {"nuclear": (10, 0.5), "coal": (28, 0.05), "gas": (48, 0.005)}  # fuel price, ramp cost
UNITS = 8  # of each kind

rng = np.random.default_rng(0)
PRICE, RAMP = np.repeat(list(PLANTS.values()), UNITS, axis=0).T[..., None]
PRICE = PRICE * rng.uniform(0.85, 1.15, PRICE.shape)
CAPACITY = rng.uniform(150, 450, PRICE.shape)  # MW


def cost(output):
    """Per hour, for outputs (k, generators, periods). Efficiency falls toward full load."""
    load, ramp = output / CAPACITY, np.diff(output, axis=-1)
    total = np.sum(PRICE * output * (1 + 0.2 * load + 0.1 * load**2), axis=(-2, -1))
    gradient = PRICE * (1 + 0.4 * load + 0.3 * load**2)
    gradient[..., 1:] += RAMP * ramp
    gradient[..., :-1] -= RAMP * ramp
    return total + np.sum(RAMP * ramp**2, axis=(-2, -1)) / 2, gradient


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few scenarios")
    parser.add_argument("--out", default="dispatch.png")
    arguments = parser.parse_args()
    scenarios = 3 if arguments.quick else 300

    weather = rng.uniform(0.6, 1.15, (scenarios, 1)) * rng.normal(1, 0.03, (scenarios, 4))
    demand = CAPACITY.sum() * np.array([0.45, 0.65, 0.6, 0.78]) * weather
    result = xo.allocate(
        cost,
        x0=np.tile(CAPACITY / 2, len(PERIODS)),
        A=np.tile(np.eye(len(PERIODS)), len(CAPACITY)),
        b=demand,
        bounds=(0, CAPACITY),
    )
    print(f"{result.message}; demand is met to {result.violation.max():.1e} MW")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    typical = np.argsort(demand.sum(axis=-1))[scenarios // 2]
    by_plant = result.x[typical].reshape(len(PLANTS), UNITS, -1).sum(axis=1)
    for name, output, top in zip(PLANTS, by_plant, by_plant.cumsum(axis=0), strict=True):
        left.bar(PERIODS, output, bottom=top - output, label=name)
    left.set(title="Dispatch on the median day", ylabel="MW")
    left.legend(loc="upper left")
    for i, period in enumerate(PERIODS):
        right.plot(demand[:, i], result.multipliers[:, i], ".", ms=4, label=period)
    right.set(title=f"Prices in {scenarios} scenarios", xlabel="demand, MW", ylabel="price per MWh")
    right.legend()
    figure.savefig(arguments.out, dpi=100)
    print(f"Saved {arguments.out}")


if __name__ == "__main__":
    main()
