"""The line shapes of lmfit and the models of astropy, as they are."""

import inspect

import numpy as np
import pytest
from astropy.modeling import Fittable1DModel, Fittable2DModel, models
from lmfit import lineshapes
from numpy.testing import assert_allclose

import xpoptim as xo

RNG = np.random.default_rng(0)
X, Y = np.linspace(0.2, 4, 24), np.cos(np.arange(24.0))


def lmfits():
    for name in lineshapes.functions:
        function = getattr(lineshapes, name)
        own = [p for p in inspect.signature(function).parameters if p not in ("x", "y", "form")]
        model = function if name != "gaussian2d" else lambda t, *p: lineshapes.gaussian2d(t, Y, *p)
        yield name, model, len(own)


def astropys():
    for kind in {id(own): own for own in vars(models).values()}.values():
        fittable = isinstance(kind, type) and issubclass(kind, (Fittable1DModel, Fittable2DModel))
        if (
            fittable
            and not inspect.isabstract(kind)
            and isinstance(kind.param_names, tuple)
            and kind.param_names
        ):
            evaluate, others = kind().evaluate, (Y,) * (kind.n_inputs - 1)
            yield (
                kind.__name__,
                lambda t, *p, f=evaluate, others=others: f(t, *others, *p),
                len(kind.param_names),
            )


def outcome(model, count):
    """`None` if the real function does not take plain numbers."""
    start = RNG.uniform(0.6, 1.4, count)
    try:
        y = np.asarray(model(X.copy(), *start), float)
    except Exception:
        return None
    try:
        fit = xo.curve_fit(model, X, np.zeros(24), start, jit=True, maxiter=0)
    except xo.CompileError as error:
        return str(error)
    assert_allclose(
        fit.fun, model(X.copy(), *fit.x) if np.any(fit.x != start) else y, rtol=1e-9, atol=1e-12
    )
    return "compiled"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("library", "least"), [(lmfits, 30), (astropys, 40)])
def test_nine_in_ten_compile(library, least):
    outcomes = {name: found for name, *case in library() if (found := outcome(*case))}
    refused = {name: found for name, found in outcomes.items() if found != "compiled"}
    assert len(outcomes) >= least and len(refused) <= 0.1 * len(outcomes), refused
