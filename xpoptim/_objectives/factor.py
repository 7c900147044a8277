"""What a fit's method, verdict and errors ask of the linear model of its residuals, J d + r."""

from typing import Protocol, Self

from .._arrays import Array, Backend


class Factor(Protocol):
    """A record of arrays that stands for J = Q R and Q'r. Vectors are (k, n)."""

    def lengths(self, xp: Backend) -> Array:
        """Return the lengths of J's columns."""

    def pivots(self, xp: Backend) -> Array:
        """Return the length of the part of each column that the earlier ones do not explain."""

    def removable(self) -> Array:
        """Return Q'r: the residuals' component along each of those parts."""

    def gradient(self, xp: Backend) -> Array:
        """Return J'r."""

    def rotated(self, xp: Backend, step: Array) -> Array:
        """Return R step: the change in the residuals, along the same directions."""

    def terms(self, xp: Backend, x: Array) -> Array:
        """Return |R| |x|: the size of what the residuals are made of, along those directions."""

    def gain(self, xp: Backend, gradient: Array, step: Array) -> Array:
        """Return the fall in the cost that the model predicts: -gradient' step - |J step|^2 / 2."""

    def step(self, xp: Backend, weights: Array, held: Array = None, target: Array = None) -> Array:
        """Return the d that minimises |J d + r|^2 + |weights * d|^2, with d = target where held."""

    def undamped_step(self, xp: Backend) -> Array:
        """Return the step with no weights, which is not finite if J is singular."""

    def inverse(self, xp: Backend, errors: Array, fixed: Array | None) -> tuple[Array, Array]:
        """Return (J'J)^-1: infinite for variables that J does not determine, zero for fixed ones.

        `errors` is the error in each column of J. Also the rows of an upper triangular root, end to
        end, which keeps the digits that the inverse loses.
        """

    def null_direction(self, xp: Backend, dependent: Array, moves: Array) -> Array:
        """Return the moves of the `dependent` variables, and the others' moves that cancel them.

        Each is in units of its own column's length.
        """

    def is_well_conditioned(self, xp: Backend) -> Array:
        """Return whether J'J, (k,), would keep most of its digits."""

    def without_pivots(self, xp: Backend, dropped: Array) -> Self:
        """Return the factor with the marked columns taken to depend on the earlier ones exactly."""
