"""`differentiable=True`, against closed forms."""

import array_api_compat as compat
import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpoptim as xo
from xpoptim._arrays import to_host

LAYER = {"differentiable": True}


@pytest.fixture
def derivative(lib):
    """Return a function that differentiates the sum of a function's outputs, so many times."""
    if lib.name not in ("jax", "torch"):
        with pytest.raises(TypeError, match="needs the arrays of PyTorch or JAX"):
            xo.minimize(lambda x: x[0] ** 2, lib.array([1.0]), **LAYER)
        pytest.skip("this library has no derivatives")
    if lib.single:
        pytest.skip("the formulas are the same in either precision")

    def differentiate(function, at, times=1):
        at = lib.array(at)
        if lib.name == "jax":
            import jax

            for _ in range(times):
                function = jax.grad(lambda a, inner=function: inner(a).sum())
            return to_host(function(at))
        import torch

        output = function(at.requires_grad_())
        for _ in range(times):
            (output,) = torch.autograd.grad(output.sum(), at, create_graph=True)
        return to_host(output)

    return differentiate


def tilted(x, a):
    """Its minimum is at log(a), where its value is a - a log(a)."""
    xp = compat.array_namespace(x)
    return xp.sum(xp.exp(x) - a * x, axis=-1)


def test_a_minimum_by_arguments_and_by_what_is_captured(lib, derivative):
    def by_args(a):
        return xo.minimize(tilted, [0.0], (a,), jac="autodiff", **LAYER).x

    def captured(a):
        return xo.minimize(lambda x: tilted(x, a), lib.array([0.0]), jac="autodiff", **LAYER).fun

    assert_allclose(derivative(by_args, [2.0]), 0.5, rtol=1e-6)
    assert_allclose(derivative(by_args, [2.0], times=2), -0.25, rtol=1e-6)
    assert_allclose(derivative(captured, [2.0]), -np.log(2), rtol=1e-6)


def test_a_problem_with_no_root_warns_and_harms_no_other(derivative):
    def roots(a):
        return xo.root_scalar(lambda x, a: x * x - a, bracket=(0, 5), batch_args=(a,), **LAYER).x

    with pytest.warns(RuntimeWarning, match="1 problem.* no derivative"):
        assert_allclose(derivative(roots, [4.0, -1.0, 16.0]), [0.25, 0, 0.125], rtol=1e-9)


@pytest.mark.slow
def test_bounds_and_constraints_that_are_active(lib, derivative):
    def nearest(a):
        """The first two are on a circle of radius a[0], toward (3, 4); the third is at a[1]."""
        circle = {"type": "ineq", "fun": lambda x: a[0] ** 2 - x[0] ** 2 - x[1] ** 2}
        slack = {"type": "ineq", "fun": lambda x: x[0] + a[0]}
        limits = xo.Bounds(-9, lib.xp.stack([9 + a[1], 9 + a[1], a[1]]))
        how = {"constraints": [circle, slack], "bounds": limits, "jac": "autodiff", **LAYER}
        target = lib.array([3, 4, 5])
        return xo.minimize(lambda x: ((x - target) ** 2).sum(), lib.array([0, 1, 0]), **how).x

    assert_allclose(derivative(nearest, [2.0, 1.0]), [1.4, 1], rtol=1e-6)


@pytest.mark.slow
def test_a_set_of_fits_by_its_data(lib, derivative):
    t, y = np.array([0.0, 1, 3]), np.array([[1.0, 2, 5], [0, 2, 3]])

    def fitted(y):
        return xo.curve_fit(
            lambda t, a, b: a + b * t, lib.array(t), y, [1, 1], shared="b", **LAYER
        ).x

    design = np.c_[np.kron(np.eye(2), np.ones((3, 1))), np.tile(t, 2)]
    assert_allclose(derivative(fitted, y).ravel(), [1, 1, 2] @ np.linalg.pinv(design), atol=1e-7)


@pytest.mark.slow
def test_a_corner_has_no_derivative_from_a_gradient(derivative):
    def corner(a):
        return a * 0 + xo.minimize_scalar(lambda x, a: x * x + 9 * abs(x - a), args=(a,), **LAYER).x

    with pytest.warns(RuntimeWarning, match="no derivative"):
        derivative(corner, 2.0)


@pytest.mark.slow
def test_a_fit_within_a_constraint_and_with_iterated_weights(lib, derivative):
    t, y = np.array([0.0, 1, 3]), np.array([1.0, 2, 5])

    def fitted(y, **options):
        return xo.curve_fit(
            lambda t, a, b: a + b * t, lib.array(t), y, [1, 1], **options, **LAYER
        ).x

    no_intercept = {"type": "eq", "fun": lambda x: x[..., 0]}
    slopes = derivative(lambda y: fitted(y, constraints=no_intercept), y)
    assert_allclose(slopes, t / (t @ t), atol=1e-6)
    with pytest.raises(ValueError, match="weights that are iterated"):
        fitted(lib.array(y), sigma=lambda values: values)
