"""Pickles of versions 1 (commit 15893da), 2 (2966c9b), 3 (f689f8d) and 4 (0.4.0) work."""

import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from libraries import rosenbrock
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo


@pytest.fixture(scope="module")
def old():
    return pickle.loads((Path(__file__).parent / "data" / "version_1.pickle").read_bytes())


def test_results(old):
    result = old["result"]
    assert type(result) is xo.Result and result.message.startswith("CONVERGED")
    assert_allclose(result["x"], 1)
    assert result.history.fun[0] == pytest.approx(24.2) and "hess_inv" in repr(result)
    assert_array_equal(old["iterate"].x, result.x)
    popt, pcov = old["fit"]
    assert_allclose(popt, [[2, 1.02], [np.nan, np.nan]], rtol=1e-6)
    assert pcov.shape == (2, 2, 2) and "NONFINITE" in repr(old["fit"])
    assert "CONVERGED" in repr(old["single fit"])


def test_bounds_and_statuses(old):
    assert old["statuses"] == list(xo.Status)[:10]
    assert all(type(status) is xo.Status for status in old["statuses"])
    assert_allclose(xo.minimize(rosenbrock, [0, 0], jac=True, bounds=old["bounds"]).x, [0.5, 0.25])


@pytest.mark.on_arrays
def test_methods(old):
    for name, method in old["methods"].items():
        result = xo.minimize(rosenbrock, [0.9, 0.8], jac=True, method=method, gtol=1e-4)
        assert result.success, name
    cost = lambda x: (np.sum(np.cosh(x)), np.sinh(x))  # noqa: E731
    assert xo.allocate(cost, np.zeros((2, 1)), [[1, 1]], [4], method=old["blocks"]).success
    assert scipy.optimize.minimize(scipy.optimize.rosen, [0.9, 0.8], method=old["scipy"]).success


def test_new_pickles_name_only_public_paths(old):
    stream = pickle.dumps(old, protocol=3)
    paths = {text.split()[0] for op, text, _ in pickletools.genops(stream) if op.name == "GLOBAL"}
    ours = {path for path in paths if path.startswith("xpoptim")}
    assert ours == {"xpoptim", "xpoptim.methods", "xpoptim.searches", "xpoptim.scipy"}
    assert_array_equal(pickle.loads(stream)["fit"].cov, old["fit"].cov)


def test_version_2():
    old = pickle.loads((Path(__file__).parent / "data" / "version_2.pickle").read_bytes())
    fit, result = old["fit"], old["result"]
    assert fit.compiled and fit.message == "3 problems: 2 CONVERGED, 1 SKIPPED"
    assert_allclose(fit.params["rate"], [1, 0.5, np.nan], rtol=0.02)
    assert_allclose(xo.propagate(lambda height, rate: 2 * rate, fit)[1][:2], 2 * fit.stderr[:2, 1])
    assert "height" in repr(old["single fit"]) and result.multipliers.shape == (1,)
    assert all(value is not None for value in dict(result.items()).values())
    assert old["statuses"] == list(xo.Status)[:11]
    for name, method in old["methods"].items():
        assert (
            type(method) is type(xo.METHODS[name])
            and vars(method).keys() == vars(xo.METHODS[name]).keys()
        )
    call = {"jac": True, "bounds": old["bounds"], "method": old["methods"]["sqp"]}
    assert_allclose(xo.minimize(rosenbrock, [0, 0], **call).x, [0.5, 0.25])


def test_version_3():
    old = pickle.loads((Path(__file__).parent / "data" / "version_3.pickle").read_bytes())
    fit, likelihood = old["fit"], old["likelihood"]
    assert_allclose(fit.params["rate"], 1, rtol=0.02)
    low, high = fit.intervals["rate"].T
    assert np.all((low < fit.params["rate"]) & (fit.params["rate"] < high))
    assert_allclose(xo.propagate(lambda height, rate: 2 * rate, fit)[1], 2 * fit.errors["rate"])
    assert likelihood.params["rate"] == pytest.approx(0.5) and "high" in repr(likelihood)
    assert_allclose(old["result"].errors["p0"], 0.5**0.5, rtol=1e-4)
    assert old["statuses"] == list(xo.Status)[:11]
    for name, method in old["methods"].items():
        assert vars(method).keys() == vars(xo.METHODS[name]).keys()
    assert_allclose(xo.minimize(rosenbrock, [0, 0], jac=True, bounds=old["bounds"]).x, [0.5, 0.25])


def test_version_4():
    old = pickle.loads((Path(__file__).parent / "data" / "version_4.pickle").read_bytes())
    tied, both, named = old["tied"], old["experiments"], old["named"]
    assert tied.t_fitted.shape == (2, 12) and tied.at[1].intervals["half_life"].shape == (2,)
    half_life, error = xo.propagate(lambda rate: np.log(2) / rate, tied)
    assert_allclose([half_life, error], [tied.params["half_life"], tied.errors["half_life"]], 1e-4)
    assert [part.shape for part in both.fun] == [(12,), (6,)] and " and " in repr(both)
    assert_allclose(named.params["W"], np.eye(2), atol=1e-6)
    assert type(old["root"]) is xo.RootResult and "1 NO_ROOT" in old["root"].message
    assert old["root"].root[0] == pytest.approx(2) and old["sparse"].jac.nnz == 300
    assert old["statuses"] == list(xo.Status)[:12] and "nelder-mead" in old["methods"]
    for name, method in old["methods"].items():
        assert vars(method).keys() == vars(xo.METHODS[name]).keys()
    assert_allclose(xo.minimize(rosenbrock, [0, 0], jac=True, bounds=old["bounds"]).x, [0.5, 0.25])
