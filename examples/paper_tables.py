"""Regenerate Pearson's Tables 1 to 5 and LeNir's Table 11, beside the printed figures.

Pearson, "Variable metric methods of minimisation"; LeNir, "Variable storage conjugate gradient
methods". Each cell is printed as "the paper's figure (ours)".
"""

import argparse

import numpy as np

import xpoptim as xo
from xpoptim import methods, problems

SEARCH = xo.searches.Fibonacci(points=35, first_step=0.01)
AS_PRINTED = {"search": SEARCH, "safeguarded": False}
PEARSONS = {
    "1, reset": methods.ProjectedGradient(**AS_PRINTED),
    "2": methods.McCormick(**AS_PRINTED),
    "2, reset": methods.McCormick(reset=True, **AS_PRINTED),
    "3": methods.Pearson(**AS_PRINTED),
    "3, reset": methods.Pearson(reset=True, **AS_PRINTED),
    "4": methods.DFP(**AS_PRINTED),
    "4, reset": methods.DFP(reset=True, **AS_PRINTED),
    "5": methods.Newton(**AS_PRINTED),
    "6, reset": methods.CG(rule="fr", restart="periodic", search=SEARCH),
    "7": methods.ProjectedNewton(**AS_PRINTED),
    "7, reset": methods.ProjectedNewton(reset=True, **AS_PRINTED),
}
# Iterations, in the order above. Tables 3 to 5 are cumulative, at the last barrier weight.
PRINTED = {
    1: [42, 18, 31, 21, 37, 19, 35, 12, 16, 36, 21],
    2: [65, 36, 47, 46, 47, 40, 49, 23, 30, 58, 55],
    3: [70, 62, 60, 67, 54, 60, 56, "-", "fail", 67, 54],
    4: [211, 221, 187, 246, 168, 500, 169, 48, "fail", 230, 186],
    5: [278, 326, 97, 96, 70, 215, 80, 65, 278, 120, 101],
}
# Each barrier weight r, and the minimum of f - r sum(log(constraints)).
BARRIERS = {
    3: (problems.shell_primal, {1: -29.877816, 1 / 64: -32.074660, 1 / 4096: -32.340400}),
    4: (problems.shell_dual, {1: 49.515480, 1 / 4: 40.774266, 1 / 16: 35.452363}),
    5: (problems.hexagon, {1: 11.513351, 1e-2: -0.406349, 1e-4: -0.669578, 1e-6: -0.674900}),
}
MOST_BARRIER_STEPS = 400

LENIRS = {
    "BFGS": methods.VSQN(m=200, forced="never"),
    "MQN": methods.MQN(),
    **{f"m = {m}": methods.VSQN(m=m) for m in (2, 4, 6, 8)},
}
# Iterations/evaluations, in the order above.
TABLE_11 = {
    "EXTROS 10": "36/44 23/55 35/51 34/47 42/54 41/53",
    "EXTROS 20": "36/44 23/55 35/51 34/47 42/54 41/53",
    "TRIDIA 20": "33/34 43/87 45/81 40/69 58/64 53/63",
    "TRIDIA 30": "41/42 53/107 52/90 51/86 64/78 61/83",
    "NONDIA 20": "32/43 23/53 36/59 32/46 33/45 30/43",
    "NONDIA 30": "30/41 17/40 36/61 29/39 31/43 32/42",
    "MANCIN 20": "7/8 6/13 8/10 6/8 6/8 6/8",
    "CHAROS 10": "37/39 36/75 59/77 53/71 41/55 49/57",
    "CHAROS 25": "53/57 59/121 50/73 64/76 62/78 52/63",
    "POWELL 60": "41/42 28/59 56/81 43/55 35/65 37/46",
    "POWELL 80": "37/38 33/69 71/99 89/121 34/64 37/44",
    "OREN 50": "fail 30/61 34/37 36/40 37/40 43/47",
    "OREN 75": "fail 37/75 39/43 44/53 47/50 48/55",
}
TABLE_11_TOTALS = [832, 870, 813, 758, 698, 657]


def run_until(is_done, fun, x0, method, **options):
    """Each paper has its own stopping test. The result's status is STOPPED if that was met."""

    def callback(intermediate_result):
        if is_done(intermediate_result):
            raise StopIteration

    return xo.minimize(fun, x0, jac=True, method=method, gtol=0, callback=callback, **options)


def unconstrained_iterations(problem, method):
    result = run_until(lambda at: at.fun < 1e-13, problem.fun, problem.x0, method)
    return int(result.nit) if result.status == xo.Status.STOPPED else "fail"


def barrier_iterations(table, method):
    """The paper's loop over barrier weights: x carries over, and the method starts afresh."""
    make, minima = BARRIERS[table]
    problem = make()
    x, total, (limits,) = problem.x0, 0, problem.constraints
    for weight, minimum in minima.items():

        def barrier(x, weight=weight):
            (value, gradient), slack = problem.fun(x), limits["fun"](x)
            if not np.all(slack > 0):
                return np.inf, gradient
            return value - weight * np.log(slack).sum(), gradient - weight / slack @ limits["jac"](
                x
            )

        target = minimum + 1e-6 * max(1, abs(minimum))
        result = run_until(
            lambda at, t=target: at.fun <= t, barrier, x, method, maxiter=MOST_BARRIER_STEPS
        )
        if result.status != xo.Status.STOPPED:
            return "fail"
        assert result.fun > minimum - 1e-5, "below the known minimum"
        x, total = result.x, total + int(result.nit)
    return total


def pearson(table):
    if table in BARRIERS:
        chosen = PEARSONS | {"5": methods.Newton(search=SEARCH)}
        return [barrier_iterations(table, method) for method in chosen.values()]
    problem = problems.rosenbrock() if table == 1 else problems.wood()
    return [unconstrained_iterations(problem, method) for method in PEARSONS.values()]


def lenir(problem, method):
    """(iterations, evaluations, whether it converged) within the thesis's 200 evaluations."""
    result = run_until(
        lambda at: np.linalg.norm(at.jac) <= 1e-5, problem.fun, problem.x0, method, maxfev=200
    )
    return int(result.nit), int(result.nfev), result.status == xo.Status.STOPPED


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="Table 1, and one row of Table 11")
    quick = parser.parse_args().quick

    tables = {table: pearson(table) for table in ([1] if quick else PRINTED)}
    print_row("Algorithm", *[f"Table {table}" for table in tables])
    print_row(*["---"] * (len(tables) + 1))
    for i, name in enumerate(PEARSONS):
        print_row(name, *[f"{PRINTED[table][i]} ({ours[i]})" for table, ours in tables.items()])

    print()
    print_row("Problem", *LENIRS)
    print_row(*["---"] * (len(LENIRS) + 1))
    totals = np.zeros(len(LENIRS), int)
    for problem in problems.lenir_set()[: 1 if quick else None]:
        runs = [lenir(problem, method) for method in LENIRS.values()]
        totals += [nfev for _, nfev, _ in runs]
        ours = [f"{nit}/{nfev}" if converged else "fail" for nit, nfev, converged in runs]
        print_row(problem.name, *map("{} ({})".format, TABLE_11[problem.name].split(), ours))
    if not quick:
        print_row("Evaluations", *map("{} ({})".format, TABLE_11_TOTALS, totals))


if __name__ == "__main__":
    main()
