"""One step of a differential equation: explicit, or for a stiff one linearly implicit.

A state is a vector. `rates(t, y)` gives its derivative, as a list of numbers.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from .graph import Body, stack
from .loops import scan
from .small_matrices import identity
from .transposes import pulled_back

# Dormand and Prince, "A family of embedded Runge-Kutta formulae", 1980. The last stage is at the
# new state, and so is the first of the next step.
_EXPLICIT = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_EXPLICIT_TIMES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1)
_EXPLICIT_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)

# RODAS, from Hairer and Wanner, "Solving Ordinary Differential Equations II", section VI.4.
_GAMMA = 0.25
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_IMPLICIT = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1),
)
_COUPLING = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)
_IMPLICIT_TIMES = (0, 0.386, 0.21, 0.63, 1, 1)
_DRIFTS = (0.25, -0.1043, 0.1035, -0.0362, 0, 0)

# Operations of a stage, and entries of a factor, beyond which they are looped over. Empirical: they
# keep the wait for 30 states within a few seconds.
_LARGEST_STAGE, _LARGEST_FACTOR, _FEW_STATES = 150, 150, 6


class Rates:
    """A body of the time, each state, and then `fixed`, which gives each state's rate."""

    def __init__(self, body: Body, fixed: Sequence[Any]) -> None:
        self.body, self.fixed, self.count = body, fixed, len(body.outputs)
        self.is_large = (
            8 * self.count + sum(n.size for n in body.nodes if n.inputs) > _LARGEST_STAGE
        )

    def __call__(self, t: Any, y: Any) -> Any:
        y = y.kept()
        return stack(self.body(t, *(y[i] for i in range(self.count)), *self.fixed))


class Stepped(NamedTuple):
    y: Any
    error: Any  # per `unit`, which saves a product for each of its derivatives
    unit: Any
    slope: Any = None  # at the new state
    stiffness: Any = None  # the step times the size of the Jacobian's largest eigenvalue


def _combined(weights: Any, stages: Any) -> Any:
    if not isinstance(stages, list):
        return (weights[:, None] * stages).sum(0).kept()
    return reduce(add, [w * k for w, k in zip(weights, stages, strict=False) if w] or [0.0])


def _stages(
    stage: Callable[..., Any], known: list[Any], like: Any, rolled: bool, *tables: Any
) -> list[Any]:
    """Return the `known` stages, and one for each row of the tables: `stage(earlier, *row)`."""
    if not rolled:
        for row in zip(*tables, strict=True):
            known = [*known, stage(known, *row)]
        return known
    graph, count = like.graph, len(known) + len(tables[0])

    def padded(row: Any) -> Any:
        return (
            graph.numbers([*row, *[0] * (count - len(row))])
            if np.ndim(row)
            else graph.constant(row, "f")
        )

    def step(earlier: Any, place: Any, *row: Any) -> list[Any]:
        return [
            graph.numbers(range(count)).equals(place)[:, None].where(stage(earlier, *row), earlier)
        ]

    first = stack([*known, *[graph.full(like.shape, 0.0)] * len(tables[0])])
    series = [stack(list(map(padded, table))) for table in (range(len(known), count), *tables)]
    (stages,) = scan(step, [first], series)
    return [stages[i] for i in range(count)]


def explicit_step(rates: Rates, t: Any, y: Any, h: Any, slope: Any) -> Stepped:
    """Take a Dormand-Prince step of order five, with the error of order four."""

    def state(weights: Any, stages: Any) -> Any:
        if not isinstance(stages, list):
            return y + h * _combined(weights, stages)
        # The products with h are shared by all states and derivatives, which then only add.
        return reduce(add, [(w * h) * k for w, k in zip(weights, stages, strict=False) if w], y)

    def stage(earlier: Any, weights: Any, share: Any) -> Any:
        return rates(t + share * h, state(weights, earlier))

    k = _stages(stage, [slope], y, rates.is_large, _EXPLICIT, _EXPLICIT_TIMES)
    before, new = (state(weights, k) for weights in _EXPLICIT[-2:])
    # The last two stages are at one time, so they show the Jacobian (Hairer and Wanner, IV.2).
    rise, run = (k[-1] - k[-2]).held(), (new - before).held()
    stiffness = abs(h.held()) * ((rise * rise).sum() / (run * run).sum()).sqrt()
    return Stepped(new, _combined(_EXPLICIT_ERROR, k), h.held(), k[-1], stiffness)


