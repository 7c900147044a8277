"""Input as people pass it, and one clear error for a malformed call."""

import array_api_strict as strict
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from libraries import bowl, bowl_value, rosenbrock, to_host
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo

X0 = np.array([[0.0, 1.0], [2.0, -1.0], [3.0, 3.0]])
CENTRES = np.array([[1.0, 2.0], [-1.0, 0.0], [4.0, 1.0]])


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "list": lambda a: a.tolist(),
    "tuples": lambda a: tuple(map(tuple, a)),
    "integers": lambda a: a.astype(np.int16),
    "read-only": read_only,
    "strided": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "reversed": lambda a: a[::-1].copy()[::-1],
    "Fortran": np.asfortranarray,
    "big-endian": lambda a: a.astype(">f8"),
    "DataFrame": lambda a: pd.DataFrame(a, index=[7, 3, 5]),
    "nullable DataFrame": lambda a: pd.DataFrame(a).astype("Float64"),
}


@pytest.fixture(scope="module")
def clean():
    return xo.minimize(bowl, X0, jac=True, batch_args=(CENTRES,))


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_array_gives_the_same_result(form, clean):
    x0, centres = FORMS[form](X0), FORMS[form](CENTRES)
    result = xo.minimize(bowl, x0, jac=True, batch_args=(centres,))
    assert_array_equal(result.x, clean.x)
    assert result.x.dtype == np.float64
    assert_array_equal(np.asarray(x0), X0)


@pytest.mark.on_arrays
def test_a_careless_function_gives_the_same_result():
    clean = xo.minimize(bowl, X0, jac=True, batch_args=(CENTRES,))
    values, gradients = np.empty((3, 1)), np.empty((3, 2))

    def fun(x, centre):
        k = len(x)
        values[:k, 0], gradients[:k] = bowl(x, centre)
        x[:] = np.nan
        return values[:k], gradients[:k]

    x0 = X0.copy()
    assert_array_equal(xo.minimize(fun, x0, jac=True, batch_args=(CENTRES,)).x, clean.x)
    assert_array_equal(x0, X0)


@pytest.mark.parametrize("x0", [3, 3.0, np.float64(3), np.array(3.0), pd.Series([3.0])])
def test_a_scalar_start(x0):
    result = xo.minimize(lambda x: (x - 1) ** 2, x0)
    assert result.x.shape == (1,) and result.fun.shape == ()
    assert_allclose(result.x, 1)


@pytest.mark.sweep(every=3)
def test_lists_follow_the_arrays(lib):
    result = xo.minimize(bowl, [0, 0], jac=True, batch_args=(lib.array(CENTRES),), x_scale=[1, 2])
    lib.assert_solved(result, CENTRES)


def test_a_float_start_decides_the_dtype():
    assert xo.minimize(bowl, np.float32(X0), jac=True, batch_args=(CENTRES,)).x.dtype == np.float32


def test_scipys_calls_run(capsys):
    rosen, derivative = scipy.optimize.rosen, scipy.optimize.rosen_der
    result = xo.minimize(rosen, [-1.2, 1], method="BFGS", jac=derivative, tol=1e-2)
    assert 1e-6 < np.abs(result["jac"]).max() <= 1e-2
    assert xo.minimize(rosen, [-1.2, 1], method="CG", options={"maxiter": 3}).nit == 3
    assert xo.minimize(rosen, [-1.2, 1], method="L-BFGS-B", options={"maxfun": 1e1}).nfev <= 10
    assert_allclose(xo.minimize(bowl_value, [0, 0], args=CENTRES[0]).x, CENTRES[0], atol=1e-6)
    with pytest.warns(UserWarning, match="'maxcor'"):
        xo.minimize(rosen, [1, 1], options={"ftol": 1e-9, "maxcor": 5, "disp": True})
    assert "CONVERGED" in capsys.readouterr().out
    with pytest.warns(RuntimeWarning, match="does not use hess"):
        xo.minimize(rosen, [1, 1], hess=scipy.optimize.rosen_hess)


