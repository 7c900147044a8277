"""Each back end's work on triangular factors, against NumPy's own on one matrix at a time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from xpoptim._arrays import choose_backend
from xpoptim._arrays.algebra import Algebra, LapackAlgebra

RNG = np.random.default_rng(0)


def upper_of(rows, n):
    factor = np.linalg.qr(rows, "r")[:, :n]
    return factor * np.sign(factor.diagonal(0, 1, 2))[..., None]


@pytest.mark.parametrize("n", [1, 5, 23])
@pytest.mark.parametrize("algebra", [Algebra(), LapackAlgebra()], ids=["stacked", "lapack"])
def test_factors_and_a_bad_member(algebra, n):
    rows, weights = RNG.normal(size=(4, 3 * n, n + 1)), RNG.uniform(1, 2, (4, n))
    xp, upper = choose_backend({"rows": rows}), upper_of(rows, n)
    damped = upper_of(np.concatenate([upper, weights[..., None] * np.eye(n, n + 1)], axis=1), n)
    inverse = np.linalg.inv(upper[..., :n])
    rows[0] = upper[0] = np.nan
    with np.errstate(all="ignore"):
        pairs = [
            (algebra.cholesky_rows(xp, (rows.mT @ rows)[:, :n]), upper),
            (algebra.triangularise(xp, rows.mT, n), upper),
            (algebra.damped(xp, upper, weights), damped),
            (algebra.invert_upper(xp, upper[..., :n]), inverse),
            (algebra.substitute(xp, upper), (inverse @ upper[..., n:])[..., 0]),
        ]
    for found, expected in pairs:
        assert_allclose(found[1:], expected[1:], atol=1e-12)
        assert np.isnan(found[0]).any()
