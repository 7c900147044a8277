"""Warnings that point at the caller's line, however deep in the package they arise."""

import sys
import traceback
import warnings

_PACKAGE = __name__.partition(".")[0]


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Issue a warning in the name of the nearest caller that is outside this package."""
    modules = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe())
    )
    depth = next((i for i, name in enumerate(modules) if name.partition(".")[0] != _PACKAGE), 0)
    warnings.warn(message, category, stacklevel=depth + 1)
