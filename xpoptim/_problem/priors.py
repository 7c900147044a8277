"""The option `prior`, from pairs and SciPy's distributions to the arrays that the engine reads."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, Backend, to_backend, to_host
from .._batch.batch import Batch
from .._batch.bounds import check_broadcasts
from .._objectives import priors as families
from .._objectives.fitting.curves import Curves
from .._objectives.priors import Family, OnHost, Priors, picked
from .curve_data import may_lack_points, scan
from .layout import Layout
from .setup import broadcast, shape_of

# SciPy's distributions that have a formula, with its numbers from their shapes.
_FORMULAS: dict[str, tuple[Family, Callable[..., tuple[Any, ...]]]] = {
    **dict.fromkeys(("norm", "halfnorm", "truncnorm"), (families.normal, lambda *_: ())),
    **dict.fromkeys(("expon", "truncexpon"), (families.exponential, lambda *_: ())),
    **dict.fromkeys(("cauchy", "halfcauchy"), (families.student, lambda: (1,))),
    **dict.fromkeys(("gamma", "erlang"), (families.gamma, lambda a: (a - 1, 1, 1))),
    **dict.fromkeys(("loguniform", "reciprocal"), (families.gamma, lambda *_: (-1, 0, 1))),
    "uniform": (families.flat, lambda: ()),
    "lognorm": (families.lognormal, lambda s: (s,)),
    "t": (families.student, lambda dof: (dof,)),
    "beta": (families.beta, lambda a, b: (a, b)),
    "invgamma": (families.gamma, lambda a: (-a - 1, 1, -1)),
    "chi2": (families.gamma, lambda dof: (dof / 2 - 1, 0.5, 1)),
    "chi": (families.gamma, lambda dof: (dof - 1, 0.5, 2)),
    "rayleigh": (families.gamma, lambda: (1, 0.5, 2)),
    "maxwell": (families.gamma, lambda: (2, 0.5, 2)),
    "weibull_min": (families.gamma, lambda c: (c - 1, 1, c)),
    "pareto": (families.gamma, lambda b: (-b - 1, 0, 1)),
}
# A density's peak is sought among so many quantiles, and then in as many parts of the best
# interval, so many times. That places it to 1e-7 of a width, and so its height to rounding.
_GRID, _ZOOMS = 33, 5
_TAIL = 1e-6  # of the probability, in which a density that has no peak is left to rise


class Prior(NamedTuple):
    """One entry of the option, with its arrays as the caller gave them."""

    name: str
    distribution: Any  # SciPy's, not frozen; or `None` for a pair
    numbers: tuple[Any, ...]  # the location, the scale, and any shapes

    @property
    def label(self) -> str:
        return f"prior[{self.name!r}]"


def priors_of(given: Any, layout: Layout, fixed: Mapping[str, Any] | None) -> tuple[Prior, ...]:
    """Read the option. The prior of a fixed parameter is left out, as it has no effect."""
    if not isinstance(given, Mapping):
        raise TypeError(f"prior must be a dict by parameter name, but got {given!r:.60}")
    marks = {name: layout.marks("prior", [name]) for name in given}
    if (np.sum(list(marks.values()), axis=0) > 1).any():
        raise ValueError("prior names an entry twice: by itself, and with its whole array")
    is_free = ~layout.marks("fixed", fixed or ())
    priors = [_prior(name, value) for name, value in given.items()]
    return tuple(prior for prior in priors if (marks[prior.name] & is_free).any())


def _prior(name: str, given: Any) -> Prior:
    distribution: Any = getattr(given, "dist", None)
    if hasattr(distribution, "logpdf"):
        shapes = (distribution.shapes or "").replace(",", " ").split()
        values = {"loc": 0.0, "scale": 1.0} | given.kwds
        values |= dict(zip([*shapes, "loc", "scale"], given.args, strict=False))
        return Prior(name, distribution, tuple(values[key] for key in ("loc", "scale", *shapes)))
    if isinstance(given, tuple | list | np.ndarray) and np.iterable(given) and len(given) == 2:
        return Prior(name, None, tuple(given))
    raise TypeError(
        f"prior[{name!r}] must be (mean, standard deviation), or a frozen continuous distribution "
        f"of scipy.stats, such as lognorm(0.5, scale=10), but got {given!r:.60}"
    )


def arrays_of(priors: Sequence[Prior], layout: Layout) -> dict[str, tuple[Any, int]]:
    """Return each of the priors' arrays by a label, with the axes that one problem has of it."""
    return {
        f"{prior.label}[{i}]": (value, len(layout.place("prior", prior.name)[1]))
        for prior in priors
        for i, value in enumerate(prior.numbers)
    }


