"""The answers of each member of some sets, with its part of the joint covariance."""

import math

from ..._arrays import Array, Backend, map_arrays, one_pass
from ..._batch.region import Region
from ..._objectives.fitting.covariance import scaled
from ..._objectives.fitting.error_models import robust_variance
from ..._objectives.fitting.fit import criteria
from ..._objectives.fitting.square_roots import repacked, unpacked
from ..._solve.answers import Answers
from ..likelihoods.errors import judged_by_errors
from .joint import Joint
from .likelihoods import JointLikelihood
from .settling import Outcome

_AS_FITTED = ("x", "cost", "fun", "jac", "multipliers", "violation", "r_squared")


def reported(joint: Joint, outcome: Outcome) -> Answers:
    """Return the members' answers. The status, the counts and the criteria are their sets'."""
    fits, segments, members = joint.linked(), joint.segments, joint.members
    k, n = members.start.shape
    xp = joint.membership.xp.tuned(
        n
    )  # whose `own` gives the memory order for work along short rows
    terms = fits.cost, fits.points, xp.real_numbers(fits.dof), fits.errors**2, fits.influence
    sums = map_arrays(lambda array: segments.sum(joint.living(xp.real_numbers(array))), terms)
    cost, points, freedom, squares, influence = joint.for_sets(sums)
    of_sets, variance = _of_sets(joint, outcome, cost, points, freedom, influence)

    cov, root = _covariance(xp, joint, fits, joint.xp.sqrt(squares))
    of_sets, variance = joint.for_members((of_sets, variance))
    of_sets = of_sets.each(lambda a: xp.own(xp.broadcast_to(segments.spread(a), (k, *a.shape[1:]))))
    variance = None if variance is None else segments.spread(variance)
    brief, box = fits.only("x", "grad", "least"), (members.lower, members.upper)
    own, projected = _of_members(xp, brief, cov, variance, of_sets.grad, box)
    answers = of_sets._replace(
        **{
            name: getattr(own, name)
            for name in ("grad", "optimality", "active_mask", "cov", "stderr")
        },
        **{name: getattr(fits, name) for name in _AS_FITTED},
        own_dof=fits.dof,
        root=root,
    )
    if isinstance(joint, JointLikelihood) and not joint.membership.options.has_own_stop:
        answers = judged_by_errors(xp, answers, projected)
    status = _status(xp, fits.only(), answers.only(), xp.convert(joint.live))
    return answers._replace(status=status)


def _of_sets(
    joint: Joint, outcome: Outcome, cost: Array, points: Array, freedom: Array, influence: Array
) -> tuple[Answers, Array]:
    """Return the fields that a set's members have in common, and any factor on its covariance."""
    xp, is_known, (low, high) = joint.xp, joint.membership.term.knows_noise, joint.limits()
    freedom = freedom - xp.sum(xp.real_numbers(low < high), axis=-1)
    variance = None if is_known else xp.where(freedom <= 0, math.inf, 2 * cost / freedom)
    if influence is not None:
        variance = robust_variance(xp, influence, points - freedom, is_known)
    status, nit, nfev, njev = map(xp.convert, outcome)
    is_empty = xp.convert(joint.segments.count(joint.live) == 0)
    answers = Answers(None, status, None, joint.summary.gradient, nit, nfev, njev)._replace(
        dof=xp.integers(xp.where(is_empty, 0.0, freedom)),
        **criteria(xp, cost, points, points - freedom, is_known),
    )
    if not isinstance(joint, JointLikelihood):
        answers = answers._replace(reduced_chi2=xp.where(freedom > 0, 2 * cost / freedom, math.nan))
    return answers, variance


