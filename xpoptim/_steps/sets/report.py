"""The answers of each member of some sets, with its part of the joint covariance."""

import math

from ..._arrays import Array, Backend
from ..._batch.region import Region
from ..._objectives.fitting.covariance import scaled, scaled_by_scatter
from ..._objectives.fitting.error_models import robust_variance
from ..._objectives.fitting.fit import criteria
from ..._solve.answers import Answers
from ..likelihoods.errors import judged_by_errors
from .joint import Joint
from .likelihoods import JointLikelihood
from .settling import Outcome


def reported(joint: Joint, outcome: Outcome) -> Answers:
    """Return the members' answers. The status, the counts and the criteria are their sets'."""
    fits, segments, members = joint.linked(), joint.segments, joint.members
    (k, n), count, live = members.start.shape, joint.batch.n, joint.xp.convert(joint.live)
    xp = joint.xp.tuned(n)  # whose `own` gives the memory order for work along short rows
    is_known, (low, high) = joint.membership.term.knows_noise, joint.limits()

    def spread(array: Array) -> Array:
        return xp.own(xp.broadcast_to(segments.spread(array), (k, *array.shape[1:])))

    cost, points, freedom = (
        segments.sum(joint.living(xp.real_numbers(array)))
        for array in (fits.cost, fits.points, fits.dof)
    )
    freedom = freedom - xp.sum(xp.real_numbers(low < high), axis=-1)
    cov = _covariance(xp, joint, fits, low == high)
    if fits.influence is not None:
        influence = segments.sum(joint.living(fits.influence))
        cov = scaled(
            xp, cov, segments.spread(robust_variance(xp, influence, points - freedom, is_known))
        )
    elif not is_known:
        cov = scaled_by_scatter(xp, cov, segments.spread(cost), segments.spread(freedom))
    cov = xp.where(xp.isfinite(fits.least)[:, None, None], cov, math.nan)

    status, nit, nfev, njev = (spread(xp.convert(array)) for array in outcome)
    gradient = xp.concat([fits.grad[:, : n - count], spread(joint.summary.gradient)], axis=1)
    x, gradient, lower, upper = map(xp.own, (fits.x, gradient, members.lower, members.upper))
    projected = Region(xp=xp, box=(lower, upper), subspace=None).projected(x, gradient)
    is_empty = xp.convert(segments.count(joint.live) == 0)
    answers = Answers(fits.x, status, fits.cost, gradient, nit, nfev, njev)._replace(
        optimality=xp.largest(projected),
        active_mask=xp.integers((x >= upper) & (x > lower)) - xp.integers(x <= lower),
        fun=fits.fun,
        jac=fits.jac,
        cov=cov,
        stderr=xp.sqrt(xp.diagonal(cov)),
        dof=spread(xp.integers(xp.where(is_empty, 0.0, freedom))),
        multipliers=fits.multipliers,
        violation=fits.violation,
        own_dof=fits.dof,
        r_squared=fits.r_squared,
        **{
            name: spread(array)
            for name, array in criteria(xp, cost, points, points - freedom, is_known).items()
        },
    )
    if not isinstance(joint, JointLikelihood):
        answers = answers._replace(
            reduced_chi2=spread(xp.where(freedom > 0, 2 * cost / freedom, math.nan))
        )
    elif not joint.membership.options.has_own_stop:
        answers = judged_by_errors(xp, answers, projected)
    has_failed_alone = ~fits.success & (~live | answers.success)
    return answers._replace(status=xp.where(has_failed_alone, fits.status, answers.status))


def _covariance(xp: Backend, joint: Joint, fits: Answers, fixed: Array) -> Array:
    """Return C + L S L': C is a member's at fixed shared values, S theirs, and L its response."""
    segments, factor, response = joint.segments, joint.factor(fits), fits.final_response
    errors = xp.sqrt(segments.sum(joint.living(fits.errors) ** 2))
    shared, root = factor.inverse(xp, errors, fixed)
    if xp.none_marked(~xp.isfinite(shared)):
        cov, response = xp.own(fits.cov), xp.own(response)
        for j in range(shared.shape[1]):  # which needs no array larger than the covariances
            cov += xp.outer(xp.matvec(response, segments.spread(shared[..., j])), response[..., j])
        return cov
    # As for a dense factor: a variance is undetermined if the damping decides it.
    roots = (
        _square(xp, packed, fixed) for packed in (root, factor.inverse(xp, 2 * errors, fixed)[1])
    )
    light, heavy = (moves @ moves.mT for moves in (response @ segments.spread(r) for r in roots))
    known = xp.where(xp.isfinite(fits.cov), fits.cov, 0.0)
    undetermined = xp.diagonal(known + light) > 1.5 * xp.diagonal(known + heavy)
    undetermined = undetermined | xp.isinf(xp.diagonal(light))
    # The bias from damping is of second order, so (4 light - heavy) / 3 is free of it.
    cov = fits.cov + light + (light - heavy) / 3
    return xp.where(undetermined[:, :, None] | undetermined[:, None, :], math.inf, cov)


def _square(xp: Backend, packed: Array, fixed: Array) -> Array:
    return xp.where(fixed[..., None], 0.0, xp.from_upper_triangle(packed))
