"""The populations of some problems, and one generation of their search.

The members are local minima. In a generation the lowest first moves by values alone, which serves
where the variables act apart, and on terraces, where no slope leads anywhere. Then each member has
a child, which descends to its own minimum and replaces the member if it is no higher.
"""

import math
from functools import partial
from typing import NamedTuple

from ..._arrays import Array, Backend, EpsPower
from ..._solve.answers import Answers
from .costs import Costs
from .moves import Box, Moves

# Two values differ by this share of themselves, or of the first sample's spread if that is less;
# and near a value of zero, by the second share of that spread. Descents agree better than this.
_DIFFERENT, _LEAST_DIFFERENT = EpsPower(0.4), EpsPower(0.6)
_ELSEWHERE = 1e-3  # of the box: a fall with no such move only refines a minimum that is known
_MOST_AXES = 64  # variables that are scanned at once, as the points' size grows as its square
_MOST_ROUNDS = 8  # of moves by values in a generation, which go on while they gain
_LEAST_PATIENCE = 3  # generations, however costly, so that each of the centres has been tried
_MEMBERS_TO_A_CENTRE = 8


class Effort(NamedTuple):
    """The sizes of a search. They depend on the call, and never on a problem's neighbours."""

    members: int
    sample: int  # first points for each member, of which the lowest are the starts
    scan: int  # values along each variable, in a round
    cloud: int  # points around the lowest member, in a round
    # A search ends after so many generations with no fall, or so many evaluations; and half as many
    # more as it took to reach the last fall, since that shows how hard the function is.
    patience: int
    allowance: int | None
    xtol: float  # of a descent
    descent: int | None = None  # the most evaluations of one descent, and of a whole search
    budget: int | None = None


class Population(NamedTuple):
    """A record with a row for each problem."""

    index: Array
    box: Box
    x: Array  # (k, members, n), from the lowest up
    cost: Array
    spread: Array  # of the first sample's lower values
    nfev: Array
    njev: Array
    last_fall: tuple[Array, Array]  # its generation, and `nfev` then


