"""What a traced function gets in place of `numpy`, `math`, `scipy.special` and the builtins.

NumPy's protocols miss `math.sqrt(p)`, `float(p)` and `np.array([p, q])`, and these catch them. They
are also the list of what a pure function may use: anything that is not here has no stand-in.
"""

import builtins
import functools
import itertools
import math
import operator
import re
import sys
from collections.abc import Callable
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from ..functions import FUNCTIONS
from .reasons import ImpureError, described
from .recording import Recording
from .registry import REPLACED, RULES, full_name
from .rules import numpy_shapes, objects, python, ufuncs
from .symbol import (
    apply_function,
    apply_ufunc,
    is_symbolic,
    unwrapped,
    wrapped,
)

_LIBRARIES = {"numpy", "scipy", "math", "cmath", "array_api_compat", "cupy", "cupyx"}
_MODULES = {"math", "cmath", "numpy", "numpy.linalg", "numpy.fft", "numpy.lib.scimath"}
_MODULES |= {"array_api_compat", "array_api_compat.numpy", "array_api_compat.cupy"}
# CuPy's functions stand for NumPy's and SciPy's of the same names.
_MODULES |= {"cupy", "cupy.linalg", "cupyx", "cupyx.scipy", "cupyx.scipy.special"}
_MODULES |= {"functools", "itertools", "operator"}
# Of those three, by their ids, the functions that only pass on or combine what they are given.
_STANDARD = {id(functools.reduce), id(partial)}
_STANDARD |= {id(value) for name, value in vars(itertools).items() if name[0] != "_"}
_STANDARD |= {
    id(getattr(operator, name))
    for name in """add sub mul truediv floordiv mod pow matmul neg pos abs lt le gt ge eq ne and_
    or_ xor invert getitem itemgetter""".split()  # noqa: SIM905
}
# Pure, but with no symbolic form: they serve for values that do not depend on the parameters.
_PURE = set(
    """zeros ones empty eye identity arange logspace geomspace meshgrid indices diag tri tril triu
    vander argmax argmin argsort sort unique searchsorted digitize median percentile ptp nanmax
    nanmin nanmean nanmedian cumprod gradient nonzero flatnonzero count_nonzero allclose
    array_equal average pad insert isin imag iscomplexobj isrealobj finfo iinfo issubdtype isdtype
    broadcast_shapes inv pinv solve det cholesky fft ifft rfft irfft fftfreq rfftfreq
    factorial comb binom fsum fftshift next_fast_len leggauss hanning hamming ndindex
    tril_indices triu_indices diag_indices ix_ unravel_index ravel_multi_index""".split()  # noqa: SIM905
)
_BUILTINS = """abs all any bool dict divmod enumerate filter frozenset int iter len list
map next pow reversed round set slice str sum tuple zip callable Ellipsis
Exception ValueError TypeError RuntimeError AssertionError NotImplementedError""".split()  # noqa: SIM905


def is_known(module: str) -> bool:
    """Return whether a module has a stand-in, which judges each of its attributes."""
    return module in _MODULES or f"{module}.".startswith(("scipy.", "numpy.polynomial."))


def _bare(value: Any) -> Any:
    """Return the ufunc in one of the wrappers that `SCIPY_ARRAY_API=1` puts in `scipy.special`."""
    if isinstance(value, FunctionType) and value.__module__ == "scipy.special":
        is_scipys = getattr(sys.modules["scipy.special"], value.__name__, None) is value
        if is_scipys and isinstance(ufunc := getattr(value, "__wrapped__", None), np.ufunc):
            return ufunc
    return value


def is_listed(value: Any) -> bool:
    """Return whether a value is one of the libraries' own functions, and pure."""
    if not (callable(value) and is_library(value)) or isinstance(value, MethodType):
        return False
    name = getattr(value, "__name__", "")
    if getattr(math, name, None) is value or _bare(value) is not value:
        return True
    if id(value) in _STANDARD or full_name(value) in REPLACED:
        return True
    return (name in _PURE or full_name(value) in RULES) and "random" not in _owner(value)


