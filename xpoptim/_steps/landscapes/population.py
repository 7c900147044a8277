"""The populations of some problems, and one generation of their search.

The members are local minima. In a generation the lowest first moves by values alone, which serves
where the variables act apart, and on terraces, where no slope leads anywhere. Then each member has
a child, which descends to its own minimum and replaces the member if it is no higher.
"""

import math
from typing import NamedTuple

from ..._arrays import Array, Backend, EpsPower
from ..._solve.answers import Answers
from .costs import Costs
from .moves import Box, Moves

# A fall counts if it is this share of the value, or of the first sample's spread if that is less;
# and near a value of zero, the second share of that spread. Descents agree better than this.
_FALL, _LEAST_FALL = EpsPower(0.4), EpsPower(0.6)
_MOST_AXES = 64  # variables that are scanned at once, as the points' size grows as its square
_MOST_ROUNDS = 8  # of moves by values in a generation, which go on while they gain


class Effort(NamedTuple):
    """The sizes of a search. They depend on the call, and never on a problem's neighbours."""

    members: int
    sample: int  # first points for each member, of which the lowest are the starts
    scan: int  # values along each variable, in a round
    cloud: int  # points around the lowest member, in a round
    patience: int  # generations with no fall, after which a search ends
    descent: int | None  # the most evaluations of one descent, and of a whole search
    budget: int | None


class Population(NamedTuple):
    """A record with a row for each problem."""

    index: Array
    box: Box
    x: Array  # (k, members, n), from the lowest up
    cost: Array
    spread: Array  # of the first sample's lower values
    idle: Array  # generations since the last fall
    nfev: Array
    njev: Array


class Breeder:
    def __init__(self, xp: Backend, costs: Costs, effort: Effort, seed: int) -> None:
        self._xp, self._costs, self._effort, self._seed = xp, costs, effort, seed

    def first(self, index: Array, box: Box, given: Answers) -> Population:
        """Descend from the lowest points of a sample. The `given` answers are members too."""
        xp, effort, k = self._xp, self._effort, index.shape[0]
        points = Moves(xp, box, self._seed).anywhere(effort.members * max(effort.sample, 1))
        population = Population(
            index, box, points, None, xp.zeros((k,)), xp.counters(k), given.nfev, given.njev
        )
        if effort.sample:
            population = _ranked(xp, population._replace(cost=self._costs.at(index, points)))
            spread = population.cost[:, points.shape[1] // 4] - population.cost[:, 0]
            population = population._replace(
                spread=xp.ratio(spread, 1.0), nfev=given.nfev + points.shape[1]
            )
        population, ends = self._descended(population, population.x[:, : effort.members - 1, :])
        known = (
            (population.cost[:, : effort.members - 1], population.x[:, : effort.members - 1, :])
            if effort.sample
            else (ends.cost, ends.x)
        )
        cost, x = _lower(xp, (ends.cost, ends.x), known)
        x = xp.concat([given.x[:, None, :], x], axis=1)
        population = _ranked(
            xp, population._replace(x=x, cost=xp.concat([given.cost[:, None], cost], axis=1))
        )
        spread = xp.ratio(population.cost[:, effort.members // 2] - population.cost[:, 0], 1.0)
        return population._replace(spread=xp.maximum(population.spread, spread))

    def next(self, population: Population, generation: int) -> Population:
        """Return the populations after one more generation."""
        xp, before = self._xp, population.cost[:, 0]
        is_moving = before > -math.inf
        for i in range(_MOST_ROUNDS if self._effort.scan else 0):
            is_moving = is_moving & self.affords(population, self._round_cost(population))
            if xp.none_marked(is_moving):
                break
            moved = xp.on_rows(
                is_moving,
                lambda some, i=i: self._moved(some, generation, i),
                (population,),
                population,
                only=True,
            )
            is_moving, population = self._has_fallen(moved, population.cost[:, 0]), moved

        moves = Moves(xp, population.box, self._seed, generation)
        children, centres = moves.children(population.x), moves.centres(population.x)
        # The lowest descends from where it is, if it has moved. The centres take the last places.
        first = xp.choose(
            population.cost[:, 0] < before, population.x[:, :1, :], children[:, :1, :]
        )
        centres = (
            centres[:, generation % 3 :, :][:, :1, :] if self._effort.members < 24 else centres
        )
        starts = xp.concat([first, children[:, 1 : -centres.shape[1], :], centres], axis=1)
        population, ends = self._descended(population, starts)
        cost, x = _lower(
            xp, (self._if_new(population, ends.cost), ends.x), (population.cost, population.x)
        )
        population = _ranked(xp, population._replace(x=x, cost=cost))
        idle = (population.idle + 1) * xp.integers(~self._has_fallen(population, before))
        return population._replace(idle=idle)

    def affords(self, population: Population, cost: Array) -> Array:
        """Mark the problems whose budgets have room for so many more evaluations."""
        return population.nfev + cost <= (self._effort.budget or 2**30)

    def _margin(self, population: Population) -> Array:
        xp, size, spread = (
            self._xp,
            self._xp.ratio(self._xp.abs(population.cost[:, 0]), 1.0),
            population.spread,
        )
        return _FALL(xp) * xp.minimum(size, spread) + _LEAST_FALL(xp) * spread + 8 * xp.eps * size

    def _has_fallen(self, population: Population, before: Array) -> Array:
        return population.cost[:, 0] < before - self._margin(population)

    def _if_new(self, population: Population, costs: Array) -> Array:
        """Make infinite the costs of children that have found the lowest member's minimum again.

        Otherwise that would soon be every member, and no differences would be left to breed from.
        """
        xp, lowest = self._xp, population.cost[:, :1]
        is_again = xp.abs(costs - lowest) <= self._margin(population)[:, None]
        return xp.where(is_again & (xp.arange(0, costs.shape[1]) > 0), math.inf, costs)

    def _descended(self, population: Population, starts: Array) -> tuple[Population, Answers]:
        """Descend from as many of the starts as each budget surely allows."""
        xp, effort, wanted = self._xp, self._effort, None
        if effort.budget is not None and effort.descent is not None:
            needs = effort.descent * xp.astype(xp.arange(1, starts.shape[1] + 1), xp.int32)
            wanted = population.nfev[:, None] + needs <= effort.budget
        ends = self._costs.descended(population.index, starts, wanted)
        nfev, njev = (
            xp.astype(xp.sum(counts, axis=1), xp.int32) for counts in (ends.nfev, ends.njev)
        )
        return population._replace(nfev=population.nfev + nfev, njev=population.njev + njev), ends

    def _round_cost(self, population: Population) -> int:
        return min(population.x.shape[2], _MOST_AXES) * self._effort.scan + self._effort.cloud + 1

    def _moved(self, population: Population, generation: int, attempt: int) -> Population:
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