class Breeder:
    def __init__(self, xp: Backend, costs: Costs, effort: Effort, seed: int) -> None:
        self._xp, self._costs, self._effort, self._seed = xp, costs, effort, seed

    def first(self, index: Array, box: Box, given: Answers) -> Population:
        """Descend from the lowest points of a sample. The `given` answers are members too."""
        xp, effort, zero = self._xp, self._effort, self._xp.counters(index.shape[0])
        points = Moves(xp, box, self._seed).anywhere(effort.members * max(effort.sample, 1))
        costs = self._costs.at(index, points) if effort.sample else points[..., 0] + math.inf
        nfev, count = given.nfev + effort.members * effort.sample, effort.members - 1
        sample = _ranked(
            xp, Population(index, box, points, costs, None, nfev, given.njev, (zero, zero))
        )
        population, ends = self._descended(sample, sample.x[:, :count, :])
        cost, x = _lower(xp, (ends.cost, ends.x), (sample.cost[:, :count], sample.x[:, :count, :]))
        x, cost = (
            xp.concat([a[:, None, ...], b], axis=1) for a, b in ((given.x, x), (given.cost, cost))
        )
        population = _ranked(xp, population._replace(x=x, cost=cost))
        spreads = (
            xp.ratio(some.cost[:, some.cost.shape[1] // 4] - some.cost[:, 0], 1.0)
            for some in (sample, population)
        )
        return population._replace(spread=xp.maximum(*spreads), last_fall=(zero, population.nfev))

    def next(self, population: Population, generation: int) -> Population:
        """Return the populations after one more generation."""
        xp, before = self._xp, population
        is_moving = before.cost[:, 0] > -math.inf
        for attempt in range(_MOST_ROUNDS if self._effort.scan else 0):
            is_moving = is_moving & self.affords(population, self._round_cost(population))
            if xp.none_marked(is_moving):
                break
            move = partial(self._moved, generation, attempt)
            moved = xp.on_rows(is_moving, move, (population,), population, only=True)
            is_moving, population = self._has_fallen(moved, population), moved

        moves = Moves(xp, population.box, self._seed, generation)
        count = min(max(self._effort.members // _MEMBERS_TO_A_CENTRE, 1), 3)
        children, centres = (
            moves.children(population.x),
            moves.centres(population.x, generation, count),
        )
        # The lowest descends from where it is, if it has moved. The centres take the last places.
        has_moved = population.cost[:, 0] < before.cost[:, 0]
        first = xp.choose(has_moved, population.x[:, :1, :], children[:, :1, :])
        starts = xp.concat([first, children[:, 1:-count, :], centres], axis=1)
        population, ends = self._descended(population, starts)
        new = self._unless_known(population, ends.cost), ends.x
        cost, x = _lower(xp, new, (population.cost, population.x))
        population = _ranked(xp, population._replace(x=x, cost=cost))
        now = xp.counters(cost.shape[0], generation), population.nfev
        fall = xp.choose(self._has_fallen(population, before), now, population.last_fall)
        return population._replace(last_fall=fall)

    def has_ended(self, population: Population, generation: int) -> Array:
        """Mark the searches that have long found nothing lower."""
        effort, (fall, spent) = self._effort, population.last_fall
        ended = (generation - fall >= effort.patience + fall // 2) | (
            population.cost[:, 0] == -math.inf
        )
        if effort.allowance is None:
            return ended
        is_spent = population.nfev - spent >= effort.allowance + spent // 2
        return ended | (is_spent & (generation - fall >= _LEAST_PATIENCE))

    def affords(self, population: Population, cost: int) -> Array:
        """Mark the problems whose budgets have room for so many more evaluations."""
        return population.nfev + cost <= (self._effort.budget or 2**30)

    def _margin(self, population: Population) -> Array:
        xp, spread = self._xp, population.spread
        size = xp.ratio(xp.abs(population.cost[:, 0]), 1.0)
        margin = _DIFFERENT(xp) * xp.minimum(size, spread) + _LEAST_DIFFERENT(xp) * spread
        return margin + 8 * xp.eps * size

    def _has_fallen(self, population: Population, before: Population) -> Array:
        xp, was = self._xp, before.x[:, :1, :]
        is_elsewhere = xp.abs(population.x[:, :1, :] - was) > _ELSEWHERE * population.box.scale(
            xp, was
        )
        is_lower = population.cost[:, 0] < before.cost[:, 0] - self._margin(population)
        return is_lower & xp.any(is_elsewhere[:, 0, :], axis=-1)

    def _unless_known(self, population: Population, costs: Array) -> Array:
        """Make infinite the costs of children that have found the lowest member's minimum again.

        Otherwise that would soon be every member, and no differences would be left to breed from.
        """
        xp, lowest = self._xp, population.cost[:, :1]
        is_again = xp.abs(costs - lowest) <= self._margin(population)[:, None]
        return xp.where(is_again & (xp.arange(0, costs.shape[1]) > 0), math.inf, costs)

    def _descended(self, population: Population, starts: Array) -> tuple[Population, Answers]:
        """Descend from the starts. With a budget, they go in waves that it surely allows."""
        xp, effort, index = self._xp, self._effort, population.index
        if effort.budget is None:
            ends = self._costs.descended(index, starts)
            return _charged(xp, population, ends), ends
        ends = self._costs.descended(index, starts, xp.full(starts.shape[:2], False, xp.bool))
        done = xp.counters(index.shape[0])[:, None]
        places = xp.astype(xp.arange(0, starts.shape[1]), xp.int32)
        while True:
            more = (effort.budget - population.nfev[:, None]) // effort.descent
            wanted = (places >= done) & (places < done + more)
            if xp.none_marked(wanted):
                return population, ends
            wave, done = (
                self._costs.descended(index, starts, wanted),
                done + xp.maximum(more, 0 * more),
            )
            cost, x = _lower(xp, (ends.cost, ends.x), (wave.cost, wave.x))
            population, ends = _charged(xp, population, wave), ends._replace(x=x, cost=cost)

    def _round_cost(self, population: Population) -> int:
        return min(population.x.shape[2], _MOST_AXES) * self._effort.scan + self._effort.cloud + 1

    def _moved(self, generation: int, attempt: int, population: Population) -> Population:
        """Scan each variable of the lowest member, and move that to the lowest point tried.

        One of those points has the best value of every variable at once.
        """
        xp, effort, (k, _, n), index = self._xp, self._effort, population.x.shape, population.index
        moves, leader = (
            Moves(xp, population.box, self._seed, generation, attempt + 1),
            population.x[:, :1, :],
        )
        values, marks = moves.axes(leader, effort.scan, _MOST_AXES)
        lines = xp.where(marks[:, None, :], values[:, None, ...], leader[:, None, ...])
        costs = self._costs.at(index, xp.reshape(lines, (k, -1, n)))
        costs, lines = xp.reshape(costs, (-1, effort.scan)), xp.reshape(lines, (-1, effort.scan, n))
        costs, bests = _lowest(xp, costs, lines)
        costs, bests = xp.reshape(costs, (k, -1)), xp.reshape(bests, (k, -1, n))
        gains = marks & (costs < population.cost[:, :1])[..., None]
        joined = xp.sum(xp.where(gains, bests, 0.0), axis=1, keepdims=True)
        joined = xp.where(xp.any(gains, axis=1, keepdims=True), joined, leader)
        others = xp.concat([joined, moves.cloud(population.x, effort.cloud)], axis=1)
        costs = xp.concat([population.cost[:, :1], costs, self._costs.at(index, others)], axis=1)
        cost, x = _lowest(xp, costs, xp.concat([leader, bests, others], axis=1))
        return population._replace(
            x=xp.concat([x[:, None, :], population.x[:, 1:, :]], axis=1),
            cost=xp.concat([cost[:, None], population.cost[:, 1:]], axis=1),
            nfev=population.nfev + self._round_cost(population),
        )


def _charged(xp: Backend, population: Population, ends: Answers) -> Population:
    nfev, njev = (xp.astype(xp.sum(counts, axis=1), xp.int32) for counts in (ends.nfev, ends.njev))
    return population._replace(nfev=population.nfev + nfev, njev=population.njev + njev)


def _picked(xp: Backend, places: Array, cost: Array, x: Array) -> tuple[Array, Array]:
    """Return the costs and points at these places, (k, count), of each row."""
    k, count, n = x.shape
    flat = xp.reshape(places + count * xp.arange(0, k)[:, None], (-1,))
    points = xp.take(xp.reshape(x, (k * count, n)), flat, axis=0)
    costs = xp.take(xp.reshape(cost, (-1,)), flat)
    return xp.reshape(costs, places.shape), xp.reshape(points, (*places.shape, n))


def _lowest(xp: Backend, cost: Array, x: Array) -> tuple[Array, Array]:
    cost, x = _picked(xp, xp.argmin(cost, axis=1, keepdims=True), cost, x)
    return cost[:, 0], x[:, 0, :]


def _ranked(xp: Backend, population: Population) -> Population:
    order = xp.argsort(population.cost, axis=1, stable=True)
    cost, x = _picked(xp, order, population.cost, population.x)
    return population._replace(x=x, cost=cost)


def _lower(xp: Backend, new: tuple[Array, Array], old: tuple[Array, Array]) -> tuple[Array, Array]:
    """Choose between pairs of costs and points. A tie goes to the new, which crosses a terrace."""
    is_new = new[0] <= old[0]
    return xp.where(is_new, new[0], old[0]), xp.where(is_new[..., None], new[1], old[1])