class _Callable:
    """A function or a type of NumPy's, which sees symbols wherever they are in its arguments."""

    def __init__(self, recording: Recording, real: Any) -> None:
        self._recording, self.stands_for = recording, real
        self._is_dtype = real in (float, complex) or (
            isinstance(real, type) and issubclass(real, np.generic)
        )
        if self._is_dtype:
            self.dtype = np.dtype(real)  # which lets NumPy take this for a dtype

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Call the rule for the function, or convert to the type."""
        recording, real = self._recording, self.stands_for
        if isinstance(real, np.ufunc):
            if len(args) > real.nin or "out" in kwargs:
                kwargs["out"] = args[real.nin :] or (kwargs["out"],)
            return apply_ufunc(recording, real, "__call__", args[: real.nin], kwargs)
        if not self._is_dtype:
            return apply_function(recording, real, args, kwargs)
        if not is_symbolic(args):
            return wrapped(recording, real(*unwrapped(args)))
        recording.has_python_floats |= real is float
        if real is complex and len(args) == 2:
            return args[0] + 1j * args[1]
        if real in (float, complex) and args[0].ndim:
            raise TypeError("only 0-dimensional arrays can be converted to Python scalars")
        return numpy_shapes.astype(recording, args[0], real)

    def __getattr__(self, name: str) -> Any:
        """Return a method of the class or of the ufunc."""
        if (
            isinstance(method := getattr(self.stands_for, name, None), MethodType)
            and name[0] != "_"
        ):
            return method  # of a class, such as `BSpline.basis_element`
        if name not in ("reduce", "outer", "accumulate", "at") or not isinstance(
            self.stands_for, np.ufunc
        ):
            raise AttributeError(name)
        return lambda *args, **options: apply_ufunc(
            self._recording, self.stands_for, name, args, options
        )

    def __eq__(self, other: Any) -> bool:
        return bool(self.stands_for == unwrapped(other))

    def __or__(self, other: Any) -> Any:
        return self.stands_for | unwrapped(other)

    def __ror__(self, other: Any) -> Any:
        return unwrapped(other) | self.stands_for

    def __hash__(self) -> int:
        return hash(self.stands_for)


class Module:
    """A module's attributes, each through `convert`."""

    def __init__(self, real: ModuleType, convert: Callable[[Any], Any]) -> None:
        self._real, self._convert = real, convert
        self.__name__ = real.__name__

    def __getattr__(self, name: str) -> Any:
        real = np if self._real.__name__.startswith("array_api_compat.") else self._real
        return self._convert(getattr(real, name))


def numpy_for(recording: Recording) -> Module:
    def convert(value: Any) -> Any:
        return (
            Module(value, convert)
            if isinstance(value, ModuleType)
            else library(recording, value, False)
        )

    return Module(np, convert)


def _owner(value: Any) -> str:
    return str(getattr(value, "__module__", None) or type(value).__module__)


def is_library(value: Any) -> bool:
    """Return whether a value belongs to a library that has stand-ins."""
    is_owned = _owner(value).partition(".")[0] in _LIBRARIES
    return is_owned or isinstance(value, np.ufunc) or id(value) in _STANDARD


def library(recording: Recording, value: Any, strict: bool) -> Any:
    """Return the stand-in for one of those libraries' objects. Unless `strict`, others pass."""
    name, value = getattr(value, "__name__", ""), _bare(value)
    if (owner := _owner(value)).startswith("cupy"):
        name = re.sub(r"^cupyx?_(scipy_)?(special_)?", "", name)
        twin = getattr(np.linalg if "linalg" in owner else np, name, getattr(np, name, None))
        if twin is None and name in FUNCTIONS:
            return partial(ufuncs.apply_elementwise, recording, ufuncs.named(name))
        value = value if twin is None or "random" in owner else twin
    if id(value) in _STANDARD:
        return value
    if full_name(value) in REPLACED:
        return REPLACED[full_name(value)](recording, value)
    if value is np.errstate:
        return partial(_errstate, recording)
    if name in ("array_namespace", "get_array_module"):
        return lambda *arrays, **options: numpy_for(recording)
    if getattr(math, name, None) is value:
        return partial(python.apply_math, recording, value)
    if owner == "cmath":
        return partial(python.apply_cmath, recording, value)
    if isinstance(value, type) and issubclass(value, np.generic | np.ndarray | np.dtype):
        return (
            _Callable(recording, value)
            if value in (np.float32, np.float64, np.complex128)
            else value
        )
    if isinstance(value, np.ufunc):  # but one from `frompyfunc` runs any Python code
        special = sys.modules.get("scipy.special")
        pure = getattr(np, name, None) is value or _bare(getattr(special, name, None)) is value
    else:
        pure = is_listed(value)
    if pure:
        is_plain = isinstance(value, type) and full_name(value) not in RULES
        return partial(_unwrapping, value) if is_plain else _Callable(recording, value)
    if name == "device" and value.__module__.startswith("array_api_compat"):
        return lambda array: "cpu"
    if strict:
        raise ImpureError(described(value))
    if owner.startswith("scipy.sparse") and isinstance(value, FunctionType):  # needs real matrices
        return partial(objects.by_library, recording, f"the function {full_name(value)}", value)
    return value


def _unwrapping(real: Any, *args: Any) -> Any:
    return real(*unwrapped(args))


def _errstate(recording: Recording, **settings: Any) -> Any:
    if set(settings.values()) - {"ignore", "warn"}:
        raise recording.refuse("an np.errstate that acts on errors")
    return np.errstate(all="ignore")


def builtins_for(recording: Recording) -> dict[str, Any]:
    """Return the builtins that a pure function may use, with stand-ins where symbols need them."""
    return {name: getattr(builtins, name) for name in _BUILTINS} | {
        "max": partial(python.extreme, recording, max),
        "min": partial(python.extreme, recording, min),
        "sorted": partial(python.in_order, recording),
        "float": _Callable(recording, float),
        "complex": _Callable(recording, complex),
        "range": partial(python.range_of, recording),
        "isinstance": python.is_instance,
        "hasattr": python.has_attribute,
        "type": partial(python.type_of, recording),
    }
