"""Silencing the warnings of one thread. `warnings.catch_warnings` would act on them all."""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np


class _InThisThread:
    """A filter's pattern that matches every warning of the thread that made it."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, _: str) -> bool:
        return threading.get_ident() == self.thread


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Silence Python's and NumPy's warnings in this thread alone."""
    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", _InThisThread(), Warning, None, 0))
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        entry[1].thread = None  # as another thread may have copied the filters meanwhile
        with contextlib.suppress(ValueError):  # the model may have reset the filters
            filters.remove(entry)
