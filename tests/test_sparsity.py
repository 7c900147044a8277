"""`jac_sparsity`."""

import array_api_strict
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import xpoptim as xo


def sparse_problem(seed, xp=np, lead=()):
    rng = np.random.default_rng(seed)
    n = rng.integers(12, 40)
    marks = (rng.random((3 * n, n)) < 1 / n) | np.tile(np.eye(n, dtype=bool), (3, 1))
    matrix, calls = marks * rng.uniform(0.3, 1, marks.shape), []
    y = np.sinh(rng.uniform(0, 0.5, (*lead, n)) @ matrix.T) + rng.normal(0, 0.01, (*lead, 3 * n))
    matrix = xp.asarray(matrix)

    def residuals(x, y):
        calls.append(x.size // n)
        return xp.sinh(x @ matrix.T) - y

    data = {"batch_args" if lead else "args": (xp.asarray(y),)}
    return {"residual": residuals, "x0": xp.zeros(n), "jit": False, **data}, marks, calls


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.sweep(every=4)
def test_the_answer_is_the_dense_one_in_fewer_calls(seed):
    call, marks, calls = sparse_problem(seed, lead=(3,) * (seed % 2))
    call["jac"] = [None, "3-point", "cs"][seed % 3]
    call["bounds"] = (0, 0.4) if seed % 4 < 2 else None
    dense, before = xo.least_squares(**call), sum(calls)
    given = scipy.sparse.csr_array(marks) if seed % 3 else marks.astype(int).tolist()
    ours = xo.least_squares(**call, jac_sparsity=given)
    assert np.all(ours.success) and np.sum(ours.nfev) < 0.7 * np.sum(dense.nfev)
    assert np.sum(ours.nfev) <= sum(calls) - before < before
    assert_allclose(ours.x, dense.x, atol=1e-6)
    assert_allclose(ours.stderr, dense.stderr, rtol=1e-4)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.sweep(every=10)
def test_any_missing_entry_is_found(seed):
    call, marks, _ = sparse_problem(seed)
    row, column = np.random.default_rng(seed).choice(np.argwhere(marks))
    marks[row, column] = False
    with pytest.warns(RuntimeWarning, match=f"on which residual {row} depends"):
        ours = xo.least_squares(**call, jac_sparsity=marks, maxiter=0)
    assert ours.jac[row, column] > 0.2


def test_a_wrong_shape_is_named():
    call, marks, _ = sparse_problem(0)
    with pytest.warns(RuntimeWarning, match="jac_sparsity has shape"):
        assert xo.least_squares(**call, jac_sparsity=marks.T).success


def test_complex_residuals():
    y = np.exp(1j * np.linspace(0.1, 1, 30))
    fit = xo.least_squares(
        lambda x: np.exp(1j * x) - y, np.zeros(30), jac_sparsity=np.eye(30), jit=False
    )
    assert fit.success and fit.nfev < 60
    assert_allclose(fit.x, np.angle(y))


@pytest.mark.slow
def test_it_keeps_to_the_array_api():
    call, marks, _ = sparse_problem(1, array_api_strict, (2,))
    assert array_api_strict.all(xo.least_squares(**call, jac_sparsity=marks).success)