def holding(priors: Sequence[Prior], take: Callable[[str], Any]) -> tuple[Prior, ...]:
    """Return the priors with other arrays, which `take` gives by their labels."""
    return tuple(
        prior._replace(
            numbers=tuple(take(f"{prior.label}[{i}]") for i in range(len(prior.numbers)))
        )
        for prior in priors
    )


def leading_axes(priors: Sequence[Prior], layout: Layout) -> dict[str, tuple[int, ...]]:
    """Return the batch's axes that each of the priors' arrays has."""
    return {
        label: (shape := shape_of(value))[: max(len(shape) - ndim, 0)]
        for label, (value, ndim) in arrays_of(priors, layout).items()
    }


class Ranges(NamedTuple):
    """Each is (..., priors)."""

    low: Array
    high: Array
    median: Array


def posed_priors(
    priors: Sequence[Prior], layout: Layout, batch: Batch, *, has_sets: bool
) -> tuple[Priors, Ranges]:
    """Check the priors' arrays, and put them on the back end."""
    xp, places, kinds, tables = batch.xp, list[int](), list[Family](), []
    for prior in priors:
        (place, shape), (family, columns) = layout.place("prior", prior.name), _columns(xp, prior)
        for column in columns:
            check_broadcasts(prior.label, tuple(column.shape), shape)
        whole = np.broadcast_shapes(shape, *(tuple(column.shape) for column in columns))
        flat = (*whole[: len(whole) - len(shape)], math.prod(shape))
        tables.append([xp.reshape(xp.broadcast_to(column, whole), flat) for column in columns])
        places += range(place.start, place.stop)
        kinds += [family] * math.prod(shape)
    lead = broadcast({p.label: tuple(t[0].shape[:-1]) for p, t in zip(priors, tables, strict=True)})
    low, high, median, *numbers = (
        xp.concat(
            [xp.broadcast_to(t[min(j, len(t) - 1)], (*lead, t[0].shape[-1])) for t in tables],
            axis=-1,
        )
        for j in range(max(map(len, tables)))
    )
    shares = xp.real_numbers(numbers[1] != 0)
    if has_sets:  # in which each member's are written to
        shares = xp.row_major(xp.broadcast_to(shares, (*batch.shape, len(places))))
    posed = Priors(
        places=tuple(places),
        families=tuple((family, len(list(run))) for family, run in itertools.groupby(kinds)),
        numbers=batch.per_problem("prior", xp.stack(numbers, axis=-1), 2),
        shares=batch.per_problem("prior", shares, 1),
    )
    return posed, Ranges(low, high, median)


def for_unknown_noise(priors: Priors, batch: Batch, curves: Curves | None) -> Priors:
    """Add what a fit needs in order to weigh its priors by the scatter of its own residuals."""
    xp = batch.xp
    low, high = batch.limits(xp.arange(0, 1 if batch.has_common_start else batch.size))
    spent = xp.sum(xp.real_numbers(low < high), axis=-1)
    if curves is not None and may_lack_points(curves):
        spent = spent + scan(batch, curves.core, curves.count_missing, xp.zeros((0,)))
    variance = batch.vectors(xp.full((batch.size, 1), math.nan))
    return replace(priors, variance=variance, spent=batch.vectors(spent[:, None]))


def _columns(xp: Backend, prior: Prior) -> tuple[Family, list[Array]]:
    """Return a prior's family, with its `Ranges` and then its numbers, as `Priors` has them."""
    location, scale = (to_backend(xp, prior.label, value) for value in prior.numbers[:2])
    if not scale.ndim and not bool(scale > 0):
        raise ValueError(f"{prior.label} must have a positive width, but has {prior.numbers[1]}")
    scale = xp.where(scale > 0, scale, math.nan)  # which fails that problem alone
    family, standard = families.normal, (-math.inf, math.inf, 0.0, 0.0)
    if prior.distribution is not None:
        family, standard = _standardised(prior)
    low, high, median, *rest = (to_backend(xp, prior.label, value) for value in standard)
    has_none = xp.isinf(scale)
    ranges = [xp.where(has_none, math.nan, location + scale * z) for z in (low, high, median)]
    return family, [*ranges, xp.where(has_none, 0.0, location), 1 / scale, *rest]