@one_pass
def _of_members(
    xp: Backend,
    fits: Answers,
    cov: Array,
    variance: Array,
    shared_slope: Array,
    box: tuple[Array, Array],
) -> tuple[Answers, Array]:
    """Return the fields that follow from each member's own fit, and its projected gradient."""
    cov = cov if variance is None else scaled(xp, cov, variance)
    cov = xp.where(xp.isfinite(fits.least)[:, None, None], cov, math.nan)
    own = fits.x.shape[1] - shared_slope.shape[1]
    gradient = xp.concat([fits.grad[:, :own], shared_slope], axis=1)
    x, gradient, lower, upper = map(xp.own, (fits.x, gradient, *box))
    projected = Region(xp=xp, box=(lower, upper), subspace=None).projected(x, gradient)
    answers = Answers(None, None, None, gradient)._replace(
        optimality=xp.largest(projected),
        active_mask=xp.integers((x >= upper) & (x > lower)) - xp.integers(x <= lower),
        cov=cov,
        stderr=xp.sqrt(xp.diagonal(cov)),
    )
    return answers, projected


@one_pass
def _status(xp: Backend, own: Answers, of_set: Answers, is_live: Array) -> Array:
    has_failed_alone = ~own.success & (~is_live | of_set.success)
    return xp.where(has_failed_alone, own.status, of_set.status)


def _covariance(xp: Backend, joint: Joint, fits: Answers, errors: Array) -> tuple[Array, Array]:
    """Return C + L S L': C is a member's at fixed shared values, S theirs, and L its response.

    Its packed root comes too, in the order of the parameters, if the members have roots.
    """
    factor, response, (low, high) = joint.factor(fits), fits.final_response, joint.limits()

    def spread(array: Array) -> Array:
        return joint.segments.spread(joint.for_members(array))

    shared, root = factor.inverse(joint.xp, errors, fixed := low == high)
    of_shared = spread(unpacked(joint.xp, root, ~fixed))
    packed = None if fits.root is None else _joint_root(xp, joint, fits, of_shared)
    if joint.xp.none_marked(~joint.xp.isfinite(shared)):
        return _widened(xp, fits.cov, response, spread(shared)), packed
    # As for a dense factor: a variance is undetermined if the damping decides it.
    heavier = factor.inverse(joint.xp, 2 * errors, fixed)[1]
    roots = of_shared, spread(unpacked(joint.xp, heavier, ~fixed))
    light, heavy = (moves @ moves.mT for moves in (response @ root for root in roots))
    known = xp.where(xp.isfinite(fits.cov), fits.cov, 0.0)
    undetermined = xp.diagonal(known + light) > 1.5 * xp.diagonal(known + heavy)
    undetermined = undetermined | xp.isinf(xp.diagonal(light))
    # The bias from damping is of second order, so (4 light - heavy) / 3 is free of it.
    cov = fits.cov + light + (light - heavy) / 3
    return xp.where(undetermined[:, :, None] | undetermined[:, None, :], math.inf, cov), packed


def _joint_root(xp: Backend, joint: Joint, fits: Answers, of_shared: Array) -> Array:
    """Return each member's packed root, from its own and that of its set."""
    own = unpacked(xp, fits.root, xp.diagonal(fits.cov) > 0)
    root = _beside_each_other(xp, own, fits.final_response, of_shared)
    # With the shared parameters last, that is triangular already.
    ordered = joint.membership.sharing.restored(xp, root, 1)
    return xp.upper_triangle(root) if ordered is root else repacked(xp, ordered)


@one_pass
def _beside_each_other(xp: Backend, own: Array, response: Array, of_shared: Array) -> Array:
    moves = xp.product(xp.own(response), of_shared)
    return xp.concat([own[..., : own.shape[1] - moves.shape[2]], moves], axis=-1)


@one_pass
def _widened(xp: Backend, cov: Array, response: Array, shared: Array) -> Array:
    cov, response = xp.own(cov), xp.own(response)
    for j in range(shared.shape[1]):  # which needs no array larger than the covariances
        cov += xp.outer(xp.matvec(response, shared[..., j]), response[..., j])
    return cov
