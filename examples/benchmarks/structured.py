"""Oren's method against SciPy's L-BFGS-B, on allocation and control with quartic blocks.

Every run goes until the largest gradient entry is 1e-8 of the first. "Scaled" L-BFGS-B is told
each block's scale, which Oren's method has to find.
"""

import numpy as np
import scipy.optimize
import workloads
from harness import header, parser, race, row, traced

import xpoptim as xo

BLOCK = 3


def allocation(h, seed):
    """Our solver as a function of its options, and the plain value and gradient."""
    cost, A, b = workloads.allocation(h, BLOCK, 3, seed)

    def penalty(x):
        miss = A @ x.ravel() - b
        return 10 * miss @ miss, (20 * miss @ A).reshape(x.shape)

    def whole(x):
        return [a + b for a, b in zip(cost(x), penalty(x), strict=True)]

    return lambda **options: xo.minimize_separable(
        cost, penalty, np.zeros((h, BLOCK)), rank=3, **options
    ), whole


def control(h, seed):
    stage, drive, terminal, A, state0 = workloads.control(h, BLOCK, 4, seed)
    powers = [np.eye(4)]
    for _ in range(h):  # the peer gets the same loop-free evaluation
        powers.append(A @ powers[-1])
    carry = np.concatenate(powers[-2::-1], axis=1)

    def whole(u):
        (value, gradient), (effects, jacobians) = stage(u), drive(u)
        last, costate = terminal(powers[-1] @ state0 + carry @ effects.ravel())
        return value + last, gradient + np.einsum(
            "nr,nrm->nm", (costate @ carry).reshape(h, 4), jacobians
        )

    u0 = np.zeros((h, BLOCK))
    return lambda **options: xo.optimal_control(
        stage, drive, terminal, u0, A=A, state0=state0, **options
    ), whole


def lbfgsb(whole, h, gtol, scale):
    """Evaluations, and the smallest gradient that they reached."""
    norms = []

    def fun(z):
        value, gradient = whole(z.reshape(h, BLOCK) * scale)
        norms.append(np.abs(gradient).max())
        return value, (gradient * scale).ravel()

    def stop(intermediate_result):
        if norms[-1] <= gtol:
            raise StopIteration

    options = {"ftol": 0, "gtol": 0, "maxfun": 6000}
    scipy.optimize.minimize(
        fun, np.zeros(h * BLOCK), jac=True, method="L-BFGS-B", callback=stop, options=options
    )
    return len(norms), min(norms)


def against_lbfgsb(name, make, h, seed, repeats):
    solve, whole = make(h, seed)
    first = np.abs(whole(np.zeros((h, BLOCK)))[1]).max()

    def ours():
        result = solve(gtol=1e-8 * first)
        return result.nfev, np.abs(result.jac).max()

    runners = {
        "xpoptim": ours,
        "L-BFGS-B": lambda: lbfgsb(whole, h, 1e-8 * first, 1.0),
        "L-BFGS-B, scaled": lambda: lbfgsb(
            whole, h, 1e-8 * first, workloads.block_scales(h, BLOCK, seed) ** -0.5
        ),
    }
    seconds, outcomes = race(runners, repeats)
    for who, (evaluations, gradient) in outcomes.items():
        row(name, who, evaluations, f"{seconds[who]:.2f}", f"{gradient / first:.0e}")


def growth(name, make, h):
    solve, _ = make(h, 0)
    seconds, results = race({"ours": lambda: solve(maxiter=16, gtol=0)}, 2)
    peak = traced(lambda: solve(maxiter=8, gtol=0))[2]
    row(
        name,
        f"{h:,}",
        f"{seconds['ours'] / results['ours'].nfev / h * 1e6:.2f}",
        f"{peak / h:,.0f}",
    )


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--seed", type=int, default=0)
    arguments = options.parse_args()
    sizes = [5] if arguments.quick else [1_000, 10_000, 100_000]
    problems = {"allocation": allocation, "control": control}
    header(f"Problem, h = {sizes[0]:,}", "Solver", "Evaluations", "Seconds", "Gradient / first")
    for name, make in problems.items():
        against_lbfgsb(name, make, sizes[0], arguments.seed, 1 if arguments.quick else 3)
    header("Problem", "Blocks", "us per evaluation and block", "Bytes per block")
    for name, make in problems.items():
        for h in sizes:
            growth(name, make, h)