def implicit_step(rates: Rates, t: Any, y: Any, h: Any) -> Stepped:
    """Take a Rosenbrock step of order four, with the error of order three."""
    drift, solve = _linearised(rates, t, y, _GAMMA * h)

    def stage(earlier: Any, weights: Any, coupling: Any, share: Any, lead: Any) -> Any:
        slope = rates(t + share * h, y + _combined(weights, earlier)) + lead * h * drift
        return solve(_GAMMA * (h * slope + _combined(coupling, earlier)))

    k = _stages(stage, [], y, rates.is_large, _IMPLICIT, _COUPLING, _IMPLICIT_TIMES, _DRIFTS)
    return Stepped(y + _combined((*_LAST, 1, 1), k), k[-1], 1.0)


def _linearised(rates: Rates, t: Any, y: Any, h: Any) -> tuple[Any, Callable[[Any], Any]]:
    """Return the rates' derivative by time, and a solver of (I - h J) x = b.

    Neither way pivots. A step that this spoils is rejected, and a shorter one is nearer to I.
    """
    graph, n = y.graph, rates.count
    cuts = [graph.parameter(()) for _ in range(1 + n)]
    outputs, point = rates.body(*cuts, *rates.fixed), [t, *(y[i] for i in range(n))]

    def at_point(nodes: list[Any]) -> list[Any]:
        body, others = Body.closed(cuts, nodes)
        return body(*point, *others)

    if n <= _FEW_STATES or rates.body.is_elementwise:
        flat = at_point(
            [slope for output in outputs for slope in pulled_back([(output, 1.0)], cuts)]
        )
        rows = [flat[i * (1 + n) : (i + 1) * (1 + n)] for i in range(n)]
        matrix = [
            [(i == j) - h * slope for j, slope in enumerate(row[1:])] for i, row in enumerate(rows)
        ]
        if (solve := _sparse_solver(matrix)) is not None:
            return stack([row[0] for row in rows]), solve
        slopes = stack(flat).reshape((n, 1 + n))
    else:

        def row_for(weights: Any) -> list[Any]:
            fresh = [graph.parameter(()) for _ in cuts]
            pulled = pulled_back([(stack(rates.body(*fresh, *rates.fixed)), weights)], fresh)
            body, others = Body.closed(fresh, [stack(pulled)])
            return body(*point, *others)

        (slopes,) = scan(row_for, (), [identity(graph, n)])
    return slopes[:, 0].kept(), _dense_solver((identity(graph, n) - h * slopes[:, 1:]).kept())


def _sparse_solver(a: list[list[Any]]) -> Callable[[Any], Any] | None:
    """Return a solver by an LU factorisation that leaves out zeros, or `None` if too few are."""
    n, count = len(a), 0
    for k in range(n):
        below, right = (
            [i for i in range(k + 1, n) if entry(i).literal != 0]
            for entry in (lambda i, k=k: a[i][k], a[k].__getitem__)
        )
        if (count := count + 1 + len(below) + len(right)) > _LARGEST_FACTOR:
            return None
        a[k][k] = 1 / a[k][k]
        for i in below:
            a[i][k] = a[i][k] * a[k][k]
            for j in right:
                a[i][j] = a[i][j] - a[i][k] * a[k][j]

    def solve(b: Any) -> Any:
        x = [b[i] for i in range(n)]
        for i in range(n):
            x[i] = reduce(lambda rest, j: rest - a[i][j] * x[j], range(i), x[i])
        for i in reversed(range(n)):
            x[i] = reduce(lambda rest, j: rest - a[i][j] * x[j], range(i + 1, n), x[i]) * a[i][i]
        return stack(x)

    return solve


def _dense_solver(matrix: Any) -> Callable[[Any], Any]:
    """Return a solver by a constant Gauss-Jordan inverse. A refinement gives the derivatives."""

    def eliminate(a: Any, unit: Any) -> list[Any]:
        row, column, here = (unit[:, None] * a).sum(0).kept(), (a * unit).sum(1).kept(), unit > 0
        row = (here.where(1.0, row) / (row * unit).sum()).kept()
        return [here[:, None].where(row, here.where(0.0, a) - column[:, None] * row)]

    (inverse,) = scan(eliminate, [matrix.held()], [identity(matrix.graph, matrix.shape[0])])

    def solve(b: Any) -> Any:
        x = (inverse * b.held().kept()).sum(1).kept()
        return x + (inverse * (b - (matrix * x).sum(1)).kept()).sum(1)

    return solve
