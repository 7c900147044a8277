"""The starts for a round: the best of fresh candidates, and of ones bred from the fits, in turn."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, to_host
from . import residuals
from .draws import Draws
from .inputs import SearchInputs
from .kept import kept
from .scores import Candidates
from .sketch import sketched
from .structure import Structure, structure_of
from .swaps import Swaps


class Effort(NamedTuple):
    """Numbers of candidates."""

    pilot: int  # in each pass that learns what to draw
    fresh: int
    bred: int  # for each curve, from its best fit so far


STARTS = 3  # for a curve in a round
# Empirical, as are the passes. There are fewer where each candidate costs more: if curves cannot
# share them, and if the model is called for each.
_COMMON, _SEPARATE, _BY_ROWS = Effort(400, 3000, 192), Effort(96, 384, 192), Effort(32, 192, 48)
_ALONG_A_LINE = 900  # fresh candidates, if only one parameter is drawn
_LEARNING_PASSES = 3
_MOST_VALUES = 2**22  # of the model at the fresh candidates: 32 MB for each linear term


class Proposer:
    """The source of each round's starts.

    `first` is one curve, for trying the model. `sizes`, `x` and `fun` read some curves' sizes, as
    `SearchInputs.sizes` has them, and their best fits.
    """

    def __init__(
        self,
        inputs: SearchInputs,
        first: Array,
        sizes: Callable[[Array], Array],
        x: Callable[[Array], Array],
        fun: Callable[[Array], Array],
    ) -> None:
        """Find how the model is built, and plan the numbers of candidates."""
        self._xp, self._whole, self._inputs = inputs.xp, inputs, sketched(inputs, first)
        self._first, self._sizes, self._x, self._fun = first, sizes, x, fun
        self._effort = _BY_ROWS if inputs.is_by_rows else _COMMON if inputs.is_common else _SEPARATE
        self._form, self._common = inputs.form(), dict[float, Draws]()
        self._candidates: dict[float, Candidates] = {}  # of the first generation
        self.structure: Structure = kept(self._key("structure"), self._probed)
        most = _ALONG_A_LINE if len(self.structure.drawn) < 2 else self._effort.fresh
        fresh = min(most, self._effort.fresh, _MOST_VALUES // self._inputs.work)
        self._fresh = STARTS * max(32, fresh // STARTS)
        # A wave along a long curve may be too fast for fresh candidates, so breeding comes first.
        self._breeds_first = (
            self._inputs is not inputs
            and inputs.is_common
            and not self._xp.none_marked(self._common_draws(1.0).has_waves)
        )

    @property
    def has_one_minimum(self) -> bool:
        """Tell whether the model is linear and the loss convex."""
        return self._inputs.f_scale is None and self._inputs.is_common and not self.structure.drawn

    @property
    def is_thorough(self) -> bool:
        """Tell whether fresh candidates, with any swaps, come near each curve of the model."""
        return self.structure.is_covered and not self._breeds_first

    def is_fresh(self, generation: int) -> bool:
        """Tell whether that round's starts owe nothing to the fits so far."""
        return (generation + self._breeds_first) % 2 == 0

    def starts(self, index: Array, generation: int) -> Array:
        """Return the starts of these curves, (k, STARTS, n), with NaN where there is none."""
        inputs, terms = self._inputs, 1 + len(self.structure.linear)
        if self.is_fresh(generation):
            return self._with_candidates(index, generation, 2 * STARTS * terms, self._best)
        entries = self._effort.bred * inputs.points

        def bred(size: float | None, curves: Array) -> Array:
            if size is None:
                return self._bred(self._separate_draws(curves), generation, curves)
            draws = self._common_draws(size)
            return self._each(curves, entries, partial(self._bred, draws, generation))

        return self._by_size(index, bred)

    def swaps(self, index: Array) -> Array:
        """Return starts in which one part of each fit has changed, as `Swaps.starts` does."""

        def swapped(candidates: Candidates, curves: Array) -> Array:
            x = self._xp.real_numbers(self._x(curves))
            return Swaps(self._inputs, self.structure, curves, x).starts(candidates)

        return self._with_candidates(index, 0, self._inputs.batch.n, swapped)

    def _with_candidates(
        self, index: Array, generation: int, copies: int, use: Callable[[Candidates, Array], Array]
    ) -> Array:
        """Apply `use` to fresh candidates and a few curves, of which it holds so many copies."""

        def used(size: float | None, curves: Array) -> Array:
            if size is None:
                return use(self._drawn(self._separate_draws(curves), generation), curves)
            candidates = self._common_candidates(size, generation)
            return self._each(curves, copies * self._inputs.points // 4, partial(use, candidates))

        return self._by_size(index, used)

    def _by_size(self, index: Array, propose: Callable[[float | None, Array], Array]) -> Array:
        """Propose for the curves of each size; or for a few at a time, if they share no draws."""
        xp = self._xp
        if not self._inputs.is_common:
            return self._each(index, self._fresh * self._inputs.points, partial(propose, None))
        sizes = to_host(self._sizes(index))
        if sizes.min() == sizes.max():
            return propose(float(sizes[0]), index)
        groups = {
            float(size): xp.convert(np.flatnonzero(sizes == size)) for size in np.unique(sizes)
        }
        starts = [propose(size, xp.take(index, group)) for size, group in groups.items()]
        return xp.take(xp.concat(starts), xp.argsort(xp.concat([*groups.values()])), axis=0)

    def _each(self, index: Array, entries: int, function: Callable[[Array], Array]) -> Array:
        return self._inputs.each(index, max(entries, self._whole.points), function)

    def _key(self, *what: Hashable) -> Hashable | None:
        return None if self._form is None else (self._form, *what)

    def _probed(self) -> Structure:
        draws = Draws(self._inputs, self._first, self._xp.full((1,), 1.0), [])
        return structure_of(draws, self._inputs.held, is_costly=self._inputs.is_by_rows)

    def _learnt(self, draws: Draws) -> Draws:
        count = min(self._effort.pilot, _MOST_VALUES // self._inputs.work // 8)
        draws.learn(max(16, count), _LEARNING_PASSES)
        return draws

    def _separate_draws(self, index: Array) -> Draws:
        return self._learnt(Draws(self._inputs, index, self._sizes(index), self.structure.linear))

    def _common_draws(self, size: float) -> Draws:
        if size not in self._common:
            sizes = self._xp.full((1,), size)
            self._common[size] = draws = Draws(
                self._inputs, self._first, sizes, self.structure.linear
            )
            draws.odds = kept(self._key("odds", size), lambda: self._learnt(draws).odds)
        return self._common[size]

    def _drawn(self, draws: Draws, generation: int) -> Candidates:
        return Candidates(draws, self.structure, draws.sample(self._fresh, 100 + generation).x)

    def _common_candidates(self, size: float, generation: int) -> Candidates:
        def drawn() -> Candidates:
            return self._drawn(self._common_draws(size), generation)

        if generation:
            return drawn()
        if size not in self._candidates:
            values = self._fresh * self._inputs.points * 2 * sum(self.structure.varies)
            self._candidates = {size: kept(self._key("candidates", size), drawn, values)}
        return self._candidates[size]

    def _best(self, candidates: Candidates, index: Array) -> Array:
        are_common = self._inputs.is_common and self._inputs.has_common_weights
        return candidates.best(*self._inputs.data(index), STARTS, are_common=are_common)

    def _bred(self, draws: Draws, generation: int, index: Array) -> Array:
        xp, draws = self._xp, draws.for_curves(index)
        waves = None if xp.none_marked(draws.has_waves) else self._waves(index)
        x = draws.children(xp.real_numbers(self._x(index)), self._effort.bred, generation, waves)
        data = self._inputs.data(index, None if waves is None else draws.has_waves)
        return Candidates(draws, self.structure, x).best(*data, STARTS, are_common=False)

    def _waves(self, index: Array) -> Array | None:
        """Return the strongest frequency in each fit's residuals, or in their real part."""
        xp, inputs, t = self._xp, self._whole, self._whole.coordinates(index)
        if tuple(t.shape[1:]) != (1, inputs.length):
            return None
        fun = xp.real_numbers(self._fun(index)[:, : inputs.length])
        return residuals.strongest_wave(xp, residuals.clipped(xp, fun, inputs.f_scale), t[:, 0, :])
