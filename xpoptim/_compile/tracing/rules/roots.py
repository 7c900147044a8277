"""SciPy's searches for a root, inside a traced function."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...arrays import roots
from ...arrays.graph import Body
from ...arrays.matrices import MOST_WRITTEN_OUT
from ...arrays.roots import Equation, Hybrid, Stop
from ..recording import Recording
from ..registry import CALLING, RULES, implements
from ..symbol import Symbol, Unavailable, dtype_of, is_symbolic, lift
from .higher_order import called
from .numpy_shapes import as_symbol
from .objects import StandIn

_of_scipy = partial(implements, library="scipy.optimize.")
_XTOL, _RTOL = 2e-12, 4 * float(np.finfo(float).eps)  # SciPy's defaults for a bracket
_LARGEST_SYSTEM = 64  # unknowns, beyond which a kernel's loop carries its vectors slowly; empirical
# A lower limit on the steps, where reaching it is no error, asks for something other than a root.
_LEAST_STEPS = 20


class _Report(StandIn):
    """What a search returns beside its root, of which a trace has only some fields."""

    def __init__(self, recording: Recording, name: str, **fields: Any) -> None:
        super().__init__(recording, f"the result of scipy.optimize.{name}")
        vars(self).update(fields)

    def __getitem__(self, key: str) -> Any:
        return getattr(self, key)


def _check(recording: Recording, name: str, *tolerances: Any, steps: float = math.inf) -> None:
    """Refuse settings with which SciPy's answer need not be the root."""
    if is_symbolic(tolerances) or max(tolerances) > roots.LOOSEST:
        raise recording.refuse(f"scipy.optimize.{name} with a tolerance above {roots.LOOSEST:g}")
    if steps < _LEAST_STEPS:
        raise recording.refuse(f"scipy.optimize.{name} with fewer than {_LEAST_STEPS} steps")
    recording.needs_double = recording.has_python_floats = True
    recording.searches += 1


def _real(recording: Recording, name: str, value: Any) -> Any:
    if dtype_of(value).kind == "c":
        raise recording.refuse(f"scipy.optimize.{name} of complex numbers")
    return lift(recording, value, "f")


def _equation(
    recording: Recording, name: str, function: Callable[[Any], Any], like: Any, *shapes: Any
) -> Equation:
    """Trace a function of an unknown. It gives the residual, and derivatives of those shapes."""

    def on_node(unknown: Any) -> list[Any]:
        def call() -> list[Any]:
            parts = function(Symbol(recording, unknown, float))
            return [1.0 * as_symbol(recording, part) for part in parts]

        parts = [_real(recording, name, part) for part in called(recording, call)]
        return [
            part.reshape(shape) if part.size == math.prod(shape) else part.broadcast_to(shape)
            for part, shape in zip(parts, (like.shape, *shapes), strict=True)
        ]

    return roots.equation_of(on_node, like)


