"""What the solvers return."""

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from array_api_compat import array_namespace

from .._arrays import Array, choose_backend, is_lazy, to_host
from .._engine.status import MEANINGS, Status
from .columns import flat_x, names_of
from .indexing import At
from .names import Shapes, places_of
from .printing import summary_of

_NOT_ARRAYS = ("names", "compiled", "why_not_compiled")
_HIDDEN = ("_root", "_intervals", "_shapes", "_blames_jac")
_WRONG_JAC = ". The values contradict jac where it stalled: jac is wrong, or the values are noisy"


@dataclass(frozen=True, eq=False)
class History:
    """Each problem's value and largest (projected) gradient entry, (..., iterations + 1).

    Entries after a problem's last iteration are NaN.

    >>> import xpoptim as xo
    >>> xo.minimize(lambda x: (x[0] - 1) ** 4, [3.0], history=True, maxiter=2).history.fun.shape
    (3,)
    """

    fun: Array
    gnorm: Array


class _Fields:
    """Access by key, as SciPy's results allow."""

    def keys(self) -> list[str]:
        names = dict.fromkeys([field.name for field in fields(self)]) | vars(self)  # type: ignore[arg-type]
        return [name for name in names if getattr(self, name) is not None and name not in _HIDDEN]

    def __setitem__(self, name: str, value: Any) -> None:
        setattr(self, name, value)

    def __contains__(self, name: str) -> bool:
        return name in self.keys()

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise KeyError(name)
        return getattr(self, name)

    def get(self, name: str, default: Any = None) -> Any:
        return getattr(self, name) if name in self else default

    def values(self) -> list[Any]:
        return [getattr(self, name) for name in self.keys()]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.keys())

    def items(self) -> list[tuple[str, Any]]:
        return [(name, getattr(self, name)) for name in self.keys()]


@dataclass(kw_only=True, eq=False)
class Iterate(_Fields):
    """What a callback is given: the problems that have just taken a step.

    >>> import xpoptim as xo
    >>> def show(intermediate_result):
    ...     print(intermediate_result.nit)
    >>> _ = xo.minimize(lambda x: (x[0] - 1) ** 4, [3.0], callback=show, maxiter=1)
    1
    """

    x: Array
    fun: Array
    nit: Array
    index: Array
    jac: Array = None
    cost: Array = None
    grad: Array = None