MALFORMED = [
    ({"x0": np.zeros((4, 2))}, r"batch_args\[0\] has shape \(3, 2\).*\(4,\)"),
    ({"x0": np.zeros((3, 0))}, "at least one variable"),
    ({"x0": X0 + 1j}, "x0 is complex"),
    ({"x0": np.ma.masked_array(X0)}, "x0 is a masked array"),
    ({"x0": [[1, 2], [3]]}, "x0 must be a regular array"),
    ({"x0": "ab"}, "x0 must hold numbers"),
    ({"x0": None}, "x0 must hold numbers"),
    ({"x0": np.float16(X0)}, "x0 has dtype float16"),
    ({"x0": strict.asarray(X0)}, "x0 is a array_api_strict array but batch_args.* numpy"),
    ({"batch_args": (np.ma.masked_array(CENTRES),)}, r"batch_args\[0\] is a masked"),
    ({"batch_args": (CENTRES, 2.0)}, r"batch_args\[1\].*goes in args"),
    ({"batch_shape": (4,)}, "batch_shape"),
    ({"method": "bgfs"}, "Did you mean 'bfgs'"),
    ({"method": xo.methods.BFGS}, "method must be a name"),
    ({"method": xo.methods.VMCG()}, "minimize_separable"),
    ({"method": xo.methods.DFP(hess_inv0=np.eye(3))}, r"hess_inv0 has shape \(3, 3\)"),
    ({"bounds": [(0, 1), (2, 1)]}, r"index \(1,\) lower is 2.0 and upper is 1.0"),
    ({"bounds": [(0, 1)] * 3}, "bounds must be 2 .*got 3"),
    ({"bounds": (0, 1)}, "bounds must be 2 "),
    ({"bounds": xo.Bounds(np.zeros(3), 1)}, r"bounds \(lower\) has shape \(3,\)"),
    ({"bounds": xo.Bounds(np.nan, 1)}, "lower is nan"),
    ({"x_scale": [1, 0]}, "x_scale must be positive"),
    ({"maxitr": 3}, "'maxitr'. Did you mean 'maxiter'"),
    ({"maxiter": -1}, "maxiter must be an integer"),
    ({"gtol": -1}, "gtol must be"),
    ({"tile": 0}, "tile must be"),
    ({"order": "F"}, "order must be"),
    ({"callback": 3}, "callback must be callable"),
    ({"jac": "exact"}, "jac must be"),
    ({"jac": None}, "pass jac=True"),
    ({"fun": bowl_value}, r"fun must return \(value, gradient\)"),
    (
        {"fun": lambda x, c: (x, x)},
        r"value returned by fun has shape \(1, 2\), but expected \(1,\)",
    ),
    ({"fun": lambda x, c: (x[:, 0], x[:, :1])}, "gradient returned by fun has shape"),
    ({"fun": lambda x, c: (x[:, 0] * 1j, x)}, "value returned by fun is complex"),
    ({"fun": lambda x, c: None, "jac": None}, "value returned by fun must hold numbers"),
    ({"fun": lambda x, c: np.abs(x[:, 0]), "jac": "cs"}, "carry complex numbers"),
    ({"fun": 3}, "fun must be callable"),
]


@pytest.mark.parametrize(("change", "message"), MALFORMED)
def test_a_malformed_call_names_its_cause(change, message):
    call = {"fun": bowl, "x0": X0, "jac": True, "batch_args": (CENTRES,)}
    with pytest.raises((ValueError, TypeError), match=message):
        xo.minimize(**call | change)


def test_mixed_devices_are_refused():
    elsewhere = strict.asarray(CENTRES, device=strict.Device("device1"))
    with pytest.raises(ValueError, match=r"x0 is on device .* batch_args\[0\] is on device"):
        xo.minimize(bowl, strict.asarray(X0), jac=True, batch_args=(elsewhere,))


def test_matrices_that_cannot_fit_are_refused_at_once():
    with pytest.raises(MemoryError, match="lbfgs"):
        xo.minimize(pytest.fail, np.zeros(2_000_000), method="bfgs")


@pytest.mark.parametrize("size", [2, 3, 50])
def test_data_in_a_closure_gets_its_advice(size):
    centres = np.arange(2.0 * size).reshape(size, 2)
    with pytest.raises(ValueError, match="pass that data in batch_args"):
        xo.minimize(lambda x: bowl_value(x, centres), np.zeros((size, 2)))


ONE_PROBLEM = {
    "indexing": lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2,
    "first only": lambda x: x[0] ** 2,
    "total": lambda x: np.sum(x**2),
    "product": lambda x: x @ x,
    "scipy": scipy.optimize.rosen,
}


@pytest.mark.parametrize("size", [2, 3, 4])
@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("name", ONE_PROBLEM)
def test_a_function_for_one_problem_gets_its_advice(name, n, size):
    x0 = np.full((size, n), 0.5)
    with pytest.raises(ValueError, match="vectorized=False"):
        xo.minimize(ONE_PROBLEM[name], x0)
    assert xo.minimize(ONE_PROBLEM[name], x0, vectorized=False).success.all()


def test_an_error_in_one_row_is_not_mistaken_for_either():
    def fun(x):
        if np.any(x < 0):
            raise ValueError("negative")
        return bowl_value(x, 1.0)

    with pytest.raises(ValueError, match=r"^negative$"):
        xo.minimize(fun, X0)


def test_check_gradient_finds_the_wrong_entry(lib):
    def gradient(x, c):
        return bowl(x, c)[1] * lib.array([1, 2])

    call = {"x0": lib.array(X0 + 0.25), "batch_args": (lib.array(CENTRES),)}
    errors = to_host(xo.check_gradient(bowl_value, jac=gradient, **call))
    assert_allclose(errors, [[0, 0.5]] * 3, atol=lib.tol)
    assert to_host(xo.check_gradient(bowl, jac=True, **call)).max() < lib.tol


@pytest.mark.parametrize("x0", [[1, 1], [0, 0], [1e-8, 1e8]])
def test_check_gradient_passes_a_right_one_where_it_is_zero_or_huge(x0):
    assert xo.check_gradient(rosenbrock, x0, jac=True).max() < 1e-6


def test_a_function_for_a_batch_that_is_given_one_problem_gets_its_advice():
    with pytest.raises(IndexError, match=r"one problem.*x\[\.\.\., i\]"):
        xo.minimize(lambda x: x[:, 0] ** 2, [1.0, 2.0])
