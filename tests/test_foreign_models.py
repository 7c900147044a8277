"""The models of lmfit and astropy, and Numba's functions, as the `model` of `curve_fit`."""

import lmfit
import numpy as np
import pytest
import xarray as xr
from astropy import units
from astropy.modeling import fitting, fix_inputs, models
from numpy.testing import assert_allclose

import xpoptim as xo

X = np.linspace(0.1, 4, 40)
ROUTES = [False, pytest.param(None, marks=pytest.mark.slow)]


def noisy(values):
    return np.random.default_rng(0).normal(1.2 * values, 0.03, (3, *values.shape))


@pytest.mark.parametrize("jit", ROUTES)
def test_lmfits_limits_ties_and_derived_parameters(jit):
    model = lmfit.models.VoigtModel(prefix="a_") + lmfit.models.StepModel(prefix="b_", form="erf")
    start = model.make_params(a_amplitude=2, a_center=1, a_sigma=0.2, b_amplitude=1)
    start["b_center"].set(3, vary=False)
    start["b_amplitude"].set(max=1.1)
    start.add("ratio", 2)
    start["b_sigma"].set(expr="ratio * a_sigma if a_sigma > 0 else pi")
    y = noisy(model.eval(start, x=X))
    fit = xo.curve_fit(model, X, y, start, jit=jit, vectorized=jit)
    theirs = model.fit(y[1], start, x=X).params
    assert fit.compiled == (jit is None) and fit.names == tuple(start)
    assert_allclose(fit.x[1], list(theirs.valuesdict().values()), 1e-3)
    assert fit.params["b_amplitude"][1] == 1.1 and 0 < fit.errors["a_fwhm"][1] < 0.05


def test_an_expression_with_no_start_and_the_callers_options():
    model = lmfit.models.ExpressionModel("a * exp(-x / tau) + c", nan_policy="omit")
    y = 3 * np.exp(-X / 0.7) + np.array([[0.5], [1.0]])
    y[0, 3] = np.nan
    fit = xo.curve_fit(model, X, y, fixed={"c": [0.5, 1.0]}, jit=False)
    assert_allclose([fit.params["a"], fit.params["tau"]], [[3, 3], [0.7, 0.7]], 1e-6)


@pytest.mark.parametrize("expr", ["[sigma][0]", "sigma.real", "len('ab')", "float(sigma)"])
def test_an_expr_is_only_arithmetic(expr):
    model = lmfit.models.GaussianModel()
    start = model.make_params()
    start.add("other", expr=expr)
    with pytest.raises(ValueError, match="the expr of other"):
        xo.curve_fit(model, X, X, start)


@pytest.mark.parametrize("jit", ROUTES)
def test_astropys_fixed_values_and_ties(jit):
    model = models.Gaussian1D(2, 1, 0.3) + models.Voigt1D(3, 1, 0.3, 0.4) + models.Const1D(0.5)
    model.x_0_1.fixed = model.fwhm_G_1.fixed = True
    model.fwhm_L_1.tied = lambda m: np.sqrt(m[0].stddev.value * m.stddev_0)
    y, before = noisy(model(X)), model.parameters.copy()
    fit = xo.curve_fit(model, X, y, jit=jit)
    theirs = fitting.TRFLSQFitter()(model, X, y[1], estimate_jacobian=True)
    assert fit.compiled == (jit is None) and fit.names == model.param_names
    assert_allclose(fit.x[1], theirs.parameters, 1e-3)
    assert (model.parameters == before).all()


def test_astropys_operators_and_inputs():
    plane = (models.Shift(0.1) & models.Scale(2)) | models.Gaussian2D(2, 1, 3, 1, 2, 0.3)
    for model, t in (plane, np.stack([X, X[::-1]])), (fix_inputs(plane, {0: 0.7}), X):
        values = model(*np.atleast_2d(t))
        assert_allclose(xo.curve_fit(model, t, 0 * X, maxiter=0, jit=False).fun, values)


def test_what_cannot_be_honoured_is_named():
    branching = models.Gaussian1D(tied={"mean": lambda m: 1 if m.stddev else 2})
    for model, options, message in (
        (models.Gaussian1D(1, 2 * units.nm, 1 * units.nm), {}, "mean of the model.*a unit"),
        (models.Const1D([1, 2], n_models=2), {}, "a set of models"),
        (branching, {}, "the tie of mean"),
        (models.Gaussian1D(), {"bounds": (0, 9)}, "limits on 'stddev'"),
        (lmfit.models.LinearModel(), {"p0": lmfit.create_params(slope=1)}, "lacks 'intercept'"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            xo.curve_fit(model, X, X, **options)


@pytest.mark.slow
def test_numbas_functions_that_call_each_other():
    numba = pytest.importorskip("numba")
    fall = numba.njit(lambda u: np.exp(-u))
    model = numba.njit(lambda t, height, rate: height * fall(rate * t))
    fit = xo.curve_fit(model, X, [3 * np.exp(-0.7 * X)] * 2, [1, 1])
    assert fit.compiled and fit.names == ("height", "rate")
    assert_allclose(fit.x, [[3, 0.7]] * 2)


def test_lmfits_model_is_drawn_and_fits_labelled_data():
    model = lmfit.models.ExponentialModel()
    start = model.make_params(amplitude=2, decay=1)
    y = noisy(model.eval(start, x=X))
    fit = xo.curve_fit(model, X, y, start, jit=False, vectorized=False)
    drawn = [line.get_xydata().T for line in xo.plot.fits(model, X, y, fit, [1]).axes[0].lines]
    x, curve = max(drawn, key=np.size)
    assert_allclose(curve, fit.x[1, 0] * np.exp(-x / fit.x[1, 1]))
    data = xr.DataArray(y, {"x": X}, ("run", "x"))
    maps = xo.xarray.curve_fit(model, data, "x", p0=start, jit=False, vectorized=False)
    assert_allclose(maps.decay, fit.params["decay"], 1e-6)


def test_lmfits_model_is_drawn_by_the_names_of_its_parameters():
    model, start = lmfit.models.ExponentialModel(), lmfit.Parameters()
    start.add_many(("decay", 1), ("amplitude", 2))
    start.add("half_life", expr="decay * log(2)")
    y = noisy(2 * np.exp(-X))
    fit = xo.curve_fit(model, X, y, start, jit=False, vectorized=False)
    drawn = [line.get_xydata().T for line in xo.plot.fits(model, X, y, fit, [1]).axes[0].lines]
    x, curve = max(drawn, key=np.size)
    assert_allclose(curve, fit.params["amplitude"][1] * np.exp(-x / fit.params["decay"][1]))
    band = xo.propagate(lambda *p: model.eval(x=X, **dict(zip(fit.names, p, strict=True))), fit)
    assert_allclose(band[1][1], model.fit(y[1], start, x=X).eval_uncertainty(), rtol=0.03)
