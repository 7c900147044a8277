"""Whatever is kept between calls, changing an option gives what a new process would give.

A trace, a kernel or a replay whose key lacks something would serve the changed call the old answer.
"""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import xpoptim as xo
from xpoptim._compile.cache import memory
from xpoptim._solve import recorded

T = np.linspace(0, 4, 12)
Y = np.random.default_rng(0).normal(5 * np.exp(-T), 0.2, (12, 12))
Y[1, 3] = np.nan
START = [4.0, 0.8]


def decay(t, a, k, *extra):
    return a * np.exp(-k * t) + sum(extra)


def slopes(t, a, k):
    return np.stack(np.broadcast_arrays(np.exp(-k * t), -a * t * np.exp(-k * t)), axis=-1)


def cost(x, y, power=2):
    return np.sum((decay(T, x[0], x[1]) - y) ** power)


CALLS = {
    xo.curve_fit: {"model": decay, "t": T, "y": Y, "p0": START},
    xo.least_squares: {
        "residual": lambda x, y, *_: decay(T, *x) - y,
        "x0": START,
        "batch_args": [Y],
    },
    xo.minimize: {"fun": cost, "x0": START, "batch_args": [Y]},
    xo.maximum_likelihood: {
        "logpdf": lambda y, a, k, *extra: -((decay(T, a, k, *extra) - y) ** 2),
        "data": Y,
        "p0": START,
    },
}
# For each option, values that each differ from the default and from one another.
VALUES = {
    "t": [T + (T[5] == T) / 9],
    "y": [Y + 1, np.float32(Y)],
    "p0": [[5.0, 1.0], {"a": 3}],
    "axis": [0],
    "sigma": [1 + T, 2.0, abs],
    "sigma_t": [0.01, 0.02],
    "data_cov": [np.eye(12) + 0.1, np.eye(12) + 0.2],
    "prior": [{1: (0.9, 0.01)}, {1: (0.8, 0.01)}, {0: stats.lognorm(0.01, scale=5)}],
    "absolute_sigma": [True],
    "nan_policy": ["omit"],
    "batch_t": [{"batch_t": True, "t": T * (1 + np.arange(12)[:, None] / 9)}],
    "jac": ["3-point"],
    "shapes": [{"shapes": {"a": 1}, "p0": START}],
    "bounds": [xo.Bounds(0, 4.5), xo.Bounds(0, 4.2)],
    "fixed": [
        {1: 0.9},
        {1: 0.7},
        {1: lambda a=1, p0=1: a * p0 / 6},
        {1: lambda a=1, p0=1: a * p0 / 7},
    ],
    "shared": [[0], [1]],
    "shared_axis": [{"shared_axis": (), "shared": [1]}],
    "loss": ["cauchy", "soft_l1"],
    "f_scale": [{"loss": "cauchy", "f_scale": scale} for scale in (0.1, 0.3, "auto")],
    "intervals": [0.5, 0.9],
    "keep_fun": [False],
    "keep_jac": [True],
    "diff_step": [1e-3],
    "jac_sparsity": [np.ones((12, 2))],
    "args": [(4,)],
    "method": ["lbfgs", xo.methods.BFGS(keep_hess_inv=True)],
    "hess": [{"method": "newton", "hess": "2-point"}],
    "constraints": [
        {"constraints": {"type": "ineq", "fun": lambda x, top=top: top - x[0]}}
        for top in (4.5, 4.2)
    ],
    "constraint_method": [
        {
            "constraint_method": "barrier",
            "constraints": {"type": "ineq", "fun": lambda x: 4.5 - x[0]},
        }
    ],
    "ctol": [{"ctol": 0.1, "constraints": {"type": "eq", "fun": lambda x: 20 - x[0] ** 2}}],
    "covariance": [True],
    "tol": [0.1],
    "options": [{"options": {"maxiter": 1}}],
    "batch_args": [[Y + 1]],
    "batch_shape": [(12,)],
    "vectorized": [False],
    "x_scale": [[10.0, 0.1]],
    "gtol": [0.1, 0.01],
    "xtol": [0.1],
    "maxiter": [1, 2],
    "maxfev": [2, 3],
    "callback": [lambda x: None],
    "history": [True],
    "progress": [True],
    "tile": [2],
    "order": ["C"],
    "jit": [False, True],
    "threads": [1],
    "where": [np.arange(12) < 5],
    "starts": [2, 3],
    "differentiable": [False],
}
THE_PROBLEM_ITSELF = {"model", "residual", "fun", "logpdf", "data", "x0", "common"}


def options_of(door):
    names = [*inspect.signature(door).parameters, *xo.CommonOptions.__annotations__]
    return [name for name in names if name not in THE_PROBLEM_ITSELF]


def changed(door, option, value):
    """The door's call with that value. A parameter is given by its number."""
    is_several = isinstance(value, dict) and option in value
    call = CALLS[door] | (value if is_several else {option: value})
    names = ("a", "k") if "p0" in call else ("p0", "p1")
    for key in {"fixed", "prior"} & set(call):
        call[key] = {names[i]: given for i, given in call[key].items()}
    if "shared" in call:
        call["shared"] = [names[i] for i in call["shared"]]
    if option == "shapes" and "x0" in call:
        function, key = next((call[key], key) for key in ("fun", "residual") if key in call)
        call = CALLS[door] | {key: lambda v, y: function(v["x"], y), "x0": {"x": START}}
    if option == "shapes" and "p0" in call:
        function, key = next((call[key], key) for key in ("model", "logpdf") if key in call)
        call[key] = lambda t, a, k: function(t, a[..., 0], k)
    return call


CASES = [(door, option) for door in CALLS for option in options_of(door)]
QUICK = {"t", "y", "sigma", "absolute_sigma", "bounds", "f_scale", "maxiter", "xtol", "keep_jac"}


def test_every_option_has_values():
    assert {option for _, option in CASES} == set(VALUES)


@pytest.mark.parametrize(
    ("door", "option"),
    [
        pytest.param(
            door,
            option,
            marks=[pytest.mark.slow] * (door is not xo.curve_fit or option not in QUICK),
        )
        for door, option in CASES
    ],
    ids=lambda value: getattr(value, "__name__", value),
)
@pytest.mark.filterwarnings("ignore:.* was called for one problem at a time")
@pytest.mark.slow
def test_a_warm_call_is_a_cold_one(door, option, tmp_path, monkeypatch):
    calls = [changed(door, option, value) for value in VALUES[option]]
    if option == "batch_args" and "p0" in calls[0]:
        calls = [CALLS[door] | {"batch_args": [np.arange(12.0) / 9]}]
    door(**CALLS[door])
    warm = [door(**call) for call in calls]
    for i, (call, result) in enumerate(zip(calls, warm, strict=True)):
        monkeypatch.setenv("XPOPTIM_CACHE", str(tmp_path / str(i)))
        for kept in (memory.cached, recorded._kept):
            kept.clear()
        for name, value in vars(door(**call)).items():
            if hasattr(value, "dtype"):
                assert_array_equal(getattr(result, name), value, name)
            elif name != "history":
                assert getattr(result, name) == value, name
