"""The factor of a set of curves that share their last few parameters.

With each curve's own columns first, R is an arrow: a small triangle for each curve, the rows that
tie those to the shared columns, and one triangle at the tip. A curve finds its own part, and the
tip is the factor of all the trailing blocks. Golub and Plemmons, "Large-scale geodetic
least-squares adjustment by dissection and orthogonal decomposition", 1980.
"""

from ...._arrays import Array, Backend
from ...._batch.rows import Rows
from ...factor import Factor
from ...objective import Point
from .dense import DenseFactor, factorise, products_of


def link_fields(n: int, shared: int) -> dict[str, tuple[int, ...]]:
    """Return the shapes of the fields that tie a curve to its set.

    They are those of `links`, the count of points, and the largest relative variance of a parameter
    that is not shared.
    """
    shapes = {"_block": (shared, shared + 1), "_response": (n, shared)}
    shapes |= {f"_final{name}": shape for name, shape in shapes.items()}
    return shapes | {"_errors": (shared,), "_least": (), "_points": (), "_vagueness": ()}


def links(rows: Rows, point: Point, final: Factor, errors: Array, shared: int) -> dict[str, Array]:
    """Return a curve's part of the arrow: for steps, and from the `final` factor for the errors.

    For the errors, a variable that has merely ended on a bound is free.
    """
    xp, n, box = rows.xp, rows.batch.n, rows.region.box
    assert box is not None
    is_own, errors = xp.arange(0, n) < n - shared, xp.maximum(errors, 2e3 * xp.tiny**0.5)
    lost = ~(point.factor.pivots(xp) > errors) | rows.region.blocked(point.x, -point.gradient)
    block, response, gain = _split(xp, point.factor, lost & is_own, errors, shared)
    lost = ~(final.pivots(xp) > errors) | (box[0] == box[1])
    final_block, final_response, _ = _split(xp, final, lost & is_own, errors, shared)
    return {
        "_block": block,
        "_response": response,
        "_final_block": final_block,
        "_final_response": final_response,
        "_errors": errors[:, n - shared :],
        "_least": point.value - xp.minimum(gain, point.value),
    }


def _split(
    xp: Backend, factor: Factor, held: Array, errors: Array, shared: int
) -> tuple[Array, Array, Array]:
    """Return the trailing block, each variable's move per shared move, and the gain still left.

    The held columns are emptied, which passes their rows on to the later ones.
    """
    assert isinstance(factor, DenseFactor)
    n, matrix = held.shape[1], factor.matrix
    upper = xp.concat(
        [xp.where(held[:, None, :], 0.0, matrix[..., :-1]), matrix[..., -1:]], axis=-1
    )
    weights = xp.where(held, 1.0, 1e-3 * errors)
    upper = xp.algebra.damped(xp, xp.triangular(upper), weights)
    is_own = xp.arange(0, n) < n - shared
    system = xp.triangular(xp.where(is_own[:, None], upper[..., :-1], xp.eye(n)))
    left = xp.where(is_own, upper[..., -1], 0.0)
    tip = slice(n - shared, None)
    return upper[:, tip, tip], xp.algebra.invert_upper(xp, system)[..., tip], xp.dot(left, left) / 2


def tip_of(xp: Backend, blocks: Array) -> Array:
    """Return each set's `DenseFactor.matrix`, from trailing blocks, (sets, curves, s, s + 1)."""
    return factorise(xp, *_stacked(xp, blocks)).matrix


def products_at_tip(xp: Backend, blocks: Array) -> Array:
    """Return each set's [J'J, J'r], from the same blocks."""
    return products_of(xp, *_stacked(xp, blocks))


def _stacked(xp: Backend, blocks: Array) -> tuple[Array, Array]:
    sets, curves, shared, _ = blocks.shape
    columns = xp.reshape(blocks, (sets, curves * shared, shared + 1)).mT
    return columns[:, -1, :], columns[:, :-1, :]
