"""What a fit's method, verdict and errors ask of the linear model of its residuals, J d + r."""

from typing import Protocol, Self

from .._arrays import Array, Backend


class Factor(Protocol):
    """A record of arrays that stands for J = Q R and Q'r. Vectors are (k, n)."""

    def lengths(self, xp: Backend) -> Array:
        """Of J's columns."""

    def pivots(self, xp: Backend) -> Array:
        """The length of the part of each column that the earlier ones do not explain."""

    def removable(self) -> Array:
        """Q'r: the residuals' part along each of those."""

    def gradient(self, xp: Backend) -> Array:
        """J'r."""

    def rotated(self, xp: Backend, step: Array) -> Array:
        """R step: the change in the residuals, along the same directions."""

    def terms(self, xp: Backend, x: Array) -> Array:
        """|R| |x|: the size of what the residuals are made of, along the same directions."""

    def gain(self, xp: Backend, gradient: Array, step: Array) -> Array:
        """The fall in the cost that the model predicts: -gradient' step - |J step|^2 / 2."""

    def step(self, xp: Backend, weights: Array, held: Array = None, target: Array = None) -> Array:
        """The d that minimises |J d + r|^2 + |weights * d|^2, with d = target where held."""

    def undamped_step(self, xp: Backend) -> Array:
        """The same with no weights, which is not finite if J is singular."""

    def inverse(self, xp: Backend, errors: Array, fixed: Array | None) -> tuple[Array, Array]:
        """(J'J)^-1: infinite for variables that J does not determine, and zero for fixed ones.

        `errors` is the error in each column of J. Also the rows of an upper triangular root, end to
        end, which keeps the digits that the inverse loses.
        """

    def null_direction(self, xp: Backend, dependent: Array, moves: Array) -> Array:
        """The moves of the `dependent` variables, with those of the others that cancel them.

        Each is in units of its own column's length.
        """

    def is_well_conditioned(self, xp: Backend) -> Array:
        """Whether J'J, (k,), would keep most of its digits."""

    def without_pivots(self, xp: Backend, dropped: Array) -> Self:
        """With the marked columns taken to depend on the earlier ones exactly."""
