"""Why something could not be compiled."""

TOO_LARGE = (
    "the function and the solver together have too many operations for this compiler, which only "
    "takes on what it can finish in a few seconds"
)


class CompileError(ValueError):
    """`jit=True` was asked for, but the function or an option cannot be compiled.

    The message names the operation and the line, or the option.

    >>> import numpy as np, xpoptim as xo
    >>> try:
    ...     xo.minimize(lambda x: np.unique(x)[0] ** 2, [1.0, 2.0], jit=True)
    ... except xo.CompileError as error:
    ...     print("numpy.unique" in str(error))
    True
    """


class UntraceableError(BaseException):
    """Traced code did something that has no compiled form.

    It is not an `Exception`, so that the traced code cannot catch it and go on differently.
    """


class NoTraceError(UntraceableError):
    """Not even a graph of arrays could be made of it."""


class NotPureError(NoTraceError):
    """It may count, log, draw random numbers or write, for all that can be seen."""
