"""The starts for a round: the best of fresh candidates, and of ones bred from the fits, in turn."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from ..._arrays import Array, to_host
from . import residuals
from .draws import Draws
from .scene import Scene
from .scores import Candidates
from .sketch import sketched


class Effort(NamedTuple):
    """Numbers of candidates."""

    pilot: int  # in each pass that learns what to draw
    fresh: int
    bred: int  # for each curve, from its best fit so far


STARTS = 3  # for a curve in a round
_COMMON, _OWN, _BY_ROWS = Effort(400, 3000, 192), Effort(96, 384, 192), Effort(32, 192, 48)
_LEARNING_PASSES = 3
_MOST_VALUES = 2**22  # of the model at the fresh candidates


class Proposer:
    """`first` is one curve, for trying the model. `x` and `fun` read some curves' best fits."""

    def __init__(
        self, scene: Scene, first: Array, x: Callable[[Array], Array], fun: Callable[[Array], Array]
    ) -> None:
        self._xp, self._whole, self._scene = scene.xp, scene, sketched(scene, first)
        self._first, self._x, self._fun = first, x, fun
        self._effort = _BY_ROWS if scene.is_by_rows else _COMMON if scene.is_common else _OWN
        fresh = min(self._effort.fresh, _MOST_VALUES // self._scene.work)
        self._fresh = STARTS * max(32, fresh // STARTS)
        self._linear: list[int] | None = None
        self._common: dict[float, Draws] = {}

    def has_one_minimum(self) -> bool:
        """The model is linear, and the loss convex."""
        scene, one = self._scene, self._xp.full((1,), 1.0)
        is_convex = scene.f_scale is None and scene.is_common
        return is_convex and not Draws(scene, self._first, one, None).drawn

    def starts(self, index: Array, generation: int) -> Iterator[tuple[Array, Array]]:
        """Positions in `index`, and the starts of those curves."""
        xp, scene = self._xp, self._scene
        sizes, positions = self._whole.sizes(index), xp.arange(0, index.shape[0])

        def alone(part: Array) -> Array:
            own = xp.take(index, part)
            draws = self._draws(own, xp.take(sizes, part))
            if generation % 2:
                return self._bred(draws, generation, own)
            return self._best(self._drawn(draws, generation), own)

        if not scene.is_common:
            yield positions, self._each(positions, self._fresh * scene.points, alone)
            return
        for size in map(float, to_host(xp.unique_values(sizes))):
            (alike,) = xp.nonzero(sizes == size)
            if size not in self._common:
                self._common[size] = self._draws(self._first, xp.full((1,), size))
            draws, own = self._common[size], xp.take(index, alike)
            # Breeding comes first where a wave may be too fast for any fresh candidate.
            is_shifted = scene is not self._whole and not xp.none_marked(draws.has_waves)
            if (generation + is_shifted) % 2:
                entries = self._effort.bred * scene.points
                yield alike, self._each(own, entries, partial(self._bred, draws, generation))
            else:
                candidates = self._drawn(draws, generation)
                yield alike, self._each(own, self._fresh, partial(self._best, candidates))

    def _each(self, index: Array, entries: int, function: Callable[[Array], Array]) -> Array:
        return self._scene.each(index, max(entries, self._whole.points), function)

    def _draws(self, index: Array, sizes: Array) -> Draws:
        draws = Draws(self._scene, index, sizes, self._linear)
        self._linear = None if self._scene.is_common else draws.linear
        count = min(self._effort.pilot, _MOST_VALUES // self._scene.work // 8)
        draws.learn(max(16, count), _LEARNING_PASSES)
        return draws

    def _drawn(self, draws: Draws, generation: int) -> Candidates:
        x, scene = draws.sample(self._fresh, 100 + generation).x, self._scene
        return Candidates(
            self._xp, draws, x, are_common=scene.is_common and scene.has_common_weights
        )

    def _bred(self, draws: Draws, generation: int, index: Array) -> Array:
        xp, draws = self._xp, draws.for_curves(index)
        waves = None if xp.none_marked(draws.has_waves) else self._waves(index)
        x = draws.children(xp.real_numbers(self._x(index)), self._effort.bred, generation, waves)
        return self._best(
            Candidates(xp, draws, x), index, None if waves is None else draws.has_waves
        )

    def _best(self, candidates: Candidates, index: Array, has_waves: Array = None) -> Array:
        return candidates.best(*self._scene.data(index, has_waves), STARTS)

    def _waves(self, index: Array) -> Array | None:
        """The strongest that each fit has left, or that its real part has."""
        xp, scene, t = self._xp, self._whole, self._whole.coordinates(index)
        if tuple(t.shape[1:]) != (1, scene.length):
            return None
        fun = xp.real_numbers(self._fun(index)[:, : scene.length])
        return residuals.strongest_wave(xp, residuals.clipped(xp, fun, scene.f_scale), t[:, 0, :])
