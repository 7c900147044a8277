"""SciPy's ways of calling give SciPy's answers."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import xpoptim as xo

T = np.linspace(0, 3, 15)
Y = 4 * np.exp(-1.3 * T) + np.random.default_rng(0).normal(0, 0.05, 15) + 2 * (T[6] == T)


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def residual(p, y=Y, *, offset=0):
    return decay(T, *p) + offset - y


def jacobian(p, *args, **options):
    return np.stack([decay(T, 1, p[1]), -T * decay(T, *p)], axis=1)


def soft(z):
    return np.array([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])


@pytest.mark.parametrize(
    ("positional", "keywords"),
    [
        ((jacobian, (0, [3.5, 9]), "dogbox"), {}),
        (("3-point",), {"method": "lm", "x_scale": "jac", "max_nfev": 500}),
        ((), {"args": (2 * Y,), "kwargs": {"offset": 0.5}, "jac": jacobian, "diff_step": 1e-6}),
        ((), {"jac": lambda p: scipy.sparse.csr_array(jacobian(p)), "tr_solver": "lsmr"}),
        ((), {"loss": "arctan", "f_scale": 0.5}),
        ((), {"loss": soft, "f_scale": 0.5, "ftol": 1e-12}),
    ],
)
@pytest.mark.sweep(every=3)
def test_least_squares(positional, keywords):
    ours = xo.least_squares(residual, [3, 1], *positional, **keywords)
    theirs = scipy.optimize.least_squares(residual, [3, 1], *positional, **keywords)
    assert ours.success and 0 < ours.njev <= ours.nfev and ours.optimality < 1e-4
    for name in ("x", "cost", "fun", "active_mask"):
        assert_allclose(ours[name], theirs[name], rtol=1e-3, atol=1e-4, err_msg=name)


def test_curve_fit(capsys):
    call = {"f": decay, "xdata": T, "ydata": Y, "method": "trf", "full_output": True, "verbose": 1}
    popt, pcov, info, _, code = xo.curve_fit(**call)
    assert "CONVERGED" in capsys.readouterr().out and code in (1, 2, 3, 4)
    theirs = scipy.optimize.curve_fit(**call)
    for mine, expected in (popt, theirs[0]), (pcov, theirs[1]), (info["fvec"], theirs[2]["fvec"]):
        assert_allclose(mine, expected, rtol=1e-3, atol=1e-4)
    positional = decay, T, Y, [1, 1], 1 + T, True, True, (0, [3, 9])
    assert_allclose(xo.curve_fit(*positional)[1], scipy.optimize.curve_fit(*positional)[1], 1e-3)
    assert xo.curve_fit(decay, T, Y, max_nfev=3).status == xo.Status.MAXITER


def test_minimize():
    rosen, products = scipy.optimize.rosen, scipy.optimize.rosen_hess_prod
    result = xo.minimize(rosen, [0, 0], (), "newton", scipy.optimize.rosen_der, None, products)
    assert result.success and result.nfev < 40 and result.constr_violation == 0
    rough, fine = (xo.minimize(rosen, [0, 0], options={"ftol": ftol}) for ftol in (1e-2, None))
    assert rough.success and rough.nit < fine.nit


def test_a_result_takes_new_keys_as_astropy_expects():
    result = xo.least_squares(residual, [3, 1])
    result["param_cov"] = result.cov
    assert result["param_cov"] is result.get("param_cov") is result.cov and "param_cov" in result


def test_only_a_single_failed_fit_warns_when_it_is_unpacked():
    with pytest.warns(RuntimeWarning, match="MAXITER"):
        popt, _ = xo.curve_fit(decay, T, Y, maxiter=1)
    batch, _ = xo.curve_fit(decay, T, [Y], maxiter=1)
    assert np.isnan(popt).all() and np.isnan(batch).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xo.curve_fit(decay, T, Y * np.inf, check_finite=True), "infs or NaNs"),
        (lambda: xo.curve_fit(decay, T, Y, method="lm", bounds=(0, 9)), "takes no bounds"),
        (lambda: xo.least_squares(residual, [1, 1], method="newton"), "'lm', 'trf' or 'dogbox'"),
        (lambda: xo.least_squares(residual, [1, 1], ftol=None, xtol=None, gtol=None), "never"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
