"""Calling a stage whose lanes are the points of one curve, for a group whose lanes are problems.

The stage adds what it finds on a strip of points to its frame. A piece is a run of strips, whose
lanes are then merged. No step depends on which other problems are in the group.
"""

from typing import NamedTuple

from ..targets.builder import Builder, Value
from . import matrices

PIECE = 2**14  # points; it is fixed, so that no bit of a sum depends on the threads


class Sweep(NamedTuple):
    """The sizes of a stage's frame, which is a mask, its other inputs, and its results."""

    inputs: int  # words, with the mask
    results: int
    strip: int  # the most points of one call
    rows: int = 0  # if the results are a triangular factor and not sums, its rows

    @property
    def words(self) -> int:
        """Return the size of the table that a piece works in."""
        return self.inputs + 2 * self.results + self.rows + 1


def pieces(
    b: Builder,
    sweep: Sweep,
    stage: str,
    work: int,
    arguments: Value,
    scratch: Value,
    problem: Value,
    lane: Value,
    frames: Value,
    first: Value,
    end: Value,
) -> None:
    """Run a stage for one lane over some points, with a frame for each piece of them.

    The table to work in starts at word `work` of the scratch.
    """
    for start in b.range(first, end, PIECE):
        frame = frames.at((start - first) // PIECE * (sweep.inputs + sweep.results))
        table, last = scratch.at(work), (start + PIECE).at_most(end)
        for i in b.range(1, sweep.inputs):
            table[i] = b.spread(frame, i, lane)
        matrices.zero(b, table.at(sweep.inputs), sweep.results)
        for strip in b.range(start, last, sweep.strip):
            stop = (strip + sweep.strip).at_most(last)
            b.call(f"i1 {stage}", arguments, scratch, problem, 0, table, strip, stop)
        _merge_lanes(b, sweep, table.at(sweep.inputs), frame.at(sweep.inputs), lane)


def _merge_lanes(b: Builder, sweep: Sweep, results: Value, out: Value, lane: Value) -> None:
    """Merge the lanes' sums, or their triangular factors, into one lane of `out`."""
    width = b.code.width
    distances = [1 << bit for bit in range(width.bit_length() - 1)]
    if sweep.rows:
        other, n = results.at(sweep.results), sweep.rows
        for level in b.range(0, len(distances)):
            for bit, distance in enumerate(distances):
                with b.when(level.equals(bit)):
                    for i in b.range(0, sweep.results):
                        other[i] = b.swapped(results[i], distance)
            matrices.absorb(b, results, other, other.at(sweep.results), n, n, n + 1, True)
    for i in b.range(0, sweep.results):
        value = results[i]
        for distance in () if sweep.rows else distances:
            value = value + b.swapped(value, distance)
        b.put_first(out, i, lane, value)


def each_problem(
    b: Builder,
    sweep: Sweep,
    whole: str,
    places: tuple[int, int],
    arguments: Value,
    scratch: Value,
    group: Value,
    _: Value,
    frame: Value,
) -> None:
    """Take the marked lanes in turn. `places` are the arguments with the rows and the length.

    A group that is not full ends with copies of one problem, whose results are copied too.
    """
    width = b.code.width
    rows, points = b.integer(arguments, places[0], "p"), b.integer(arguments, places[1])
    for lane in b.range(0, width):
        problem = group * width + lane
        before = problem - (lane + width - 1) // width
        copies = (problem - before) * b.flag(
            b.integer(rows, problem).equals(b.integer(rows, before))
        )
        with b.when(b.is_marked(frame, 0, lane)):
            with b.when(copies.equals(0)):
                b.call(f"void {whole}", arguments, scratch, problem, lane, frame, 0, points)
            with b.when(copies > 0):
                for i in b.range(sweep.inputs, sweep.inputs + sweep.results):
                    b.put_first(frame, i, lane, b.spread(frame, i, lane - 1))
