"""Exact derivatives for problems too large for a kernel, and for the structured solvers."""

import tracemalloc

import array_api_strict
import numpy as np
import pytest
import structured
from graphs import interpreted, recorded, slopes_of, standalone
from numpy.testing import assert_allclose

import xpoptim as xo
from xpoptim._compile.arrays.derivatives import with_curvature, with_gradient
from xpoptim._compile.arrays.interpreter import Interpreter

RNG = np.random.default_rng(0)
N = 315
PAIRS, FEATURES, W = (
    RNG.integers(N // 3, size=(2, 500)),
    RNG.normal(size=(70, 21)),
    RNG.normal(size=N),
)


def valley(x):
    return np.sum(100 * (x[..., 1::2] - x[..., ::2] ** 2) ** 2 + (1 - x[..., ::2]) ** 2, axis=-1)


# Each maps an array of N entries to another.
STEPS = [
    lambda a: np.sin(a) * a[::-1],
    lambda a: np.concatenate([np.diff(a), a[:1] ** 2]),
    lambda a: np.roll(a, 7) * np.cos(a),
    lambda a: np.pad(a[2:-3], (4, 1), "reflect") + np.pad(a[::3], 105),
    lambda a: a.reshape(15, 21).T.ravel() + W,
    lambda a: (a.reshape(15, 21) - a.reshape(15, 21).mean(0)).ravel(),
    lambda a: (a.reshape(15, 21) / (1 + (a.reshape(15, 21) ** 2).sum(1, keepdims=True))).ravel(),
    lambda a: (
        a.reshape(-1, 3) * np.linalg.norm(a.reshape(-1, 3) + 3, axis=1)[:, None] / 5
    ).ravel(),
    lambda a: np.tanh(a.reshape(15, 21) @ FEATURES.T @ FEATURES / 70).ravel(),
    lambda a: (a.reshape(15, 21) @ np.sin(a.reshape(21, 15)) @ a.reshape(15, 21) / 50).ravel(),
    lambda a: (a.reshape(-1, 3)[PAIRS[0, :105]] - a.reshape(-1, 3)[PAIRS[1, :105]]).ravel(),
    lambda a: a + np.bincount(PAIRS[0] * 3, a[PAIRS[1]] ** 2, N) / 9,
    lambda a: np.cumsum(a) / 30 + a.max(),
    lambda a: a * np.prod(1 + a.reshape(5, 9, 7) / 50, axis=(0, 2)).repeat(35),
    lambda a: np.convolve(a, a[:40] / 9, "same"),
    lambda a: np.where(W > 0, np.log1p(a * a), a * a[3]),
    lambda a: np.stack([a[:105], a[210:], a[105:210] ** 2], -1).ravel(),
    lambda a: np.gradient(a.reshape(15, 21), axis=0).ravel() + np.diag(a.reshape(15, 21)).sum(),
]


@pytest.mark.parametrize("seed", range(18))
@pytest.mark.sweep(every=14)
def test_random_programs_on_long_arrays(seed):
    rng = np.random.default_rng(seed)
    steps = [STEPS[seed], *rng.choice(STEPS, 3)]

    def cost(x):
        a = x
        for step in steps:
            a = step(a) + 0.3 * x
        return np.sin(a) @ W

    x, directions = rng.normal(size=(2, 2, N))
    found = recorded(cost, N)
    first, second = with_gradient(found.body), with_curvature(found.body)

    def along(function):
        return slopes_of(lambda h: function(x + h * directions), np.zeros(1), 1e-5)[..., 0]

    for run in interpreted, standalone:
        value, gradient = run(first, found, x)
        assert_allclose(value, list(map(cost, x)), rtol=1e-11)
        assert_allclose(
            np.vecdot(gradient, directions),
            along(lambda x: np.array(list(map(cost, x)))),
            rtol=1e-6,
        )
        curvature = along(lambda x: interpreted(first, found, x)[1])
        assert_allclose(
            run(second, found, directions, x)[1], curvature, atol=1e-6 * np.abs(curvature).max()
        )


def test_the_interpreter_keeps_to_the_array_api():
    found, x, xp = (
        recorded(lambda x: valley(np.roll(x, 1)) + np.exp(x[:21] @ FEATURES.T).max(), 30),
        RNG.normal(size=(2, 30)),
        array_api_strict,
    )
    body = with_gradient(found.body)
    inputs = [xp.asarray(own) for own in (x, *(np.asarray(own)[None] for own in found.captured))]
    for ours, numpys in zip(
        Interpreter(xp, xp.float64).program(body, 1)(*inputs),
        interpreted(body, found, x),
        strict=True,
    ):
        assert_allclose(np.from_dlpack(ours), numpys)


@pytest.mark.parametrize("method", [m for m in xo.METHODS if not m.startswith(("conic", "nelder"))])
@pytest.mark.sweep(every=7)
def test_any_method_takes_the_steps_that_it_takes_with_a_given_gradient(method, monkeypatch):
    def cost(x):
        return np.sum(np.cosh(x - W[:300]) + 0.1 * np.diff(x, append=0) ** 2)

    def gradient(x):
        return np.sinh(x - W[:300]) - 0.2 * np.diff(np.diff(x, append=0), prepend=0)

    ours = xo.minimize(cost, np.zeros(300), method=method, maxiter=6)
    monkeypatch.setenv("XPOPTIM_FUSE", "never")
    given = xo.minimize(cost, np.zeros(300), jac=gradient, method=method, maxiter=6)
    assert ours.compiled and ours.nfev <= given.nfev
    assert_allclose(ours.x, given.x, atol=1e-6)


@pytest.mark.slow
def test_a_million_variables_in_a_few_times_their_memory():
    x0 = np.full(1_000_000, 0.5)
    tracemalloc.start()
    found = xo.minimize(valley, x0, jac="autodiff", method="cg")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.success and found.compiled and found.nfev < 400 and peak < 60 * x0.nbytes
    assert_allclose(found.x, 1, atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_batch_of_large_problems_with_their_own_data(dtype):
    centres = RNG.normal(size=(5, 400)).astype(dtype)
    found = xo.minimize(
        lambda x, c: np.sum(np.cosh(x - c), axis=-1),
        np.zeros(400, dtype),
        batch_args=(centres,),
        bounds=xo.Bounds(-1, 9),
    )
    assert found.compiled and found.success.all() and found.x.dtype == dtype
    assert_allclose(found.x, np.maximum(centres, -1), atol=3e-3 if dtype == np.float32 else 1e-6)


@pytest.mark.parametrize(
    ("cost", "bounds", "answer"),
    [
        (
            lambda x: np.sum(np.where(x > 0, x * np.log(x), 0) + 0.5 * x),
            xo.Bounds(0, 9),
            np.exp(-1.5),
        ),
        (lambda x: np.sum(x - np.sqrt(x)), xo.Bounds(0, 9), 0.25),
        (lambda x: np.sum((np.where(x == 0, 1, np.expm1(x) / x) - np.expm1(1)) ** 2), None, 1),
        (lambda x: (np.linalg.norm(x) - np.sqrt(300)) ** 2 + np.var(x), None, 1),
    ],
)
def test_a_start_on_an_edge_is_no_minimum(cost, bounds, answer):
    with np.errstate(all="ignore"):
        found = xo.minimize(cost, np.zeros(300), bounds=bounds)
    assert found.compiled and found.success
    assert_allclose(abs(found.x), answer, rtol=1e-4)


def test_newton_gets_its_hessian():
    matrix = FEATURES.T @ FEATURES
    found = xo.minimize(
        lambda x: 0.5 * x @ matrix @ x - x.sum(), np.zeros(21), method="newton", maxiter=1
    )
    assert found.compiled and found.nfev <= 2 + 21  # the last are the check of the answer
    assert_allclose(found.x, np.linalg.solve(matrix, np.ones(21)), rtol=1e-12)


def test_constraints_get_their_jacobians():
    ball = {"type": "eq", "fun": lambda x: [x @ x - 1, x[0]]}
    found = xo.minimize(lambda x: x @ W, np.full(N, 0.1), constraints=ball)
    assert found.compiled and found.success and found.nfev < 500
    assert_allclose(found.x[1:], -W[1:] / np.linalg.norm(W[1:]), atol=1e-6)


def test_a_wrong_trace_is_found_at_the_answer():
    class Drifting:
        calls = 0

        def __call__(self, x):
            self.calls += 1
            return valley(x) + self.calls

    with pytest.raises(xo.CompileError, match="not those of its trace"):
        xo.minimize(Drifting(), np.zeros(300), jit=True)


def block_cost(x):
    return np.sum(np.cosh(x - W[:60].reshape(20, 3)), axis=(-2, -1))


def block_gradient(x):
    return block_cost(x), np.sinh(x - W[:60].reshape(20, 3))


def square(v):
    return np.sum(v * v, axis=-1)


def drive_with_jacobian(u):
    return np.sin(u[..., :2]) + u[..., 2:], (np.eye(2) * np.cos(u[..., None, :2])) @ np.eye(
        2, 3
    ) + [0, 0, 1]


STRUCTURED = {
    "separable": lambda alone, x0, **own: xo.minimize_separable(
        block_cost if alone else block_gradient,
        lambda x: (
            x.sum((-2, -1)) ** 2
            if alone
            else (x.sum((-2, -1)) ** 2, 2 * x.sum((-2, -1), keepdims=True) + 0 * x)
        ),
        x0,
        rank=1,
        **own,
    ),
    "allocate": lambda alone, x0, **own: xo.allocate(
        block_cost if alone else block_gradient, x0, np.ones(60), 3.0, **own
    ),
    "control": lambda alone, x0, **own: xo.optimal_control(
        block_gradient,
        (lambda u: drive_with_jacobian(u)[0]) if alone else drive_with_jacobian,
        square if alone else lambda v: (square(v), 2 * v),
        x0,
        A=[[0.9, 0.1], [0, 0.8]],
        state0=[1.0, 2.0],
        **own,
    ),
}


@pytest.mark.parametrize("jit", [None, True, False])
@pytest.mark.parametrize("lead", [(), (2,)])
@pytest.mark.parametrize("name", STRUCTURED)
@pytest.mark.sweep(every=6)
def test_a_structured_solver_takes_values_alone(name, lead, jit):
    x0 = np.zeros((*lead, 20, 3))
    given, alone = STRUCTURED[name](False, x0), STRUCTURED[name](True, x0, jit=jit)
    assert np.all(alone.success) and alone.compiled == (jit is not False)
    assert np.all(alone.nfev > 5 * given.nfev if jit is False else alone.nfev <= 1.3 * given.nfev)
    assert_allclose(alone.x, given.x, atol=1e-5)


def test_a_large_control_problem_whose_round_reads_its_dynamics(monkeypatch):
    solve = structured.control(200, 0)[0]
    ours = solve()
    monkeypatch.setenv("XPOPTIM_FUSE", "never")
    assert ours.success
    assert_allclose(ours.fun, solve().fun, rtol=1e-9)


@pytest.mark.slow
def test_a_constraint_that_is_always_met_is_not_taken_for_a_wrong_trace():
    whole = {"type": "eq", "fun": lambda x: np.sum(x) - 1}
    for n in range(270, 274):
        start, weights = np.full(n, 1 / n), 2 + W[:n] ** 2
        options = {"constraints": whole, "method": "sqp", "jit": True}
        result = xo.minimize(lambda x: np.sum(weights * x * x), start, **options)
        assert_allclose(result.x, 1 / weights / np.sum(1 / weights), rtol=1e-5)