def _packed(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


def _scalar_report(recording: Recording, name: str, root: Any) -> _Report:
    return _Report(recording, name, root=root, converged=root == root)


def _in_bracket(
    name: str,
    recording: Recording,
    f: Any,
    a: Any,
    b: Any,
    args: Any = (),
    xtol: Any = _XTOL,
    rtol: Any = _RTOL,
    maxiter: int = 100,
    full_output: bool = False,
    disp: bool = True,
) -> Any:
    _check(recording, name, xtol, rtol, steps=math.inf if disp else maxiter)
    low, high = (_real(recording, name, end).reshape(()) for end in (a, b))
    equation = _equation(recording, name, lambda x: [f(x, *_packed(args))], low)
    stop = Stop(float(xtol), float(rtol), int(maxiter))
    root = Symbol(recording, roots.bracketed(name, stop, equation, low, high), float)
    return (root, _scalar_report(recording, name, root)) if full_output else root


_BRACKETING = "brentq", "brenth", "bisect"
for _name in _BRACKETING:
    _of_scipy(_name)(partial(_in_bracket, _name))


@_of_scipy("newton")
def _newton(
    recording: Recording,
    func: Any,
    x0: Any,
    fprime: Any = None,
    args: Any = (),
    tol: Any = 1.48e-8,
    maxiter: int = 50,
    fprime2: Any = None,
    x1: Any = None,
    rtol: Any = 0.0,
    full_output: bool = False,
    disp: bool = True,
) -> Any:
    """Find a root from a start; or from an array of starts, the root of each entry."""
    start = _real(recording, "newton", x0)
    in_array = start.size > 1
    _check(recording, "newton", tol, rtol, steps=math.inf if disp and not in_array else maxiter)
    functions = [func] + [g for g in (fprime, fprime2) if g is not None and fprime is not None]
    # A step within the rounding of a large root does not move it, and so ends SciPy's search too.
    stop = Stop(float(tol), max(0.0 if in_array else float(rtol), _RTOL), int(maxiter))

    def outputs(x: Any) -> list[Any]:
        return [function(x, *args) for function in functions]

    if not in_array:
        second = None if x1 is None else _real(recording, "newton", x1).reshape(())
        shape, start = start.shape, start.reshape(())
        equation = _equation(
            recording,
            "newton",
            lambda x: outputs(x.reshape(shape)),
            start,
            *[()] * len(functions[1:]),
        )
        root = Symbol(recording, roots.from_start(stop, False, equation, start, second), float)
        root = root.reshape(shape) if shape else root
        return (root, _scalar_report(recording, "newton", root)) if full_output else root
    equation = _equation(recording, "newton", outputs, start, *[start.shape] * len(functions[1:]))
    if full_output or not equation.body.is_elementwise:
        raise recording.refuse(
            "scipy.optimize.newton on entries that interact, or with its report,"
        )
    return Symbol(recording, equation.for_each(partial(roots.from_start, stop, True), start), float)


@_of_scipy("root_scalar")
def _root_scalar(
    recording: Recording,
    f: Any,
    args: Any = (),
    method: Any = None,
    bracket: Any = None,
    fprime: Any = None,
    fprime2: Any = None,
    x0: Any = None,
    x1: Any = None,
    xtol: Any = None,
    rtol: Any = None,
    maxiter: Any = None,
) -> Any:
    """Choose a search as SciPy does. Its Newton's method with no `fprime` takes differences."""
    args, function = _packed(args), f
    if fprime is True or fprime2 is True:
        f, fprime, second = (partial(_part, function, i) for i in range(3))
        fprime2 = second if fprime2 is True else None
    from_start = ("halley" if fprime2 else "newton") if fprime or x1 is None else "secant"
    method = (method or (from_start if bracket is None else "brentq")).lower()
    given = {"xtol" if method in _BRACKETING else "tol": xtol, "rtol": rtol, "maxiter": maxiter}
    options = {key: value for key, value in given.items() if value is not None} | {"disp": False}
    if method in _BRACKETING:
        root = _in_bracket(method, recording, f, bracket[0], bracket[1], args, **options)
    elif method == "secant":
        root = _newton(recording, f, x0, None, args, x1=x1, **options)
    elif method in ("newton", "halley"):
        options["fprime2"] = fprime2 if method == "halley" else None
        root = _newton(recording, f, x0, fprime or partial(_difference, f), args, **options)
    else:
        raise recording.refuse(f"scipy.optimize.root_scalar with method={method!r}")
    return _scalar_report(recording, "root_scalar", root)


def _part(function: Any, i: int, *args: Any) -> Any:
    return function(*args)[i]


def _difference(f: Any, x: Any, *args: Any) -> Any:
    step = math.sqrt(np.finfo(float).eps) * np.where(x < 0, np.minimum(x, -1.0), np.maximum(x, 1.0))
    return (f(x + step, *args) - f(x, *args)) / step


def _system(
    name: str,
    recording: Recording,
    func: Any,
    x0: Any,
    args: Any = (),
    fprime: Any = None,
    *,
    col_deriv: Any = 0,
    xtol: Any = 1.49012e-8,
    maxfev: int = 0,
    epsfcn: Any = None,
    factor: Any = 100,
) -> tuple[Any, Any]:
    """Return a system's root, and its residuals there. Many unrelated entries are solved apart."""
    start = _real(recording, name, x0).reshape(-1)
    n, args = start.size, _packed(args)
    _check(recording, name, xtol, steps=maxfev / (n + 1) if maxfev else math.inf)

    def outputs(x: Any) -> list[Any]:
        value = as_symbol(recording, func(x, *args))
        if value.size != n:
            raise TypeError(f"{name} got {value.size} equations for {n} unknowns")
        if fprime is None:
            return [value]
        jacobian = as_symbol(recording, fprime(x, *args))
        return [value, jacobian.T if col_deriv else jacobian]

    equation = _equation(recording, name, outputs, start, *[(n, n)] * (fprime is not None))
    most = int(maxfev) or (100 if fprime else 200) * (n + 1)
    solve = partial(roots.of_system, Hybrid(float(xtol), float(factor), float(epsfcn or 0), most))
    alone = equation._replace(body=Body(equation.body.parameters, equation.body.outputs[:1]))
    if n > MOST_WRITTEN_OUT and alone.body.is_elementwise:
        root = alone.for_each(lambda entry, first: solve(entry, first[None])[0], start)
    elif n <= _LARGEST_SYSTEM:
        root = solve(equation, start)
    else:
        raise recording.refuse(f"scipy.optimize.{name} in more than {_LARGEST_SYSTEM} unknowns")
    return Symbol(recording, root, float), Symbol(recording, equation(root), float)


@_of_scipy("fsolve")
def _fsolve(
    recording: Recording,
    func: Any,
    x0: Any,
    args: Any = (),
    fprime: Any = None,
    full_output: Any = 0,
    col_deriv: Any = 0,
    xtol: Any = 1.49012e-8,
    maxfev: int = 0,
    *,
    epsfcn: Any = None,
    factor: Any = 100,
) -> Any:
    options = {"xtol": xtol, "maxfev": maxfev, "epsfcn": epsfcn, "factor": factor}
    root, value = _system(
        "fsolve", recording, func, x0, args, fprime, col_deriv=col_deriv, **options
    )
    if not full_output:
        return root
    message = Unavailable(recording, "the message of scipy.optimize.fsolve")
    status = np.where(np.all(root == root), 1, 5)[()]
    return root, _Report(recording, "fsolve", fvec=value), status, message


@_of_scipy("root")
def _root(
    recording: Recording,
    fun: Any,
    x0: Any,
    args: Any = (),
    method: str = "hybr",
    jac: Any = None,
    tol: Any = None,
    *,
    options: Any = None,
) -> Any:
    options = ({} if tol is None else {"xtol": tol}) | dict(options or {})
    if method.lower() != "hybr" or options.keys() - {
        "col_deriv",
        "xtol",
        "maxfev",
        "eps",
        "factor",
    }:
        raise recording.refuse(
            "scipy.optimize.root with another method than hybr, or these options,"
        )
    if jac and not callable(jac):
        fun, jac = partial(_part, fun, 0), partial(_part, fun, 1)
    options["epsfcn"] = options.pop("eps", None)
    root, value = _system("root", recording, fun, x0, args, jac or None, **options)
    return _Report(recording, "root", x=root, fun=value, success=np.all(root == root))


CALLING.update(name for name in RULES if name.startswith("scipy.optimize."))
