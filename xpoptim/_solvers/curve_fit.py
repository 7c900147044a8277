"""`curve_fit`."""

import inspect
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np

from .._arrays import Array, Backend, is_array, linalg, to_backend
from .._batch.batch import Batch
from .._batch.bounds import bound_sides, like_variables
from .._batch.rows import Rows
from .._calls.derivatives import Differentiable
from .._calls.function import Length
from .._execute.result import FitResult
from .._execute.solve import solve
from .._objectives.fitting.residuals import ResidualObjective
from ..methods._base import check_choice
from ..methods._levenberg import LevenbergMarquardt
from .least_squares import LossName, checked_loss
from .options import CommonOptions, check_names, make_execution, make_run, own_derivative
from .setup import backend_for, make_batch, named_batch_args


def curve_fit(
    model: Callable[..., Any],
    t: Any,
    y: Any,
    p0: Any = None,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    nan_policy: Literal["propagate", "omit", "raise"] = "propagate",
    batch_t: bool = False,
    jac: Any = None,
    bounds: Any = None,
    loss: LossName = "linear",
    f_scale: float = 1.0,
    keep_jac: bool = False,
    **common: Unpack[CommonOptions],
) -> FitResult:
    """Fit a model to one curve, or to every curve of an array.

    Parameters
    ----------
    model
        `model(t, *parameters, *batch_args)`. In a batch each parameter is a (k, 1) column, so a
        model written for SciPy broadcasts unchanged, to (k, points).
    t
        The independent variable, in any form. All problems share it, unless `batch_t`, when it
        is an array led by the batch's axes.
    y
        The data, (..., points).
    p0
        The start, (n,) or (..., n). By default ones, with n from the model's signature.
    sigma
        The data's standard deviations, which broadcast to `y`. For one problem, it may also be
        their covariance, (points, points).
    absolute_sigma
        Take `sigma` as it is, rather than scaling it to the scatter of the residuals.
    nan_policy
        For NaN in the data: "propagate" gives that problem the status NONFINITE; "omit" drops
        the point from that problem and its degrees of freedom; "raise" raises.
    jac
        As for `minimize`; a function takes the model's arguments and returns (points, n), or
        (k, points, n).
    bounds, loss, f_scale, keep_jac
        As for `least_squares`.
    **common
        See `CommonOptions`.

    Returns
    -------
    Result
        As for `least_squares`, with `fun` = (model - y) / sigma. It also unpacks as
        `popt, pcov`, with NaN for a fit that failed.

    Examples
    --------
    >>> import numpy as np, xpoptim as xo
    >>> t = np.linspace(0, 2, 9)
    >>> decay = lambda t, height, rate: height * np.exp(-rate * t)
    >>> popt, pcov = xo.curve_fit(decay, t, [decay(t, 2, 0.5), decay(t, 3, 1.5)])
    >>> popt.round(6)
    array([[2. , 0.5],
           [3. , 1.5]])
    """
    check_names("curve_fit", common)
    check_choice("nan_policy", nan_policy, ("propagate", "omit", "raise", None))
    robust = checked_loss(loss, f_scale)
    if not callable(model):
        raise TypeError(f"model must be callable, but got {model!r:.60}")
    xp = backend_for(common, p0=p0, y=y)
    jac = own_derivative(xp, jac, common)
    with xp.on_device(), np.errstate(all="ignore"):
        y = to_backend(xp, "y", y)
        if y.ndim == 0 or y.shape[-1] == 0:
            raise ValueError(f"y has shape {tuple(y.shape)}, but expected (..., points)")
        if p0 is None:
            p0 = _default_start(xp, count_parameters(model, common), bounds)
    with xp.on_device():
        leading = {"y": tuple(y.shape[:-1])}
        batch = make_batch(xp, p0, (), common, name="p0", bounds=bounds, leading=leading)
        with np.errstate(all="ignore"):
            data = _Data(batch, _abscissae(xp, t, batch_t), y, sigma, nan_policy, batch_t)
        function = Differentiable(
            "model",
            data.wrap(model, "both" if jac is True else "values"),
            data.wrap(jac, "jacobian") if callable(jac) else jac,
            batch,
            Length("points", y.shape[-1]),
            data=[*data.per_problem.values(), *batch.data],
            may_be_for_one=True,
            fresh_output=jac is not True and not callable(jac),
        )
        objective = ResidualObjective(
            function,
            *robust,
            keep_jac=keep_jac,
            absolute_sigma=absolute_sigma,
            count_points=data.count_points if "missing" in data.per_problem else None,
        )
        return solve(
            make_run(objective, LevenbergMarquardt(), common), make_execution(common), FitResult
        )


