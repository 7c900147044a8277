"""The starts for a round: the best of fresh candidates, and of ones bred from the fits, in turn."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from ..._arrays import Array, to_host
from . import residuals
from .draws import Draws
from .inputs import SearchInputs
from .scores import Candidates
from .sketch import sketched


class Effort(NamedTuple):
    """Numbers of candidates."""

    pilot: int  # in each pass that learns what to draw
    fresh: int
    bred: int  # for each curve, from its best fit so far


STARTS = 3  # for a curve in a round
# Empirical, as are the passes. There are fewer where each candidate costs more: if curves cannot
# share them, and if the model is called for each.
_COMMON, _SEPARATE, _BY_ROWS = Effort(400, 3000, 192), Effort(96, 384, 192), Effort(32, 192, 48)
_LEARNING_PASSES = 3
_MOST_VALUES = 2**22  # of the model at the fresh candidates: 32 MB for each linear term


class Proposer:
    """The source of each round's starts.

    `first` is one curve, for trying the model. `x` and `fun` read some curves' best fits.
    """

    def __init__(
        self,
        inputs: SearchInputs,
        first: Array,
        x: Callable[[Array], Array],
        fun: Callable[[Array], Array],
    ) -> None:
        self._xp, self._whole, self._inputs = inputs.xp, inputs, sketched(inputs, first)
        self._first, self._x, self._fun = first, x, fun
        self._effort = _BY_ROWS if inputs.is_by_rows else _COMMON if inputs.is_common else _SEPARATE
        fresh = min(self._effort.fresh, _MOST_VALUES // self._inputs.work)
        self._fresh = STARTS * max(32, fresh // STARTS)
        self._linear: list[int] | None = None
        self._common: dict[float, Draws] = {}

    def has_one_minimum(self) -> bool:
        """Tell whether the model is linear and the loss convex."""
        inputs, one = self._inputs, self._xp.full((1,), 1.0)
        is_convex = inputs.f_scale is None and inputs.is_common
        return is_convex and not Draws(inputs, self._first, one, None).drawn

    def starts(self, index: Array, generation: int) -> Iterator[tuple[Array, Array]]:
        """Yield positions in `index`, and the starts of those curves."""
        xp, inputs = self._xp, self._inputs
        sizes, positions = self._whole.sizes(index), xp.arange(0, index.shape[0])

        def alone(part: Array) -> Array:
            curves = xp.take(index, part)
            draws = self._draws(curves, xp.take(sizes, part))
            if generation % 2:
                return self._bred(draws, generation, curves)
            return self._best(self._drawn(draws, generation), curves)

        if not inputs.is_common:
            yield positions, self._each(positions, self._fresh * inputs.points, alone)
            return
        for size in map(float, to_host(xp.unique_values(sizes))):
            (alike,) = xp.nonzero(sizes == size)
            if size not in self._common:
                self._common[size] = self._draws(self._first, xp.full((1,), size))
            draws, curves = self._common[size], xp.take(index, alike)
            # Breeding comes first where a wave may be too fast for any fresh candidate.
            is_shifted = inputs is not self._whole and not xp.none_marked(draws.has_waves)
            if (generation + is_shifted) % 2:
                entries = self._effort.bred * inputs.points
                yield alike, self._each(curves, entries, partial(self._bred, draws, generation))
            else:
                candidates = self._drawn(draws, generation)
                yield alike, self._each(curves, self._fresh, partial(self._best, candidates))

    def _each(self, index: Array, entries: int, function: Callable[[Array], Array]) -> Array:
        return self._inputs.each(index, max(entries, self._whole.points), function)

    def _draws(self, index: Array, sizes: Array) -> Draws:
        draws = Draws(self._inputs, index, sizes, self._linear)
        self._linear = None if self._inputs.is_common else draws.linear
        count = min(self._effort.pilot, _MOST_VALUES // self._inputs.work // 8)
        draws.learn(max(16, count), _LEARNING_PASSES)
        return draws

    def _drawn(self, draws: Draws, generation: int) -> Candidates:
        x, inputs = draws.sample(self._fresh, 100 + generation).x, self._inputs
        return Candidates(
            self._xp, draws, x, are_common=inputs.is_common and inputs.has_common_weights
        )

    def _bred(self, draws: Draws, generation: int, index: Array) -> Array:
        xp, draws = self._xp, draws.for_curves(index)
        waves = None if xp.none_marked(draws.has_waves) else self._waves(index)
        x = draws.children(xp.real_numbers(self._x(index)), self._effort.bred, generation, waves)
        return self._best(
            Candidates(xp, draws, x), index, None if waves is None else draws.has_waves
        )

    def _best(self, candidates: Candidates, index: Array, has_waves: Array = None) -> Array:
        return candidates.best(*self._inputs.data(index, has_waves), STARTS)

    def _waves(self, index: Array) -> Array | None:
        """Return the strongest frequency in each fit's residuals, or in their real part."""
        xp, inputs, t = self._xp, self._whole, self._whole.coordinates(index)
        if tuple(t.shape[1:]) != (1, inputs.length):
            return None
        fun = xp.real_numbers(self._fun(index)[:, : inputs.length])
        return residuals.strongest_wave(xp, residuals.clipped(xp, fun, inputs.f_scale), t[:, 0, :])