def _standardised(prior: Prior) -> tuple[Any, tuple[Any, ...]]:
    """Return the family, and for a scale of 1 the support, median, least value and shapes."""
    distribution = prior.distribution
    shapes = [
        np.asarray(to_host(s) if hasattr(s, "device") else s, float) for s in prior.numbers[2:]
    ]
    (low, high), median = distribution.support(*shapes), distribution.median(*shapes)
    if not np.ndim(median) and np.isnan(median):
        raise ValueError(f"{prior.label} has shapes that {distribution.name} does not allow")
    family: Any
    is_scipys = type(distribution).__module__.startswith("scipy.stats")
    if is_scipys and distribution.name in _FORMULAS:
        family, convert = _FORMULAS[distribution.name]
        numbers = [np.asarray(number, float) for number in convert(*shapes)]

        def cost(z: Array) -> Array:
            return family(np, z, *numbers)[0]
    else:
        width = distribution.ppf(0.75, *shapes) - distribution.ppf(0.25, *shapes)
        family, numbers = OnHost(distribution.logpdf, len(shapes)), [width, low, high, *shapes]

        def cost(z: Array) -> Array:
            return -distribution.logpdf(z, *shapes)

    shares = np.linspace(_TAIL, 1 - _TAIL, _GRID).reshape(-1, *[1] * np.ndim(median))
    least = _least(cost, distribution.ppf(shares, *shapes), low + 0 * median, high + 0 * median)
    return family, (low, high, median, least, *numbers)


def _least(cost: Callable[[Array], Array], grid: Array, low: Array, high: Array) -> Array:
    """Return the least finite cost: at an edge of the support, or near the grid's best point."""
    for _ in range(_ZOOMS):
        best = np.argmin(np.nan_to_num(cost(grid), nan=np.inf), axis=0)[None]
        ends = (np.take_along_axis(grid, np.clip(best + i, 0, _GRID - 1), 0)[0] for i in (-1, 1))
        grid = np.linspace(*ends, _GRID)  # type: ignore[call-overload]
    values = cost(np.concatenate([grid, [low], [high]]))
    return np.min(np.where(np.isfinite(values), values, np.inf), axis=0)


def within_support(batch: Batch, places: tuple[int, ...], ranges: Ranges, unstarted: Any) -> Batch:
    """Narrow the bounds to the priors' supports, and start at the median where that is needed.

    It is for an entry that was given no start, or one at which its prior has no density.
    """
    xp, n = batch.xp, batch.n
    is_bounded = not xp.none_marked(xp.isfinite(ranges.low) | xp.isfinite(ranges.high))
    if not is_bounded and unstarted is None:
        return batch
    is_common = batch.has_common_start and math.prod(ranges.low.shape[:-1]) == 1
    index = xp.arange(0, min(1, batch.size) if is_common else batch.size)
    low, high, median = (batch.per_problem("prior", array, 1).rows(index) for array in ranges)
    whole = batch.start.rows(index), *batch.limits(index)
    start, lower, upper = (picked(xp, array, places) for array in whole)
    is_free, is_moved = lower < upper, (start <= low) | (start >= high)
    if unstarted is not None:
        is_moved = is_moved | (xp.convert(unstarted[list(places)]) & xp.isfinite(median))
    lower, upper = (
        xp.where(is_free & (low > lower), low, lower),
        xp.where(is_free & (high < upper), high, upper),
    )
    if is_common and not xp.none_marked(lower > upper):
        raise ValueError("a parameter's bounds lie outside the support of its prior")
    start = xp.where(is_free & is_moved, xp.clamp(median, lower, upper), start)
    start, upper = xp.where(lower > upper, math.nan, start), xp.maximum(lower, upper)

    def placed(part: Array, others: Array) -> Any:
        columns = [part[:, places.index(j)] if j in places else others[:, j] for j in range(n)]
        return batch.vectors(xp.stack(columns, axis=-1))

    start, lower, upper = map(placed, (start, lower, upper), whole)
    return replace(batch, start=start, box=(lower, upper) if is_bounded else batch.box)
