"""Ties, skipped NaN, the bound on compiling, and the cache under an upgrade."""

import numpy as np
import pytest
from graphs import in_kernel, interpreted, recorded, standalone
from numpy.testing import assert_allclose

import xpoptim as xo
from xpoptim._compile.arrays.derivatives import with_curvature, with_gradient
from xpoptim._compile.cache import disk
from xpoptim._compile.targets import cpu


@pytest.mark.parametrize(("extreme", "sign"), [(np.max, 1), (np.min, -1)])
def test_tied_extremes_share_the_gradient(extreme, sign):
    """Moving all that are tied by d moves the extreme by d, so their slopes must add up to one."""
    trace = recorded(lambda x: extreme(x.reshape(2, 4), axis=1) @ np.array([1.0, 6.0]), 8)
    x = sign * np.array([[2.0, 1, 2, 0, 5, 5, 3, 5]])
    for run in interpreted, standalone:
        gradient = run(with_gradient(trace.body), trace, x)[1]
        assert_allclose(gradient, [[0.5, 0, 0.5, 0, 2, 2, 0, 2]])


KEPT = np.arange(30) != 5
SKIPS = {
    "nansum": lambda residuals: np.nansum(residuals**2),
    "where": lambda residuals: np.sum(np.where(KEPT, residuals, 0) ** 2),
    "index": lambda residuals: np.sum(residuals[KEPT] ** 2),
}


@pytest.mark.parametrize("skip", SKIPS)
@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.sweep(every=3)
def test_a_nan_that_is_skipped_spoils_no_product(skip, side):
    rng = np.random.default_rng(0)
    matrix, y, x, direction = (rng.normal(size=shape) for shape in ((30, 4), 30, (1, 4), (1, 4)))
    matrix[5, 1] = np.nan
    columns, rows = matrix.T.copy(), matrix[KEPT]
    trace = recorded(lambda w: SKIPS[skip]((matrix @ w if side == "left" else w @ columns) - y), 4)
    for run in interpreted, standalone:
        gradient = run(with_gradient(trace.body), trace, x)[1]
        assert_allclose(gradient[0], 2 * rows.T @ (rows @ x[0] - y[KEPT]))
        curvature = run(with_curvature(trace.body), trace, direction, x)[1]
        assert_allclose(curvature[0], 2 * rows.T @ rows @ direction[0])


@pytest.mark.parametrize(("n", "pieces"), [(100, 2), (250, 8)])
def test_a_wide_concatenation_never_reaches_llvm(n, pieces, monkeypatch):
    def residuals(x):
        return np.concatenate([x[0] * x + i for i in range(pieces)])

    monkeypatch.setattr(cpu, "_assembled", lambda source: pytest.fail("it was compiled"))
    with pytest.raises(xo.CompileError, match="too many operations"):
        in_kernel(residuals, np.ones((1, n)), monkeypatch, xo.least_squares)


def test_an_upgrade_under_a_running_process_stores_no_stale_code(tmp_path, monkeypatch):
    monkeypatch.setenv("XPOPTIM_CACHE", str(tmp_path / "cache"))
    name = disk.name_for("key")
    disk.write(name, "before")
    (tmp_path / "new.py").write_text("upgraded = True")
    monkeypatch.setattr(disk, "_PACKAGE", tmp_path)
    assert disk.name_for("key") == name
    disk.write(name, "after")
    assert disk.read(name) == "before"
