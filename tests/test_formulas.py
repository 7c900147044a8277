"""Every row of the tables of functions and distributions against NumPy or SciPy, on every run.

The cases are made from the tables, so a new row is tested, or fails for want of a reference.
"""

import inspect

import numpy as np
import pytest
from graphs import interpreted, recorded, slopes_of
from numpy.testing import assert_allclose
from scipy import special, stats
from test_elementary import compiled
from test_special import SHAPES, cases_of, methods_of

from xpoptim._compile.arrays.complex_pairs import OF_PAIRS
from xpoptim._compile.arrays.derivatives import with_gradient
from xpoptim._compile.arrays.distributions import DISTRIBUTIONS
from xpoptim._compile.arrays.graph import ArrayGraph, Body
from xpoptim._compile.arrays.interpreter import Interpreter
from xpoptim._compile.functions import FUNCTIONS

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

RNG = np.random.default_rng(0)
# The records that have no ufunc of their name.
REFERENCES = {
    "wofz_real": lambda x, y: special.wofz(x + 1j * y).real,
    "wofz_imag": lambda x, y: special.wofz(x + 1j * y).imag,
    "lambertw_real": lambda x: special.lambertw(x, tol=1e-14).real,
    "lambertw_imag": lambda x: special.lambertw(x, tol=1e-14).imag,
    "polygamma1": lambda x: special.polygamma(1, x),
    "polygamma2": lambda x: special.polygamma(2, x),
    "polygamma3": lambda x: special.polygamma(3, x),
    "i0": special.i0,
}


def reference(name):
    """The library's function, and the number of its arguments."""
    real = REFERENCES.get(name) or getattr(np, name, None) or getattr(special, name)
    real = inspect.unwrap(real)
    return real, getattr(real, "nin", None) or real.__code__.co_argcount


def points(count):
    """Of both signs, and on each side of where the expansions change their formulas."""
    sizes = np.exp(RNG.uniform(np.log(0.005), np.log(60), (count, 400)))
    return sizes * RNG.choice([-1, 1, 1], sizes.shape)


def run(body, *inputs):
    return Interpreter(np, float).program(body, 1)(*inputs)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_record_has_its_librarys_values_and_slopes(name):
    (real, count), record = reference(name), FUNCTIONS[name]
    x, graph = points(count), ArrayGraph(np.dtype(float))
    x[-1, :20] = x[0, :20] if "equal" in name or name in ("less", "greater") else x[-1, :20]
    if name.startswith("is"):
        x[0, :3] = np.nan, np.inf, -np.inf
    if name == "voigt_profile":
        x[1:] = abs(x[1:])
    row = graph.parameter((count,))
    node = record(*(row[i] > 0 if record.on_truths else row[i] for i in range(count)))
    body, exact = Body([row], [node]), real(*(x > 0 if record.on_truths else x))
    # The interpreter would call the library in place of an expansion.
    values = run(body, x.T)[0] if record.composite else compiled(name, *x)
    floor = 1e-14 if name[0] in "jyw" or "gamma" in name else 1e-300  # for their zeros
    assert_allclose(1.0 * values, 1.0 * exact, rtol=1e-11, atol=floor)
    if node.kind == "b" or not (record.composite or record.partials):
        return
    coarse, fine = (slopes_of(lambda rows: real(*rows.T), x.T, step) for step in (3.71e-5, 1e-5))
    allowed = 1e-6 * abs(fine) + 1e-9 * abs(exact)[:, None] + 1e-300
    is_smooth = abs(coarse - fine) <= allowed
    misses = abs(run(with_gradient(body), x.T)[1] - fine)
    assert is_smooth.mean() > 0.25 and np.all(misses[is_smooth] <= 10 * allowed[is_smooth])


@pytest.mark.parametrize("name", OF_PAIRS)
def test_a_complex_function_has_its_librarys_values(name):
    real, count = reference(name)
    x = RNG.normal(0, 1.5, (200, 4))
    x[:9, 2:] = x[:9, :2]
    if name.startswith("is"):
        x[:4, :2] = [[np.nan, 1], [1, np.nan], [np.inf, 1], [1, -np.inf]]

    def parts(x):
        value = real(*(x[i] + 1j * x[i + 1] for i in (0, 2)[:count])) + 0j
        return np.array([value.real, value.imag])

    trace = recorded(parts, 4)
    assert_allclose(interpreted(trace.body, trace, x)[0], parts(x.T).T, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_a_distribution_has_scipys_values(name):
    all_methods, arguments, assert_scipys = cases_of(name, RNG)
    trace = recorded(all_methods, arguments.shape[1])
    assert_scipys(interpreted(trace.body, trace, arguments)[0])


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_a_distribution_has_scipys_slopes(name):
    formulas, real = DISTRIBUTIONS[name], getattr(stats, name)
    typical = SHAPES.get(name, [1.7, 3.2][: len(formulas.shapes.split())])
    point = float(name != "bernoulli") if formulas.is_discrete else 1.5 if name == "pareto" else 0.6

    def total(x):
        shapes = [shape if shape == 12 else shape * x[i] for i, shape in enumerate(typical)]
        placing = [] if formulas.is_discrete else [x[2] - 1, x[3]]
        values = [getattr(real, method)(point, *shapes, *placing) for method in methods_of(name)]
        return sum(value * (1 + i * i) for i, value in enumerate(values))

    x, trace = RNG.uniform(0.9, 1.1, (4, 4)), recorded(total, 4)
    slopes = interpreted(with_gradient(trace.body), trace, x)[1]
    assert_allclose(slopes, slopes_of(lambda rows: total(rows.T), x), rtol=1e-6, atol=1e-8)
