"""A copy of a function that was written for NumPy, which runs on CuPy's arrays."""

from types import ModuleType
from typing import Any

import numpy as np

from .sandbox import RealSandbox


class Uploader(RealSandbox):
    """Captured NumPy arrays go to the device, and NumPy's functions become CuPy's."""

    def __init__(self, cupy: Any) -> None:
        super().__init__()
        self._cupy = cupy

    def _array(self, value: Any) -> Any:
        return self._cupy.asarray(value)

    def _module(self, value: ModuleType) -> Any:
        return super()._module(value) if value.__name__.startswith("numpy") else value

    def _library(self, value: Any) -> Any:
        name = getattr(value, "__name__", "")
        for theirs, ours in (np, self._cupy), (np.linalg, self._cupy.linalg):
            if getattr(theirs, name, None) is value and not isinstance(value, type):
                return getattr(ours, name, value)
        return value