def count_parameters(model: Callable[..., Any], common: CommonOptions) -> int:
    try:
        parameters = list(inspect.signature(model).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    count = sum(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters)
    count -= 1 + len(named_batch_args(common))
    if count < 1:
        raise ValueError("p0 is needed, because the model's signature does not show its parameters")
    return count


def _default_start(xp: Backend, n: int, bounds: Any) -> Array:
    """SciPy's choice: ones, or a point well inside the bounds."""
    if bounds is None:
        return xp.full((n,), 1.0)
    sides = bound_sides(bounds, n, as_pairs=False)
    lower, upper = (like_variables(xp, "bounds", side, (n,)) for side in sides)
    one_sided = xp.where(lower > -math.inf, lower + 1, xp.where(upper < math.inf, upper - 1, 1.0))
    return xp.where(xp.isfinite(upper - lower), (lower + upper) / 2, one_sided)


def _abscissae(xp: Backend, t: Any, batch_t: bool) -> Any:
    """As an array of floats on the solve's device, if it can be one; otherwise as it came."""
    if is_array(t) and not isinstance(t, np.ma.MaskedArray) and xp.is_float_array(t):
        return t
    try:
        return to_backend(xp, "t", t)
    except (TypeError, ValueError, RuntimeError):
        if batch_t or isinstance(t, np.ma.MaskedArray):
            raise
        return t


class _Data:
    """The data of a fit, and the residuals that a model leaves."""

    def __init__(
        self, batch: Batch, t: Any, y: Array, sigma: Any, nan_policy: str | None, batch_t: bool
    ) -> None:
        xp, points = batch.xp, y.shape[-1]
        self._xp, self._t, self._points, self._whitening = xp, t, points, None
        arrays = {"y": y}
        missing = None
        covariance = None
        if sigma is not None:
            sigma = to_backend(xp, "sigma", sigma)
            if not batch.shape and tuple(sigma.shape) == (points, points):
                covariance = sigma
            elif tuple(sigma.shape[-1:]) not in ((), (1,), (points,)):
                raise ValueError(
                    f"sigma has shape {tuple(sigma.shape)}, but must broadcast to y, "
                    f"{tuple(y.shape)}"
                )
            else:
                arrays["sigma"] = sigma[None] if sigma.ndim == 0 else sigma
        if nan_policy in ("omit", "raise"):
            missing = self._missing(batch, arrays, batch_t)
            if nan_policy == "omit":
                arrays["missing"] = missing
            elif bool(xp.any(missing)):
                raise ValueError("t, y or sigma holds NaN, and nan_policy is 'raise'")
        if covariance is not None:
            self._whitening = _whitening(xp, covariance, missing)
        self.per_problem = {name: batch.per_problem(name, a, 1) for name, a in arrays.items()}
        if batch_t:
            self.per_problem["t"] = batch.per_problem("t", t, max(t.ndim - len(batch.shape), 1))

    def _missing(self, batch: Batch, arrays: dict[str, Array], batch_t: bool) -> Array:
        xp, t = self._xp, self._t
        missing = xp.isnan(arrays["y"])
        if "sigma" in arrays:
            batch.per_problem("sigma", arrays["sigma"], 1)  # for its check of the shape
            missing = missing | xp.isnan(arrays["sigma"])
        if is_array(t) and tuple(t.shape[-1:]) == (self._points,):
            axes = tuple(range(len(batch.shape) if batch_t else 0, t.ndim - 1))
            missing = missing | (xp.any(xp.isnan(t), axis=axes) if axes else xp.isnan(t))
        return missing

    def count_points(self, rows: Rows) -> Array:
        return rows.xp.sum(rows.xp.real_numbers(~rows.of(self.per_problem["missing"])), axis=-1)

    def wrap(self, function: Callable[..., Any], returns: str) -> Callable[..., Any]:
        """A function of (t, *parameters) as one of x and the data, for the weighted residuals."""

        return _Wrapped(self, function, self._t, returns)

    def _fitting(self, what: str, output: Any, shape: tuple[int, ...], like: Array) -> Array:
        """The output, if it broadcasts to `shape`."""
        if isinstance(output, list | tuple) and is_array(like):
            output = (
                like.__array_namespace__().asarray(output) if hasattr(like, "recording") else output
            )
        if not is_array(output) or isinstance(output, np.ma.MaskedArray):
            output = to_backend(self._xp, what, output, real=False)
        got = tuple(output.shape)
        if got != shape and (
            len(got) > len(shape)
            or any(a not in (1, b) for a, b in zip(got[::-1], shape[::-1], strict=False))
        ):
            raise ValueError(f"{what} has shape {got}, but expected {shape}, to match y")
        return output

    def _residuals(self, output: Any, own: dict[str, Array]) -> Array:
        output = self._fitting("the model's output", output, tuple(own["y"].shape), own["y"])
        with np.errstate(all="ignore"):
            return self._weighted(output - own["y"], own, ())

    def _jacobian(self, output: Any, own: dict[str, Array], n: int) -> Array:
        shape = (*own["y"].shape, n)
        output = self._xp.broadcast_to(
            self._fitting("the output of jac", output, shape, own["y"]), shape
        )
        with np.errstate(all="ignore"):
            return self._weighted(output, own, (None,))

    def _weighted(self, array: Array, own: dict[str, Array], axis: tuple[None, ...]) -> Array:
        if "sigma" in own:
            array = array / own["sigma"][(..., *axis)]
        if "missing" in own:
            array = self._xp.where(own["missing"][(..., *axis)], 0.0, array)
        if self._whitening is None:
            return array
        return self._xp.astype(self._whitening, array.dtype) @ array


class _Wrapped(NamedTuple):
    data: _Data
    function: Callable[..., Any]
    t: Any
    returns: str

    def __call__(self, x: Array, *arrays: Array) -> Any:
        data, n = self.data, x.shape[-1]
        own = dict(zip(data.per_problem, arrays, strict=False))
        parameters = [x[i] if x.ndim == 1 else x[:, i : i + 1] for i in range(n)]
        output = self.function(own.get("t", self.t), *parameters, *arrays[len(own) :])
        if self.returns == "values":
            return data._residuals(output, own)
        if self.returns == "jacobian":
            return data._jacobian(output, own, n)
        return data._residuals(output[0], own), data._jacobian(output[1], own, n)

    def _in_sandbox(self, convert: Callable[[Any], Any]) -> "_Wrapped":
        return self._replace(function=convert(self.function), t=convert(self.t))


def _whitening(xp: Backend, covariance: Array, missing: Array | None) -> Array:
    """L^-1, where L L' is the covariance of the points that are present."""
    identity = xp.eye(covariance.shape[0])
    if missing is not None:
        covariance = xp.where(missing[:, None] | missing[None, :], identity, covariance)
    lower, sound = linalg.cholesky(xp, covariance)
    if not bool(sound):
        raise ValueError("sigma has shape (points, points), so it must be positive definite")
    return linalg.solve(xp, lower, identity)[0]
