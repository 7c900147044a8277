"""The formulas behind intervals and shared errors, on costs whose answers are known exactly."""

from types import SimpleNamespace

import numpy as np
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from xpoptim import Status
from xpoptim._arrays import choose_backend
from xpoptim._objectives.fitting.factors.dense import DenseFactor
from xpoptim._solve.answers import Answers
from xpoptim._steps.errors.profiles import Minima, Profiles
from xpoptim._steps.sets import report
from xpoptim._steps.sets.segments import Segments

XP = choose_backend({"x": np.zeros(1)})
PLACE = Polynomial([0, 1, 0.1, 0.05])  # x, where the cost is z^2 / 2
ENDS = PLACE(np.array([-1.0, 1.0]))


def profiled(status_at):
    """Return the ends at which the cost has risen by a half, and the points of each solve."""
    visited = []

    def solve(trials, is_near):
        x = trials.start
        z = np.array([brentq(PLACE - place, -9, 9, xtol=1e-15) for place in x[:, 0]])
        visited.append(x[:, 0].copy())
        return Answers(x, status_at(x[:, 0]), z * z / 2, (z / PLACE.deriv()(z))[:, None])

    one, far = np.ones(1), np.full((1, 1), np.inf)
    minima = Minima(np.zeros((1, 1)), 0 * one, np.ones((1, 1, 1)), one / 2, one, -far, far)
    with np.errstate(all="ignore"):
        return Profiles(XP, solve, minima).ends(np.ones((1, 1), bool))[0, 0], visited


def test_a_cubic_profile_is_solved_from_its_first_point():
    ends, visited = profiled(lambda x: np.full(x.shape, Status.CONVERGED.value))
    assert_allclose(visited, [[-1, 1], ENDS], rtol=1e-10)
    assert_allclose(ends, ENDS, rtol=1e-10)


def test_an_end_whose_solve_ran_out_of_steps_is_unknown():
    ends, _ = profiled(lambda x: np.where(x > 0, Status.MAXITER.value, Status.CONVERGED.value))
    assert_allclose(ends, [ENDS[0], np.nan], rtol=1e-10)


def test_a_members_covariance_is_free_of_the_damping():
    """Of two shared parameters one is undetermined. Damping takes 1% off the other's variance."""
    joint = SimpleNamespace(
        segments=Segments(XP, np.array([1])),
        factor=lambda fits: DenseFactor(np.array([[[1.0, 0, 0], [0, 0, 0]]])),
        limits=lambda: (np.zeros((1, 2)), np.ones((1, 2))),
        for_members=lambda array: array,
        xp=XP,
    )
    response = np.array([[[2.0, 0], [1, 0], [0, 1]]])
    fits = SimpleNamespace(cov=np.diag([0.5, 0, 0])[None], final_response=response, root=None)
    with np.errstate(all="ignore"):
        cov = report._covariance(XP, joint, fits, np.full((1, 2), 0.1))[0][0]
    assert_allclose(cov[:2, :2], [[4.5, 2], [2, 1]], rtol=1e-3)
    assert np.isinf(cov[2, 2])
