"""Running a pass over a curve of any length on a GPU: in strips, and if it is long, in pieces.

A stage adds what it finds on a strip of points to its frame. A piece is a run of strips with its
own frame. The warp that has the problem posts the pieces on a board, from which it and any helping
warps take them. Their length depends on the curve's alone, and they are merged in order, so no bit
depends on who took which.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..targets.builder import Builder, Value, copy
from ..targets.warps import WARP, WarpBuilder
from . import matrices
from .along_points import Sweep

# A piece has enough points to repay the atomic operations and the merge. There are enough pieces to
# give each multiprocessor of a large card a few. Both are estimates.
SHORTEST_PIECE, MOST_PIECES = 1024, 512
_LARGEST_TILE = 6  # columns of J'J on a side; 36 sums of float64 take 72 of a thread's registers
# A board's counters: the pieces that are left and that are done, the pass, and whether all is over.
_LEFT, _DONE, _PASS, _OVER = range(COUNTERS := 4)


def piece_length(points: int) -> int:
    return max(SHORTEST_PIECE, -(-points // (MOST_PIECES * WARP)) * WARP)


class Places(NamedTuple):
    """Where a module's arguments hold what the routines need."""

    points: int
    piece: int  # its length
    helpers: int  # their number
    boards: int  # a count of the warps that have started, and then each problem's counters
    frames: int  # for each problem: the inputs of the pass, and a frame for each piece