@dataclass(eq=False, repr=False)  # Dask rebuilds it from its fields in order
class Result(_Fields):
    """The outcome of a solve. Arrays are led by the batch's axes, and stay on its device.

    A field that does not apply is `None`.

    Attributes
    ----------
    x, fun, jac
        The point, (..., n), with its value, (...), and its gradient, (..., n). For a fit, `fun`
        is the residuals, (..., points), and `jac` their Jacobian, if those are kept.
    success, status
        Whether each problem was solved, and its `Status`, (...).
    nit, nfev
        The steps taken, and the points evaluated, finite differences included, (...).
    hess_inv, hess_inv_logdet
        A dense method's inverse Hessian, (..., n, n), and the logarithm of its determinant.
        It is the method's rough estimate, and no source of errors.
    multipliers, violation
        The Lagrange multipliers, (..., constraints), and the largest violation, (...).
    states, costates
        Of a control problem, (..., N + 1, r).
    cost, grad, cov, stderr
        Of a fit: half the sum of squares, its gradient, the parameters' covariance, (..., n, n),
        and their standard errors, (..., n). `minimize` has the last two with `covariance=True`.
    dof, reduced_chi2, r_squared
        Of a fit: points less free parameters; 2 `cost` / `dof`; and from `curve_fit`, the share
        of the weighted variance, or of the deviance, that the model explains.
    t_fitted
        Of a fit with `sigma_t`: where along the curve each point is nearest to it.
    aic, bic
        Of a fit: Akaike's and the Bayesian information criterion; the lower, the better the model.
    names, params, errors, intervals
        A name for each entry of `x`, and dicts by parameter: of views into `x` and `stderr`, and
        of the ends of any intervals, (..., 2). A parameter that is an array has its own axes there.
    njev, optimality, active_mask
        As in SciPy: the derivatives taken; the largest projected gradient entry; and -1 or 1 for
        a variable on its lower or upper bound.
    at
        `result.at[index]` is the result of some of the problems.
    history
        With `history=True`: `history.fun` and `history.gnorm`, (..., iterations + 1).
    compiled, why_not_compiled
        Whether your function ran as machine code, and if not, the reason; see `jit` in
        `CommonOptions`.

    Examples
    --------
    >>> import numpy as np, xpoptim as xo
    >>> centres = np.array([[1.0], [np.nan], [3.0]])
    >>> result = xo.minimize(lambda x, c: (x - c) ** 2, [0.0], batch_args=(centres,), gtol=1e-6)
    >>> result.success
    array([ True, False,  True])
    >>> result.message
    '3 problems: 2 CONVERGED, 1 NONFINITE'
    """

    x: Array
    fun: Array = None
    jac: Array = None
    success: Array = None
    status: Array = None
    nit: Array = None
    nfev: Array = None
    hess_inv: Array = None
    hess_inv_logdet: Array = None
    multipliers: Array = None
    violation: Array = None
    states: Array = None
    costates: Array = None
    cost: Array = None
    grad: Array = None
    cov: Array = None
    stderr: Array = None
    history: History | None = None
    njev: Array = None
    optimality: Array = None
    active_mask: Array = None
    dof: Array = None
    reduced_chi2: Array = None
    r_squared: Array = None
    names: tuple[str, ...] | None = None
    compiled: bool = False
    why_not_compiled: str | None = None
    _root: Array = None  # of `cov`, but for a factor: the rows of an upper triangle, end to end
    aic: Array = None
    bic: Array = None
    _intervals: Array = None  # (..., n, 2)
    _shapes: Shapes | None = None  # if some parameters are arrays
    _blames_jac: bool = False  # for a stall
    t_fitted: Array = None

    @property
    def params(self) -> dict[str, Array]:
        """The parameters by name, as views into `x`."""
        return self._by_name(flat_x(self))

    @property
    def errors(self) -> dict[str, Array]:
        """Their standard errors by name, as views into `stderr`."""
        if self.stderr is None:
            raise AttributeError("only the result of a fit, or of covariance=True, has errors")
        return self._by_name(self.stderr)

    @property
    def intervals(self) -> dict[str, Array] | None:
        """With the option `intervals`: the low and high end for each parameter, (..., 2)."""
        if self._intervals is None:
            return None
        return self._by_name(self._intervals, 2)

    def _by_name(self, array: Array, *last: int) -> dict[str, Array]:
        """Split the axis of the variables, which is followed by axes of these `last` sizes."""
        shapes, parts = self._shapes or tuple((name, ()) for name in names_of(self)), {}
        lead, ends = array.shape[: array.ndim - 1 - len(last)], (slice(None),) * len(last)
        for name, (place, shape) in places_of(shapes).items():
            if shape:
                part = array[(..., place, *ends)]
                parts[name] = array_namespace(part).reshape(part, (*lead, *shape, *last))
            else:
                parts[name] = (
                    array[(..., place.start, *ends)] if array.ndim > 1 else array[place.start]
                )
        return parts

    @property
    def constr_violation(self) -> Array:
        """SciPy's name for `violation`, which is zero without constraints."""
        return 0.0 * self.status if self.violation is None else self.violation

    @property
    def message(self) -> str:
        """A summary by status. Reading it copies the statuses to the host."""
        if is_lazy(self.status):
            return f"{self.status.size:,} problems, not yet computed"
        codes = to_host(self.status)
        cause = _WRONG_JAC if self._blames_jac else self._flatness(codes)
        if codes.ndim == 0:
            return f"{Status(int(codes)).name}: {MEANINGS[Status(int(codes))]}{cause}"
        counts = np.bincount(codes.ravel(), minlength=len(Status))
        parts = [f"{counts[status]:,} {status.name}" for status in Status if counts[status]]
        count = "1 problem" if codes.size == 1 else f"{codes.size:,} problems"
        return count + (": " if parts else "") + ", ".join(parts) + cause

    def _flatness(self, codes: Any) -> str:
        """Say why fits have failed, if that is for want of any slope, or at an edge."""
        is_likelihood = self.cost is not None and self.reduced_chi2 is None
        failed = codes == (Status.UNBOUNDED if is_likelihood else Status.STALLED)
        if self.stderr is None or self.cost is None or not failed.any():
            return ""
        flat = np.isinf(to_host(self.stderr))[failed].any(axis=0)
        names = ", ".join(
            name for name, is_flat in zip(names_of(self), flat, strict=True) if is_flat
        )
        if is_likelihood:
            return names and f". The likelihood is greatest at the edge of the range of {names}"
        return names and f". The model is flat in {names} where it stalled; start nearer the data"

    def keys(self) -> list[str]:
        # Programs take every key but "message" and "history" for an array.
        return [*(name for name in _Fields.keys(self) if name not in _NOT_ARRAYS), "message"]

    @property
    def at(self) -> At[Self]:
        """`result.at[index]` is the result of those problems, for any NumPy index of the batch."""
        return At(self)

    def __repr__(self) -> str:
        return summary_of(self).as_text()

    def _repr_html_(self) -> str:
        return summary_of(self).as_html()


class FitResult(Result):
    """A `Result` that also unpacks as `popt, pcov`, with NaN for a fit that failed.

    >>> import xpoptim as xo
    >>> popt, pcov = xo.curve_fit(lambda t, slope: slope * t, [1, 2, 3], [2, 4, 6])
    >>> popt.round(6)
    array([2.])
    """

    def __iter__(self) -> Iterator[Array]:
        if self.success is np.True_:
            return iter((self.x.copy(), self.cov.copy()))
        if self.status.ndim == 0 and not is_lazy(self.status) and not bool(self.success):
            warnings.warn(
                f"the fit failed, so it unpacks as NaN. {self.message}",
                RuntimeWarning,
                stacklevel=2,
            )
        with (
            contextlib.nullcontext()
            if is_lazy(self.x)
            else choose_backend({"x": self.x}).on_device()
        ):
            where = array_namespace(self.x).where
            popt = where(self.success[..., None], self.x, np.nan)
            return iter((popt, where(self.success[..., None, None], self.cov, np.nan)))

    def __getitem__(self, name: str | int | slice) -> Any:
        return super().__getitem__(name) if isinstance(name, str) else tuple(self)[name]
