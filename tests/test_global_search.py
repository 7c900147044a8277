"""`minimize_global`: the lowest minimum, its budget, and its independence of other problems."""

import array_api_compat as compat
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo
from xpoptim import Status

slow, on_arrays = pytest.mark.slow, pytest.mark.on_arrays
BOX, CENTRES = [(-5, 5)] * 2, np.array([[1.3, -2.2], [-3.1, 0.4], [0.7, 3.9]])


def ripples(x, centre):
    """Rastrigin's function, with a minimum in every unit square."""
    xp, z = compat.array_namespace(x), x - centre
    return xp.sum(z * z + 10 - 10 * xp.cos(2 * np.pi * z), axis=-1)


class Counted:
    def __init__(self, centre=CENTRES[0], most=np.inf):
        self.centre, self.most, self.points = centre, most, []

    def __call__(self, x):
        if len(self.points) == self.most:
            raise KeyboardInterrupt
        self.points.append(x.copy())
        return ripples(x, self.centre)


def test_an_answer_depends_on_the_seed_and_not_on_its_neighbours():
    centres = np.vstack([CENTRES, [np.nan, 0], [0, 0]])
    batch = xo.minimize_global(ripples, BOX, batch_args=(centres,), where=np.arange(5) < 4)
    assert batch.compiled and batch.success[:3].all()
    assert list(batch.status[3:]) == [Status.NONFINITE, Status.SKIPPED]
    assert_allclose(batch.x[:3], CENTRES, atol=1e-6)
    others = xo.minimize_global(ripples, BOX, batch_args=(CENTRES[:0:-1],), threads=2, tile=8)
    assert_array_equal(others.x, batch.x[2:0:-1])
    assert_array_equal(others.nfev, batch.nfev[2:0:-1])
    assert (
        xo.minimize_global(ripples, BOX, batch_args=(CENTRES,), seed=1).nfev != batch.nfev[:3]
    ).any()


@slow
@on_arrays
def test_on_each_library(lib):
    if lib.name == "jax":
        pytest.skip("JAX compiles each operation for each new shape, which would take minutes")
    data = lib.array(CENTRES[:2, :1])
    result = xo.minimize_global(ripples, BOX[:1], batch_args=(data,), maxiter=1)
    assert result.message == "2 problems: 2 MAXITER" and result.x.dtype == lib.dtype
    assert bool(lib.xp.all(lib.xp.abs(result.x - data) < lib.tol))


@on_arrays
@pytest.mark.parametrize("maxfev", [1, 7, 300])
def test_maxfev_is_the_whole_budget(maxfev):
    fun = Counted()
    result = xo.minimize_global(fun, BOX, maxfev=maxfev)
    assert result.status == Status.MAXFEV and result.nfev == len(fun.points) <= maxfev
    assert np.all(np.abs(fun.points) <= 5) and len(fun.points) >= maxfev // 2


@slow
def test_a_function_that_cannot_be_compiled_is_called_sparingly():
    unlimited, limited = (xo.minimize_global(Counted(), BOX, maxfev=most) for most in (None, 10**6))
    assert unlimited.success and limited.success and max(unlimited.nfev, limited.nfev) < 4000
    assert_allclose([unlimited.x, limited.x], [CENTRES[0]] * 2, atol=1e-6)


@slow
@on_arrays
def test_a_batch_of_one_for_a_function_of_one_problem():
    def fun(x, centre):
        z = x - centre
        return np.sum(ripples(x, centre)), 2 * z + 20 * np.pi * np.sin(2 * np.pi * z)

    result = xo.minimize_global(fun, BOX, batch_args=(CENTRES[:1],), jac=True, maxiter=2)
    assert_allclose(result.x, CENTRES[:1], atol=1e-6)


@slow
def test_an_interrupt_keeps_the_lowest_point_so_far():
    with pytest.raises(KeyboardInterrupt) as caught:
        xo.minimize_global(Counted(most=1500), BOX)
    result = caught.value.partial_result
    assert result.status == Status.UNFINISHED and result.fun < 1.1


@slow
def test_generations_are_shown(capsys):
    def stop(intermediate_result):
        if intermediate_result.nit == 2:
            raise StopIteration

    result = xo.minimize_global(
        ripples, BOX, (CENTRES[0],), callback=stop, history=True, progress=True
    )
    assert result.status == Status.STOPPED and result.history.fun.shape == (3,)
    assert result.history.fun[-1] == result.fun and "generation 2" in capsys.readouterr().err


@slow
def test_names_and_bounds_that_span_decades():
    def misfit(v):
        return ripples(np.array([np.log10(v["rate"]), v["shift"]]), np.array([-4.3, v["level"]]))

    result = xo.minimize_global(misfit, {"rate": (1e-6, 1e3), "shift": (-5, 5)}, fixed={"level": 2})
    assert result.success
    assert result.params == pytest.approx({"rate": 10**-4.3, "shift": 2, "level": 2}, rel=1e-5)


@slow
@pytest.mark.parametrize("jit", [None, False])
def test_constraints(jit):
    """The ring's lowest points are at its crossings with the axes through the centre."""
    outside = {"type": "ineq", "fun": lambda x: np.sum((x - CENTRES[0]) ** 2) - 4}
    above = {"type": "ineq", "fun": lambda x: x[1] + 1}
    call = {"constraints": [outside, above], "jit": jit, "maxiter": None if jit is None else 2}
    result = xo.minimize_global(ripples, BOX, (CENTRES[0],), **call)
    assert result.violation < 1e-7 and result.success == (jit is None)
    assert jit is False or result.x == pytest.approx(CENTRES[0] + [0, 2], abs=1e-4)
    assert result.fun < 9


@slow
def test_terraces_and_a_cluster():
    terraces = xo.minimize_global(
        lambda x: np.sum(np.floor(np.abs(x - 31.4) + 0.5) ** 2), [(-99, 99)] * 4
    )
    assert terraces.fun == 0
    i, j = np.triu_indices(7, 1)

    def energy(x):
        inverse = np.sum((x.reshape(7, 3)[i] - x.reshape(7, 3)[j]) ** 2, axis=1) ** -3
        return 4 * np.sum(inverse * inverse - inverse)

    # Wales and Doye, "Global optimization by basin-hopping", 1997.
    assert xo.minimize_global(energy, [(-2, 2)] * 21).fun == pytest.approx(-16.505384)


@slow
def test_through_dask():
    import dask.array as da

    lazy = xo.dask.minimize_global(ripples, BOX, batch_args=(da.from_array(CENTRES, (2, 2)),))
    assert_array_equal(lazy.x.compute(), xo.minimize_global(ripples, BOX, batch_args=(CENTRES,)).x)


@pytest.mark.parametrize(
    "bounds", [[(0, 1), (0, None)], xo.Bounds([0, 0], np.inf), None, {"a": (None, 1)}]
)
def test_the_box_must_be_finite(bounds):
    with pytest.raises(ValueError, match="needs a finite box"):
        xo.minimize_global(np.sum, bounds)