def add_products_by_tiles(b: Any, total: Value, rows: Value, count: Value, c: int) -> None:
    """Add rows' rows to the upper triangle of a c x c total, with a square tile for each lane.

    The last tiles read a little beyond each row, so the table needs a row to spare.
    """
    fitting = (side for side in range(2, _LARGEST_TILE) if _triangle(-(-c // side)) <= WARP)
    side = next(fitting, _LARGEST_TILE)
    across, pairs = -(-c // side), [(r, s) for r in range(side) for s in range(side)]
    for tile in b.each(0, _triangle(across)):
        column: Any = sum(b.flag(tile > _triangle(k) - 1) for k in range(1, across))
        i, j = (tile - column * (column + 1) // 2) * side, column * side

        def terms(k: Value, i: Value = i, j: Value = j) -> list[Value]:
            u, v = ([row[s] for s in range(side)] for row in (rows.at(k * c + a) for a in (i, j)))
            return [u[r] * v[s] for r, s in pairs]

        sums, corner = b.sums(0, count, [0.0] * len(pairs), terms), total.at(i * c + j)
        for s in range(side):
            with b.when(j < c - s):
                for r in range(side):
                    with b.when(i + r < j + s + 1):
                        corner[r * c + s] = corner[r * c + s] + sums[r * side + s]


def _triangle(side: int) -> int:
    return side * (side + 1) // 2


def span(b: Builder, sweep: Sweep, stage: str, *given: Value) -> None:
    """Fill a frame's results from the points between the last two of the `given` parameters."""
    *problem, frame, first, end = given
    matrices.zero(b, frame.at(sweep.inputs), sweep.results)
    for start in b.range(first, end, sweep.strip):
        b.call(f"i1 {stage}", *problem, frame, start, (start + sweep.strip).at_most(end))


def whole_curve(b: Builder, name: str, points: int, *given: Value) -> None:
    """Run a pass in one thread, if its problem wants it. `points` is that argument's place."""
    arguments, *_, frame = given
    with b.when(b.is_marked(frame, 0)):
        b.call(f"void @{name}_span", *given, 0, b.integer(arguments, points))


class Board:
    """The routines through which the warps of one problem share its pieces."""

    def __init__(self, sweeps: Mapping[str, Sweep], places: Places) -> None:
        self._sweeps, self._places = sweeps, places
        self.frame_words = max(sweep.inputs + sweep.results for sweep in sweeps.values())

    def _counter(self, b: WarpBuilder, arguments: Value, place: Any) -> Value:
        boards = b.integer(arguments, self._places.boards, "p")
        return Value(b, b.code.offset(boards.name, b.named(place, "n"), 8), "p")

    def _counters(self, b: WarpBuilder, arguments: Value, problem: Value) -> list[Value]:
        return [self._counter(b, arguments, problem * COUNTERS + 1 + i) for i in range(COUNTERS)]

    def _lengths(self, b: WarpBuilder, arguments: Value) -> tuple[Value, Value, Value]:
        """Return the points of the curve and of a piece, and the number of pieces."""
        points, piece = (b.integer(arguments, place) for place in self._places[:2])
        return points, piece, (points + piece - 1) // piece

    def _frame(self, b: WarpBuilder, arguments: Value, problem: Value, piece: Any) -> Value:
        """Return a piece's frame; or for piece -1, the one with the inputs."""
        frames, count = (
            b.integer(arguments, self._places.frames, "p"),
            self._lengths(b, arguments)[2],
        )
        return frames.at((problem * (count + 1) + piece + 1) * self.frame_words)

    def take_turn(self, b: WarpBuilder, arguments: Value, turn: Value) -> None:
        """If there are helpers, number the warps in the order in which they start."""
        with b.when(b.integer(arguments, self._places.helpers) > 0):
            number = b.updated("add", self._counter(b, arguments, 0), 1)
            b.code.lines.append(f"store i64 {number.name}, ptr {turn.name}")

    def whole_curve(self, b: WarpBuilder, name: str, work: int, *given: Value) -> None:
        """Run a pass if its problem wants it. The scratch has a row to work in, at word `work`."""
        arguments, scratch, problem, _, frame = given
        sweep, (points, _, count) = self._sweeps[name], self._lengths(b, arguments)
        with b.when(b.is_marked(frame, 0)):
            with b.when(count.equals(1)):
                b.call(f"void @{name}_span", *given, 0, points)
            with b.when(count > 1):
                counters = self._counters(b, arguments, problem)
                inputs = self._frame(b, arguments, problem, -1)
                copy(b, inputs, 0, frame, sweep.inputs)
                number = list(self._sweeps).index(name)
                for place, value in (_PASS, number), (_DONE, 0), (_LEFT, count):
                    b.updated("xchg", counters[place], value)
                with b.until() as is_done:
                    b.call("void @take_piece", arguments, scratch, problem)
                    is_done.append(b.polled(counters[_DONE]).equals(count))
                b.updated("add", counters[_DONE], 0)  # after which the pieces' frames can be read
                first = inputs.at(self.frame_words + sweep.inputs)
                self._merge(b, sweep, frame.at(sweep.inputs), first, count, scratch.at(work))

    def _merge(
        self, b: WarpBuilder, sweep: Sweep, total: Value, first: Value, count: Value, work: Value
    ) -> None:
        """Merge the pieces' sums, or their triangular factors, in order."""
        matrices.zero(b, total, sweep.results)
        words, n = self.frame_words, sweep.rows
        if n:
            for piece in b.range(0, count):
                matrices.absorb(b, total, first.at(piece * words), work, n, n, n + 1, True)
            return
        for i in b.each(0, sweep.results):
            for start, width in b.blocks(0, count, (8, 1)):  # eight reads are under way
                parts = [first[(start + k) * words + i] for k in range(width)]
                total[i] = sum(parts, total[i])

    def take_piece(self, b: WarpBuilder, arguments: Value, scratch: Value, problem: Value) -> None:
        """Work through one of the posted pieces, if any is left."""
        counters, (points, length, _) = (
            self._counters(b, arguments, problem),
            self._lengths(b, arguments),
        )
        with b.when(b.polled(counters[_LEFT]) > 0):
            piece = b.updated("add", counters[_LEFT], -1) - 1
            with b.when(piece > -1):
                frame, inputs = (self._frame(b, arguments, problem, i) for i in (piece, -1))
                number, first = b.polled(counters[_PASS]), piece * length
                ends = first, (first + length).at_most(points)
                for i, (name, sweep) in enumerate(self._sweeps.items()):
                    with b.when(number.equals(i)):
                        copy(b, frame, 0, inputs, sweep.inputs)
                        b.call(f"void @{name}_span", arguments, scratch, problem, 0, frame, *ends)
                b.updated("add", counters[_DONE], 1)

    def help(self, b: WarpBuilder, arguments: Value, scratch: Value, problem: Value) -> None:
        """Take a problem's pieces until its own warp has ended."""
        b.call("void @fetch", arguments, scratch, problem, 0, scratch)
        with b.until() as is_over:
            b.call("void @take_piece", arguments, scratch, problem)
            is_over.append(b.polled(self._counters(b, arguments, problem)[_OVER]) > 0)

    def dismiss(self, b: WarpBuilder, arguments: Value, problem: Value) -> None:
        with b.when(b.integer(arguments, self._places.helpers) > 0):
            b.updated("xchg", self._counters(b, arguments, problem)[_OVER], 1)
