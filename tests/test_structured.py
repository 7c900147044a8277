"""Oren's method, resource allocation and optimal control."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import workloads
from libraries import quadratic, to_host
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo
from xpoptim.methods import VMCG


class Quadratic:
    """h blocks of size m and condition 10, and r linear constraints or their penalty."""

    def __init__(self, m, r, h=20):
        rng = np.random.default_rng(0)
        self.M = np.array([quadratic(m, 10, seed)[1] for seed in range(h)])
        self.target, self.A = rng.normal(size=(h, m)), rng.uniform(size=(r, h * m))
        self.b, self.x0, self.r = self.A @ rng.normal(size=h * m), np.zeros((h, m)), r

    def cost(self, x):
        gradient = (self.M @ (x - self.target)[..., None])[..., 0]
        return np.sum((x - self.target) * gradient, axis=(-2, -1)) / 2, gradient

    def coupling(self, x):
        miss = self.A @ x.ravel() - self.b
        return 0.1 * miss @ miss, (0.2 * miss @ self.A).reshape(x.shape)

    def after(self, steps, **options):
        """The result, and the gradient's length relative to the first."""
        result = xo.minimize_separable(
            self.cost, self.coupling, self.x0, rank=self.r, gtol=0, maxiter=steps, **options
        )
        first = self.cost(self.x0)[1] + self.coupling(self.x0)[1]
        return result, np.linalg.norm(result.jac) / np.linalg.norm(first)

    def optimum(self, b):
        """x and the prices, from the optimality conditions."""
        H = scipy.linalg.block_diag(*self.M)
        system = np.block([[H, -self.A.T], [self.A, np.zeros((self.r, self.r))]])
        solution = np.linalg.solve(system, np.r_[H @ self.target.ravel(), b])
        return solution[: -self.r].reshape(self.x0.shape), solution[-self.r :]


@pytest.mark.parametrize("given", ["hess", "hess_inv0"])
def test_the_exact_metric_ends_in_one_cycle(given):
    problem = Quadratic(3, 3)
    options = (
        {"hess": lambda x: problem.M}
        if given == "hess"
        else {"method": VMCG(hess_inv0=np.linalg.inv(problem.M))}
    )
    assert problem.after(4, **options)[1] < 1e-12 < 1e-6 < problem.after(3, **options)[1]


@pytest.mark.parametrize("safeguarded", [True, False])
@pytest.mark.parametrize(("m", "atol"), [(2, 1e-8), (3, 5e-7), (4, 4e-6), (5, 1e-3)])
def test_d_is_the_inverse_after_m_steps(m, atol, safeguarded):
    problem = Quadratic(m, 3)
    result, _ = problem.after(m, method=VMCG(hess_inv0=np.eye(m) / 20, safeguarded=safeguarded))
    assert_allclose(
        result.hess_inv @ problem.M, np.broadcast_to(np.eye(m), problem.M.shape), atol=atol
    )


@pytest.mark.parametrize(
    ("m", "r", "steps"), [(2, 3, 8), (3, 2, 6), (4, 3, 8), (5, 1, 8), (5, 2, 9)]
)
def test_termination_counts(m, r, steps):
    problem = Quadratic(m, r)
    assert problem.after(steps)[1] <= 1e-8
    assert problem.after(steps, method=VMCG(hess_inv0=np.eye(m) / 20, safeguarded=False))[1] <= 1e-8
    assert problem.after(steps, method=VMCG(safeguarded=False))[1] > 1e-8  # D starts too large


@pytest.mark.parametrize("method", [None, VMCG(update="bfgs"), VMCG(cap=1.0)])
@pytest.mark.sweep(every=3)
def test_the_work_does_not_grow_with_the_blocks(method):
    for h in (30, 600):
        cost, A, b = workloads.allocation(h, 3, 3, 0)

        def coupling(x, A=A, b=b):
            miss = A @ x.ravel() - b
            return 10 * miss @ miss, (20 * miss @ A).reshape(x.shape)

        result = xo.minimize_separable(cost, coupling, np.zeros((h, 3)), rank=3, method=method)
        assert result.success and result.nfev < 300
        assert np.abs(result.jac).max() < 1e-2


