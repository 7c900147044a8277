"""CuPy against NumPy, and against JAX on the same GPU, for batches of 1e3 to 1e7 problems."""

import importlib.util
import os

import array_api_compat
import numpy as np
import workloads
from batch import solved_share
from harness import header, parser, race, row

import xpoptim as xo

MOST_BYTES = 2e9  # of per-problem data
MOST_ON_THE_CPU = 100_000  # its time per problem no longer changes beyond this


def compare(name, size, device, with_jax):
    factory, x0, data = workloads.make(name, size=size)
    moved = [device.asarray(array) for array in (x0, *data)]

    def solver(x0, *data):
        fg = factory(array_api_compat.array_namespace(x0))

        def run():
            result = xo.minimize(fg, x0, jac=True, batch_args=data, gtol=1e-5)
            return len(x0), float(result.success.mean())  # reading it waits for the device

        return run

    runners = {"CuPy": solver(*moved), "NumPy": solver(*(a[:MOST_ON_THE_CPU] for a in (x0, *data)))}
    if with_jax:
        import peers

        peer = peers.build(factory, (x0, *data), *peers.BEST[name][:2])
        runners["JAX"] = peer
    seconds, outputs = race(runners, 3)  # the first run compiles
    if with_jax:
        outputs["JAX"] = size, solved_share(factory(np), outputs["JAX"], data)
    for who, (count, solved) in outputs.items():
        row(name, f"{size:,}", who, f"{seconds[who] / count * 1e6:,.2f}", f"{solved:.2%}")


def jax_has_gpu():
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # leave memory for CuPy
    if not all(map(importlib.util.find_spec, ("jax", "optax", "optimistix"))):
        return False
    import jax

    return jax.default_backend() == "gpu"


if __name__ == "__main__":
    options = parser(__doc__)
    quick = options.parse_args().quick
    device = __import__("cupy") if importlib.util.find_spec("cupy") else None
    if device is None or not device.cuda.is_available():
        if not quick:
            options.error("this needs a GPU, and the extra cuda12 or cuda13")
        print("There is no GPU, so NumPy stands in for CuPy below.")
        device = np
    with_jax = not quick and jax_has_gpu()
    if not with_jax:
        print("JAX is left out: it needs optax, optimistix and its CUDA build.")
    header("Workload", "Problems", "Solver", "us per problem", "Solved")
    for name in workloads.SIZES:
        row_bytes = sum(array.nbytes for array in workloads.make(name, size=1)[2])
        for size in [4] if quick else 10 ** np.arange(3, 8):
            if size * row_bytes <= MOST_BYTES:
                compare(name, int(size), device, with_jax)
