"""The fields of a result, for each member of some sets."""

import math

from ..._arrays import Array, Backend
from ..._batch.region import Region
from ..._engine.status import Status
from ..._objectives.fitting.covariance import scaled, scaled_by_scatter
from ..._objectives.fitting.error_models import robust_variance
from ..._objectives.fitting.factors.dense import DenseFactor
from ..._objectives.fitting.fit import criteria
from ..solve import Fields
from .joint import Joint
from .settling import Settled


def reported(settled: Settled, is_known: bool) -> Fields:
    """`is_known`: the size of the noise is."""
    joint, outcome = settled
    fits, runs, members = joint.fits, joint.runs, joint.members
    (k, n), count, live = members.start.shape, joint.batch.n, joint.xp.convert(joint.live)
    xp = joint.xp.tuned(n)  # whose `own` gives the memory order for work along short rows

    def spread(array: Array) -> Array:
        return xp.own(xp.broadcast_to(runs.spread(array), (k, *array.shape[1:])))

    low, high = joint.limits()
    cost, points, freedom = (
        runs.sum(living(joint, xp.real_numbers(fits[name]))) for name in ("cost", "_points", "dof")
    )
    freedom = freedom - xp.sum(xp.real_numbers(low < high), axis=-1)
    is_empty = runs.count(joint.live) == 0
    cov = _covariance(xp, joint, low == high)
    if "_influence" in fits:
        influence = runs.sum(living(joint, fits["_influence"]))
        variance = robust_variance(xp, influence, points - freedom, is_known)
        cov = scaled(xp, cov, runs.spread(variance))
    elif not is_known:
        cov = scaled_by_scatter(xp, cov, runs.spread(cost), runs.spread(freedom))
    cov = xp.where(xp.isfinite(fits["_least"])[:, None, None], cov, math.nan)

    own = {name: spread(xp.convert(values)) for name, values in outcome.items()}
    is_solved = own["status"] <= Status.ROUNDING.value
    is_own = ~fits["success"] & (~live | is_solved)
    status = xp.where(is_own, fits["status"], own["status"])
    gradient = spread(DenseFactor(joint.summary.matrix).gradient(xp))
    gradient = xp.concat([fits["grad"][:, : n - count], gradient], axis=1)
    x, gradient, lower, upper = map(xp.own, (fits["x"], gradient, members.lower, members.upper))
    region = Region(xp=xp, box=(lower, upper), subspace=None)
    of_sets = criteria(xp, cost, points, points - freedom, is_known) | {
        "reduced_chi2": xp.where(freedom > 0, 2 * cost / freedom, math.nan),
        "dof": xp.integers(xp.where(xp.convert(is_empty), 0.0, freedom)),
    }
    return (
        {name: fits[name] for name in ("x", "cost", "r_squared", "fun", "jac") if name in fits}
        | own
        | {name: spread(values) for name, values in of_sets.items()}
        | {
            "status": status,
            "success": status <= Status.ROUNDING.value,
            "cov": cov,
            "stderr": xp.sqrt(xp.diagonal(cov)),
            "grad": gradient,
            "optimality": xp.largest(region.projected(x, gradient)),
            "active_mask": xp.integers((x >= upper) & (x > lower)) - xp.integers(x <= lower),
            "_own_dof": fits["dof"],
        }
    )


def living(joint: Joint, array: Array) -> Array:
    """With zeros for the members that are left out."""
    xp = joint.xp
    return (
        array
        if joint.live.all()
        else xp.choose(xp.convert(joint.live), array, xp.zeros(array.shape))
    )


def _covariance(xp: Backend, joint: Joint, fixed: Array) -> Array:
    """C + L S L', where C is the curve's at fixed shared values, S theirs, and L its response."""
    fits, runs = joint.fits, joint.runs
    factor = DenseFactor(joint.merged(runs, living(joint, fits["_final_block"])))
    errors = xp.sqrt(runs.sum(living(joint, fits["_errors"]) ** 2))
    response = fits["_final_response"]
    shared, root = factor.inverse(xp, errors, fixed)
    if xp.none_marked(~xp.isfinite(shared)):
        cov, response = xp.own(fits["cov"]), xp.own(response)
        for j in range(shared.shape[1]):  # which needs no array larger than the covariances
            cov += xp.outer(xp.matvec(response, runs.spread(shared[..., j])), response[..., j])
        return cov
    # As for a dense factor: a variance is undetermined if the damping decides it.
    roots = (_square(xp, own, fixed) for own in (root, factor.inverse(xp, 2 * errors, fixed)[1]))
    light, heavy = (own @ own.mT for own in (response @ runs.spread(own) for own in roots))
    known = xp.where(xp.isfinite(fits["cov"]), fits["cov"], 0.0)
    undetermined = xp.diagonal(known + light) > 1.5 * xp.diagonal(known + heavy)
    undetermined = undetermined | xp.isinf(xp.diagonal(light))
    cov = fits["cov"] + light + (light - heavy) / 3
    return xp.where(undetermined[:, :, None] | undetermined[:, None, :], math.inf, cov)


def _square(xp: Backend, packed: Array, fixed: Array) -> Array:
    return xp.where(fixed[..., None], 0.0, xp.from_upper_triangle(packed))
