"""One large problem, from its plain NumPy value.

The peer is the same function in JAX, whose compiled gradient goes to SciPy's L-BFGS-B. Each side's
time is for the fewest steps that come within 1e-6 of the whole descent, without compiling.
"""

import numpy as np
import scipy.optimize
from harness import header, parser, race, row

import xpoptim as xo


def valleys(xp, rng, size):
    def cost(x):
        return xp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)

    return cost, rng.uniform(-1.3, -1.1, 1000 * size)


def denoising(xp, rng, size):
    side = 2 * size + 56
    noisy = rng.normal(np.hypot(*np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]) < 0.6, 0.3)

    def cost(x):
        image = x.reshape(side, side)
        down, across = xp.diff(image, axis=0)[:, :-1], xp.diff(image, axis=1)[:-1]
        return 0.5 * xp.sum((image - noisy) ** 2) + 0.4 * xp.sum(
            xp.sqrt(down**2 + across**2 + 1e-3)
        )

    return cost, noisy.ravel()


def softmax(xp, rng, size):
    features = rng.normal(size=(50 * size, 100)) * rng.uniform(0.3, 1, 100)
    labels = np.argmax(rng.gumbel(features @ rng.normal(size=(100, 10)) / 3), axis=1)

    def cost(x):
        scores = features @ x.reshape(100, 10)
        return (
            xp.sum(xp.log(xp.exp(scores).sum(axis=1)) - scores[np.arange(len(labels)), labels])
            + 0.5 * x @ x
        )

    return cost, np.zeros(1000)


def springs(xp, rng, size):
    places = rng.uniform(size=(30 * size, 3))
    first = rng.integers(len(places), size=400 * size)
    second = (first + rng.integers(1, len(places), size=len(first))) % len(places)
    lengths = rng.normal(np.linalg.norm(places[first] - places[second], axis=1), 0.01)

    def cost(x):
        x = x.reshape(-1, 3)
        return xp.sum((xp.linalg.norm(x[first] - x[second], axis=1) - lengths) ** 2)

    return cost, rng.normal(places, 0.02).ravel()


def compared(make, size):
    import jax

    jax.config.update("jax_enable_x64", True)
    cost, x0 = make(np, np.random.default_rng(0), size)
    compiled = jax.jit(jax.value_and_grad(make(jax.numpy, np.random.default_rng(0), size)[0]))

    def peer(steps):
        options = {"maxiter": steps, "ftol": 1e-15, "gtol": 0}
        return scipy.optimize.minimize(
            lambda x: tuple(map(np.asarray, compiled(x))),
            x0,
            jac=True,
            method="L-BFGS-B",
            options=options,
        )

    least, times = peer(3000).fun, []
    for solve in lambda steps: xo.minimize(cost, x0, maxiter=steps), peer:
        counts = np.unique(np.ceil(4 * 1.25 ** np.arange(32)).astype(int)).tolist()
        steps = next(own for own in counts if solve(own).fun <= least + 1e-6 * (cost(x0) - least))
        times.append(race({"": lambda solve=solve, steps=steps: solve(steps)}, 5)[0][""])
    row(
        make.__name__,
        f"{x0.size:,}",
        *(f"{1e3 * own:.0f}" for own in times),
        f"{times[1] / times[0]:.1f}",
    )


if __name__ == "__main__":
    quick = parser(__doc__).parse_args().quick
    header("Problem", "Variables", "Ours, ms", "The peer, ms", "The peer / ours")
    for make in [springs] if quick else [valleys, denoising, softmax, springs]:
        compared(make, 4 if quick else 100)
