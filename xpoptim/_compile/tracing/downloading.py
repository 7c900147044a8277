"""A copy of a function that may have been written for CuPy, which runs on NumPy's arrays."""

import contextlib
import importlib
import re
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from ..._arrays import is_on_gpu, to_host
from .reasons import ImpureError
from .sandbox import RealSandbox

_OF_CUPY_ALONE = {"get_array_module": lambda *_: np, "asnumpy": np.asarray}


def _is_cupys(value: Any) -> bool:
    is_module = isinstance(value, ModuleType)
    owner = value.__name__ if is_module else getattr(value, "__module__", type(value).__module__)
    return str(owner).removeprefix("array_api_compat.").startswith("cupy")


class Downloader(RealSandbox):
    """A sandbox that brings captured arrays to the host, and replaces CuPy by NumPy or SciPy."""

    def _array(self, value: Any) -> Any:
        return to_host(value)

    def _module(self, value: ModuleType) -> Any:
        return super()._module(value) if _is_cupys(value) else value

    def _library(self, value: Any) -> Any:
        """Return NumPy's or SciPy's function in place of CuPy's of the same name."""
        if not _is_cupys(value):
            return value
        name = re.sub(r"^cupyx?_(scipy_)?(special_)?", "", getattr(value, "__name__", ""))
        if name in _OF_CUPY_ALONE:
            return _OF_CUPY_ALONE[name]
        for module in ("numpy", "numpy.linalg", "scipy.special"):
            if hasattr(library := importlib.import_module(module), name):
                return getattr(library, name)
        return value

    def _other(self, value: Any) -> Any:
        """Wrap an object or a container if it holds CuPy's arrays, or its methods call CuPy."""
        attributes = value if isinstance(value, dict) else getattr(value, "__dict__", {})
        held = [*attributes.values(), *(value if isinstance(value, list) else ())]
        for method in vars(type(value)).values():
            if isinstance(method, FunctionType):
                held += [method.__globals__.get(name) for name in method.__code__.co_names]
        if any(is_on_gpu(item) or _is_cupys(item) for item in held):
            with contextlib.suppress(ImpureError):
                return self._read_only(value)
        return value
