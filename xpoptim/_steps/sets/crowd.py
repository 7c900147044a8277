"""The curves of one or more batches as one flat list, each with the number of its set."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Array, Backend, to_host
from ..._batch.batch import PerProblem, flattened
from ..._batch.rows import Rows
from ..._engine.status import Status
from ..._objectives.fitting.losses import Loss
from ..._problem.curve_problem import CurveFit
from ..._problem.estimation import Prepared
from ..._problem.sharing import Sharing
from ..._solve.collector import blank_value
from ..._solve.runner import Runner
from ..again import without_limits
from ..curves import again_for
from ..solve import Fields
from .joint import Members, Solver
from .runs import Runs, in_order, rows_at


class Crowd:
    """A table has a batch for each length of curve, and a set may span them.

    Its members are the curves that are not skipped, set after set.
    """

    def __init__(
        self,
        xp: Backend,
        fits: Sequence[CurveFit],
        prepared: Sequence[Prepared],
        sharing: Sharing,
        sets: np.ndarray,
    ) -> None:
        self.xp, self.fits, self.prepared, self.sharing = xp, fits, prepared, sharing
        self._batches = Runs(xp, np.array([own.batch.size for own in prepared]))
        kept = [
            first
            + (np.arange(own.batch.size) if own.how.selected is None else to_host(own.how.selected))
            for first, own in zip(self._batches.firsts, prepared, strict=True)
        ]
        self.curves = np.concatenate(kept)
        self._is_whole = len(self.curves) == len(sets) and bool((sets[1:] >= sets[:-1]).all())
        if not self._is_whole:
            self.curves = self.curves[np.argsort(sets[self.curves], kind="stable")]
        sizes = np.bincount(sets[self.curves])
        self.runs = Runs(xp, sizes[sizes > 0])
        self.agains = [
            again_for(
                replace(
                    fit, sharing=sharing, absolute_sigma=True, common=without_limits(fit.common)
                ),
                own,
            )
            for fit, own in zip(fits, prepared, strict=True)
        ]
        scheme = "given" if fits[0].jac is True or callable(fits[0].jac) else "exact"
        self.solver = Solver(xp, self._solve, fits[0].loss or Loss(), scheme)

    def gathered(self, arrays: Sequence[Array]) -> Array:
        """A row for each member, from an array for each batch that is led by its axes."""
        xp = self.xp
        flat = xp.join_rows(
            [
                flattened(xp, array, own.batch.shape)
                for array, own in zip(arrays, self.prepared, strict=True)
            ]
        )
        return flat if self._is_whole else rows_at(xp, flat, self.curves)

    def scattered(self, array: Array, blank: Any) -> list[Array]:
        """The reverse of `gathered`."""
        xp, core = self.xp, tuple(array.shape[1:])
        if not self._is_whole:
            whole = xp.full((int(self._batches.sizes.sum()) * math.prod(core),), blank, array.dtype)
            array = xp.put_rows(xp.reshape(whole, (-1, *core)), xp.convert(self.curves), array)
        return [
            xp.reshape(array[first : first + own.batch.size, ...], (*own.batch.shape, *core))
            for first, own in zip(map(int, self._batches.firsts), self.prepared, strict=True)
        ]

    def results(self, fields: Fields) -> list[Fields]:
        """For each batch, from those of the members, whose own parameters came first."""
        xp, fields = self.xp, dict(fields)
        for name in fields.keys() & {"x", "stderr", "grad", "active_mask", "jac", "cov"}:
            own = fields[name] if name in ("x", "jac") else xp.row_major(fields[name])
            fields[name] = self.sharing.restored(xp, own)
        for name in fields.keys() & {"cov", "_intervals"}:
            fields[name] = self.sharing.restored(xp, fields[name], 1)
        parts = {name: self.scattered(own, blank_value(name)) for name, own in fields.items()}
        return [
            {name: own[i] for name, own in parts.items()}
            | again.notes
            | {"names": self.prepared[i].names}
            for i, again in enumerate(self.agains)
        ]

    def unstarted(self) -> list[Fields]:
        return [
            Runner(fit.run(batch, curves, form), how).close(Status.UNFINISHED) | {"names": names}
            for fit, (batch, curves, form, how, names) in zip(self.fits, self.prepared, strict=True)
        ]

    def members(self, starts: Sequence[PerProblem] | None = None) -> Members:
        xp, found = self.xp, []
        for i, own in enumerate(self.prepared):
            batch = replace(
                own.batch, xp=xp, start=own.batch.start if starts is None else starts[i]
            )
            is_common = all(
                a.array.shape[0] == 1 for a in (batch.start, batch.x_scale, *(batch.box or ())) if a
            )
            rows = Rows(batch, xp.arange(0, 1 if is_common else batch.size))
            arrays = (
                rows.scales.start,
                *rows.region.step_limits(xp.zeros((rows.k, batch.n))),
                rows.scales.typical,
            )
            ordered = (self.sharing.own_first(xp, array) for array in arrays)
            found.append(
                [
                    xp.reshape(xp.broadcast_to(a, (batch.size, batch.n)), (*batch.shape, batch.n))
                    for a in ordered
                ]
            )
        return Members(xp.convert(self.curves), *map(self.gathered, zip(*found, strict=True)))

    def each_batch(self, function: Callable[[int], Array]) -> Array:
        return self.gathered([function(i) for i in range(len(self.fits))])

    def _solve(self, curves: Array, *arrays: Any, **options: Any) -> Fields:
        if len(self.agains) == 1:
            return self.agains[0](curves, *arrays, **options)
        xp, curves, found, order = self.xp, to_host(curves), [], []
        owners = self._batches.owners[curves]
        for i in np.unique(owners):
            order.append(places := np.flatnonzero(owners == i))
            index = xp.convert(curves[places] - self._batches.firsts[i])
            found.append(
                self.agains[i](index, *xp.take_rows(arrays, xp.convert(places)), **options)
            )
        return {name: in_order(xp, [own[name] for own in found], order) for name in found[0]}
