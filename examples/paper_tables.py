"""Regenerate Pearson's Tables 1 to 5 and LeNir's 1, 2 and 7 to 11, beside the printed figures.

Pearson, "Variable metric methods of minimisation"; LeNir, "Variable storage conjugate gradient
methods". Each cell is printed as "the paper's figure (ours)". With --quirks, LeNir's tables are run
with two slips that the thesis's program evidently had.
"""

import argparse
import contextlib
import dataclasses
from unittest import mock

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
    "CGQN": methods.CGQN(m=1),
    "CGQNG": methods.CGQN(m=1, scaled=True),
}
# Iterations/evaluations, in the order above.
TABLE_11 = {
    "EXTROS 10": "36/44 23/55 35/51 34/47 42/54 41/53 23/68 24/73",
    "EXTROS 20": "36/44 23/55 35/51 34/47 42/54 41/53 23/68 24/73",
    "TRIDIA 20": "33/34 43/87 45/81 40/69 58/64 53/63 53/94 45/83",
    "TRIDIA 30": "41/42 53/107 52/90 51/86 64/78 61/83 56/98 59/98",
    "NONDIA 20": "32/43 23/53 36/59 32/46 33/45 30/43 24/70 23/68",
    "NONDIA 30": "30/41 17/40 36/61 29/39 31/43 32/42 25/74 24/67",
    "MANCIN 20": "7/8 6/13 8/10 6/8 6/8 6/8 11/17 7/19",
    "CHAROS 10": "37/39 36/75 59/77 53/71 41/55 49/57 49/98 37/79",
    "CHAROS 25": "53/57 59/121 50/73 64/76 62/78 52/63 73/138 55/105",
    "POWELL 60": "41/42 28/59 56/81 43/55 35/65 37/46 45/111 49/122",
    "POWELL 80": "37/38 33/69 71/99 89/121 34/64 37/44 49/120 38/99",
    "OREN 50": "fail 30/61 34/37 36/40 37/40 43/47 68/142 25/58",
    "OREN 75": "fail 37/75 39/43 44/53 47/50 48/55 78/159 31/75",
}
TABLE_11_TOTALS = [832, 870, 813, 758, 698, 657, 1257, 1019]
VARIANTS = {
    **{f"Table {i}": methods.VSQN(m=m, forced="always") for i, m in ((1, 2), (2, 8))},
    **{f"Table {6 + m // 2}": methods.VSQN(m=m, restart="buckley") for m in (2, 4, 6, 8)},
}
VARIANT_TABLES = {
    "EXTROS 10": "26/66 27/69 34/55 35/47 37/50 38/52",
    "EXTROS 20": "26/66 27/69 34/55 35/47 37/50 38/52",
    "TRIDIA 20": "38/77 38/77 45/81 42/63 48/64 53/63",
    "TRIDIA 30": "51/103 48/97 57/91 51/86 51/79 45/75",
    "NONDIA 20": "24/58 25/57 35/50 32/46 33/45 29/40",
    "NONDIA 30": "23/54 23/54 30/46 30/44 31/44 31/45",
    "MANCIN 20": "6/13 6/13 8/10 6/8 6/8 6/8",
    "CHAROS 10": "32/65 39/79 42/61 40/68 57/72 43/62",
    "CHAROS 25": "47/95 51/103 73/114 44/75 62/98 44/62",
    "POWELL 60": "34/69 22/45 109/150 63/78 35/65 35/47",
    "POWELL 80": "37/75 25/51 106/158 78/107 34/64 32/44",
    "OREN 50": "42/85 44/89 34/37 36/40 37/40 43/47",
    "OREN 75": "40/81 48/97 39/43 43/47 47/50 48/55",
}
VARIANT_TOTALS = [907, 900, 951, 756, 729, 652]


def run_until(is_done, fun, x0, method, **options):
    """Each paper has its own stopping test. The result's status is STOPPED if that was met."""

    def callback(intermediate_result):
        if is_done(intermediate_result):
            raise StopIteration

    # Each method runs a few times only, which would not repay compiling it.
    options |= {"method": method, "callback": callback, "jit": False}
    return xo.minimize(fun, x0, jac=True, gtol=0, **options)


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


def without_the_flip():
    """The thesis's search took the positive root even when its later trial was the shorter."""
    return mock.patch("xpoptim.searches._cubic._signed", lambda xp, root, width: root)


def with_the_slip(problem):
    """Its TRIDIA weighted the last entry of the gradient by 4 n, and not 4 (n - 1)."""
    n = len(problem.x0)

    def fun(x):
        value, gradient = problem.fun(x)
        return value, gradient * np.r_[np.ones(n - 1), n / (n - 1)]

    return dataclasses.replace(problem, fun=fun) if "TRIDIA" in problem.name else problem


def lenirs_table(columns, chosen):
    """Each problem's cells, as the thesis prints them, and each column's total evaluations."""
    runs = {p.name: [lenir(p, method) for method in columns.values()] for p in chosen}
    cells = {
        name: [f"{nit}/{nfev}" if converged else "fail" for nit, nfev, converged in row]
        for name, row in runs.items()
    }
    return cells, np.sum(list(runs.values()), axis=0)[:, 1]


def identical(cells, printed, columns=6):
    """How many cells of the first columns, which in Table 11 are VSQN's, are as printed."""
    pairs = (zip(row[:columns], printed[name].split(), strict=False) for name, row in cells.items())
    return sum(ours == theirs for row in pairs for ours, theirs in row)


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="Table 1, and one row of Table 11")
    parser.add_argument("--quirks", action="store_true", help="LeNir's tables, with its slips")
    quick, quirks = vars(parser.parse_args()).values()
    if not quirks:
        print_pearsons(quick)
    chosen = problems.lenir_set()[: 1 if quick else None]
    with without_the_flip() if quirks else contextlib.nullcontext():
        chosen = [with_the_slip(problem) for problem in chosen] if quirks else chosen
        print_lenirs(LENIRS, chosen, TABLE_11, TABLE_11_TOTALS)
        print_lenirs(VARIANTS, chosen, VARIANT_TABLES, VARIANT_TOTALS)


def print_pearsons(quick):
    tables = {table: pearson(table) for table in ([1] if quick else PRINTED)}
    print_row("Algorithm", *[f"Table {table}" for table in tables])
    print_row(*["---"] * (len(tables) + 1))
    for i, name in enumerate(PEARSONS):
        print_row(name, *[f"{PRINTED[table][i]} ({ours[i]})" for table, ours in tables.items()])


def print_lenirs(columns, chosen, printed, printed_totals):
    cells, totals = lenirs_table(columns, chosen)
    print()
    print_row("Problem", *columns)
    print_row(*["---"] * (len(columns) + 1))
    for name, ours in cells.items():
        print_row(name, *map("{} ({})".format, printed[name].split(), ours))
    if len(cells) == len(printed):
        print_row("Evaluations", *map("{} ({})".format, printed_totals, totals))
    print(f"\nIdentical in the first six columns: {identical(cells, printed)} of {6 * len(cells)}")


if __name__ == "__main__":
    main()
