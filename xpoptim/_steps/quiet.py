"""Silencing the warnings of one thread. `warnings.catch_warnings` would act on them all."""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np


class _InThisThread:
    """Stands in for a filter's pattern, of which only `match` is ever asked."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, _: str) -> bool:
        return threading.get_ident() == self.thread


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", _InThisThread(), Warning, None, 0))
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        entry[1].thread = None  # as another thread may have copied the filters meanwhile
        with contextlib.suppress(ValueError):  # the model may have reset the filters
            filters.remove(entry)
