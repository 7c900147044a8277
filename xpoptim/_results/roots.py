"""What the solvers of equations, and of one variable, return."""

from .._arrays import Array
from .result import Result


class RootResult(Result):
    """A `Result` that also has the names of SciPy's `RootResults`.

    For a system, `fun` is the residuals and `jac` their Jacobian. For a function of one variable,
    `x` and `fun` have the batch's shape.

    >>> import xpoptim as xo
    >>> result = xo.root_scalar(lambda x: x * x - 4, bracket=(0, 5))
    >>> print(result.converged, result.root.round(12))
    True 2.0
    """

    @property
    def params(self) -> dict[str, Array]:
        """The variables by name. That of a function of one variable is "x"."""
        return {"x": self.x} if self.x.ndim == self.status.ndim else super().params

    @property
    def root(self) -> Array:
        """Another name for `x`."""
        return self.x

    @property
    def converged(self) -> Array:
        """Another name for `success`."""
        return self.success

    @property
    def iterations(self) -> Array:
        """Another name for `nit`."""
        return self.nit

    @property
    def function_calls(self) -> Array:
        """Another name for `nfev`."""
        return self.nfev

    @property
    def flag(self) -> str:
        """Another name for `message`."""
        return self.message