@pytest.mark.parametrize("method", [None, "lbfgs"])
@pytest.mark.parametrize("exact", [False, True])
def test_the_padding_of_shorter_blocks_stays_put(method, exact):
    problem, sizes = Quadratic(3, 2, h=6), np.array([3, 1, 2, 3, 1, 2])
    free = (np.arange(3) < sizes[:, None]).ravel()
    call = {"sizes": sizes, "method": method, "hess": (lambda x: problem.M) if exact else None}
    result = xo.minimize_separable(problem.cost, problem.coupling, problem.x0, rank=2, **call)
    assert result.success
    assert not result.x.ravel()[~free].any()
    gradient = problem.cost(result.x)[1] + problem.coupling(result.x)[1]
    assert np.abs(gradient.ravel()[free]).max() < 1e-6


@pytest.mark.parametrize(
    "options", [{}, {"constraint_method": "penalty"}, {"method": "bfgs"}, {"gtol": 1e-8}]
)
def test_allocation_against_its_optimality_conditions(options):
    problem = Quadratic(3, 3)
    b = problem.b * np.array([[1], [-2], [0]])
    result = xo.allocate(problem.cost, problem.x0, problem.A, b, **options)
    assert result.success.all(), result.message
    for i in range(3):
        x, prices = problem.optimum(b[i])
        assert_allclose(result.x[i], x, atol=1e-5)
        assert_allclose(result.multipliers[i], prices, atol=1e-4)
    assert_allclose(
        result.violation, np.abs(result.x.reshape(3, -1) @ problem.A.T - b).max(axis=-1), atol=1e-12
    )
    assert_allclose(result.fun, problem.cost(result.x)[0])


def test_redundant_rows_are_fine_and_conflicting_ones_infeasible():
    problem = Quadratic(2, 2)
    A, b = np.r_[problem.A, problem.A[:1]], np.r_[problem.b, problem.b[0]]
    result = xo.allocate(
        problem.cost, problem.x0, np.array([A, A, A]), [b, b + [0, 0, 1], b * np.nan]
    )
    assert list(result.status[1:]) == [xo.Status.INFEASIBLE, xo.Status.NONFINITE]
    assert result.success[0]
    assert_allclose(result.x[0], problem.optimum(problem.b)[0], atol=1e-5)


def test_allocation_within_bounds():
    problem = Quadratic(3, 2)

    def cost(x):
        assert x.min() >= 0
        return problem.cost(x)

    b = problem.A @ np.full(60, 0.4)
    result = xo.allocate(cost, problem.x0, problem.A, [b, -b], bounds=(0, np.inf))
    assert result.success[0] and result.status[1] == xo.Status.INFEASIBLE
    x, surplus = result.x[0].ravel(), result.jac[0].ravel() - result.multipliers[0] @ problem.A
    assert 10 < np.sum(x == 0) < 50
    assert_allclose(np.minimum(x, surplus), 0, atol=1e-5)
    assert result.violation[0] < 1e-6


def squares(lib, weight=1.0, axis=(-2, -1)):
    return lambda v: (weight * lib.xp.sum(v * v, axis=axis), 2 * weight * v)


def test_separable_on_every_back_end(lib):
    def coupling(x, total):
        miss = lib.xp.sum(x, axis=(-2, -1)) - total
        return miss * miss, 2 * miss[:, None, None] + 0 * x

    cost, data = lambda x, total: squares(lib)(x), (lib.array([4, 8]),)
    result = xo.minimize_separable(
        cost, coupling, lib.array(np.zeros((2, 2))), rank=1, sizes=[2, 1], batch_args=data
    )
    lib.assert_solved(result, np.array([[1, 1], [1, 0]]) * [[[1]], [[2]]])


def test_allocation_on_every_back_end(lib):
    bounds = (0, [[1], [9]])
    result = xo.allocate(
        squares(lib), lib.array(np.zeros((2, 1))), [[1, 1]], [[1], [4]], bounds=bounds
    )
    lib.assert_solved(result, [[[0.5], [0.5]], [[1], [3]]])
    assert_allclose(to_host(result.multipliers), [[1], [6]], atol=100 * lib.tol)


@pytest.mark.parametrize("linear", [True, False])
def test_control_on_every_back_end(lib, linear):
    drive = [[1]] if linear else lambda u: (u, 1 + 0 * u[..., None])
    u0, terminal = lib.array(np.zeros((3, 1))), squares(lib, axis=-1)
    result = xo.optimal_control(squares(lib), drive, terminal, u0, A=[[1]], state0=[[4], [-8]])
    lib.assert_solved(result, [[[-1]], [[2]]])
    assert_allclose(to_host(result.states)[1, :, 0], [-8, -6, -4, -2], atol=10 * lib.tol)


