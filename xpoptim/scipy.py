"""xpoptim's methods inside `scipy.optimize`."""

from collections.abc import Callable
from typing import Any

from ._doors.minimize import minimize as _minimize
from ._problem.methods import resolve_method as _resolve_method
from ._problem.options import CommonOptions as _CommonOptions
from .methods import Method

__all__ = ["method"]


def method(name_or_object: str | Method | None = None) -> Callable[..., Any]:
    """A callable to pass as `method=` to `scipy.optimize.minimize`, and so to `basinhopping`.

    It solves one problem, with x of shape (n,), and returns SciPy's `OptimizeResult`, whose
    `status` is 0 for any success, and else a `Status` code. SciPy's `options` may also hold the
    `CommonOptions`, `ctol` and `constraint_method`.

    >>> import scipy.optimize, xpoptim as xo
    >>> ours = xo.scipy.method("vsqn")
    >>> scipy.optimize.minimize(scipy.optimize.rosen, [-1.2, 1.0], method=ours).x.round(4)
    array([1., 1.])
    """
    _resolve_method(name_or_object, 1)  # so that a wrong name is reported here
    return _ScipyMethod(name_or_object)


class _ScipyMethod:
    """A class rather than a closure, so that SciPy can send it to other processes."""

    def __init__(self, chosen: str | Method | None) -> None:
        self._chosen = chosen

    def __call__(self, fun: Any, x0: Any, args: Any = (), **options: Any) -> Any:
        from scipy.optimize import OptimizeResult

        names = [
            "jac",
            "hess",
            "hessp",
            "bounds",
            "constraints",
            "constraint_method",
            "ctol",
            "tol",
        ]
        names += [name for name in _CommonOptions.__annotations__ if name != "gtol"]  # SciPy's too
        keywords = {name: options.pop(name) for name in names if name in options}
        result = _minimize(fun, x0, args, method=self._chosen, options=options, **keywords)
        fields = dict(result.items())
        fields |= {
            name: fields[name].item()
            for name in ("fun", "success", "status", "nit", "nfev", "njev")
        }
        return OptimizeResult(fields | ({"status": 0} if fields["success"] else {}))