class LinearControl:
    def __init__(self, steps=21, m=3, r=4):
        rng = np.random.default_rng(0)
        self.blocks = Quadratic(m, r, h=steps)
        self.A = np.eye(r) + 0.1 * rng.normal(size=(steps, r, r))
        self.B, self.state0 = 0.3 * rng.normal(size=(steps, r, m)), np.ones(r)

    def states(self, u):
        states = [self.state0]
        for A, B, control in zip(self.A, self.B, u, strict=True):
            states.append(A @ states[-1] + B @ control)
        return np.array(states)

    def solve(self, **options):
        terminal = lambda state: (state @ state / 2, state)  # noqa: E731
        return xo.optimal_control(
            self.blocks.cost,
            self.B,
            terminal,
            self.blocks.x0,
            A=self.A,
            state0=self.state0,
            **options,
        )

    def as_least_squares(self):
        shape = self.blocks.x0.shape
        free = self.states(np.zeros(shape))[-1]
        response = np.array(
            [self.states(u.reshape(shape))[-1] - free for u in np.eye(np.prod(shape))]
        ).T
        root = np.linalg.cholesky(scipy.linalg.block_diag(*self.blocks.M)).T
        return np.r_[root, response], np.r_[root @ self.blocks.target.ravel(), -free]


def test_linear_quadratic_control_against_a_direct_solution():
    problem = LinearControl()
    result = problem.solve(gtol=0, maxiter=10)
    assert_allclose(result.x.ravel(), np.linalg.lstsq(*problem.as_least_squares())[0], atol=1e-7)
    assert_allclose(result.states, problem.states(result.x), atol=1e-12)
    assert_allclose(result.costates[-1], result.states[-1], atol=1e-12)
    assert_allclose(
        result.costates[:-1], (result.costates[1:, None, :] @ problem.A)[:, 0], atol=1e-12
    )


def test_control_within_bounds_against_a_direct_solution():
    problem = LinearControl()
    result = problem.solve(bounds=(-0.5, 0.5))
    exact = scipy.optimize.lsq_linear(*problem.as_least_squares(), (-0.5, 0.5), method="bvls").x
    assert result.success
    assert_allclose(result.x.ravel(), exact, atol=1e-6)


def test_the_costate_gradient_against_differences():
    stage, drive, terminal, A, state0 = workloads.control(7, 2, 3, 0)

    def total(u):
        result = xo.optimal_control(
            stage, drive, terminal, u.reshape(7, 2), A=A, state0=state0, maxiter=0
        )
        return result.fun, result.jac.ravel()

    u = np.random.default_rng(0).normal(size=14)
    assert xo.check_gradient(total, u, jac=True).max() < 1e-6
    state = state0
    for effect in drive(u.reshape(7, 2))[0]:
        state = A @ state + effect
    assert_allclose(total(u)[0], stage(u.reshape(7, 2))[0] + terminal(state)[0])


def test_a_batch_of_control_problems_equals_its_members():
    stage, drive, terminal, A, state0 = workloads.control(20, 3, 4, 0)
    starts = state0 * np.array([[1], [np.nan], [-3]])
    call = {"u0": np.zeros((20, 3)), "A": A}
    batch = xo.optimal_control(stage, drive, terminal, state0=starts, **call)
    assert_array_equal(batch.success, [True, False, True])
    assert_allclose(
        batch.x[2],
        xo.optimal_control(stage, drive, terminal, state0=starts[2], **call).x,
        atol=1e-6,
    )


def test_wrong_shapes_name_their_cause():
    p, control = Quadratic(2, 2, h=4), LinearControl()
    calls = {
        r"x0 has shape \(8,\)": lambda: xo.allocate(p.cost, np.zeros(8), p.A, p.b),
        r"A has shape \(2, 7\)": lambda: xo.allocate(p.cost, p.x0, p.A[:, 1:], p.b),
        r"b has shape \(3,\)": lambda: xo.allocate(p.cost, p.x0, p.A, np.ones(3)),
        "sizes must be 4": lambda: xo.allocate(p.cost, p.x0, p.A, p.b, sizes=[1, 2, 3, 1]),
        "gradient returned by cost": lambda: xo.allocate(lambda x: (1.0, x[0]), p.x0, p.A, p.b),
        "rank must be": lambda: xo.minimize_separable(p.cost, p.coupling, p.x0, rank=-1),
        "drive has shape": lambda: xo.optimal_control(
            p.cost, control.B, p.cost, p.x0, A=np.eye(4), state0=np.ones(4)
        ),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()
