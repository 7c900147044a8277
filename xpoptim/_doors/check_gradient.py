"""`check_gradient`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array, choose_backend
from .._batch.budget import Budget
from .._batch.rows import Rows
from .._calls.derivatives import differentiable
from .._certify.differencing import GradientDifferencing, Refined
from .._objectives.scalar import ScalarObjective
from .._problem.options import Options
from .._problem.setup import make_batch


def check_gradient(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any,
    batch_args: Sequence[Any] = (),
) -> Array:
    """Return the relative error of a gradient, against central differences.

    The arguments are those of `minimize`. The result has a row for each problem and an entry for
    each variable, (..., n). An entry is `|given - differenced|` over the larger of the two; it is
    zero where they agree as well as differences can tell, and NaN where either is not finite.

    >>> import numpy as np, xpoptim as xo
    >>> wrong = lambda x: np.array([2 * x[0], x[1]])
    >>> xo.check_gradient(lambda x: x @ x, [1.0, 2.0], jac=wrong).round(3)
    array([0. , 0.5])
    """
    options = Options.of("check_gradient", {"batch_args": batch_args})
    xp = choose_backend({"x0": x0} | options.named_batch_args)
    with xp.on_device():
        batch = make_batch(xp, x0, args, options)
        given = differentiable("fun", fun, jac, batch)
        if given.differenced:
            raise ValueError(f"jac must be True or a function to be checked, but got {jac!r}")
        plain = (lambda *arguments: fun(*arguments)[0]) if jac is True else fun
        reference = ScalarObjective(differentiable("fun", plain, "3-point", batch))
        batch = replace(batch, call_rows=xp.plan(1, *[64 * batch.n * xp.itemsize] * 2)[1])
        errors = [xp.zeros((0, batch.n))]
        with np.errstate(all="ignore"):
            if batch.size:
                parts = Rows(batch, xp.arange(0, batch.size)).pieces
                errors = [_errors(ScalarObjective(given), reference, p) for _, p in parts]
        return xp.reshape(xp.concat(errors, axis=0), (*batch.shape, batch.n))


def _errors(given: ScalarObjective, reference: ScalarObjective, rows: Rows) -> Array:
    """Compare the given gradient with central differences whose steps are fitted."""
    xp, x = rows.xp, rows.scales.start
    everyone = xp.flags(rows.k, True)
    point = given.evaluate(rows, x, None, everyone)[0]
    steps = reference.first_context(rows, x)
    coarse = reference.evaluate(rows, x, steps, everyone)[0]
    at = Refined(
        point=coarse, context=steps, noise=xp.zeros((rows.k,)), budget=Budget.of(xp, rows.k, None)
    )
    fine, steps, noise, *_ = GradientDifferencing().refine(reference, rows, at, everyone)
    # Halving the step shows the truncation error.
    step = reference.difference_steps(rows, x, steps)
    halved = reference.evaluate(rows, x, steps._replace(fitted=step / 2), everyone)[0]
    doubt = xp.abs(fine.gradient - halved.gradient) + noise[:, None] / step
    error = xp.abs(point.gradient - fine.gradient)
    size = xp.maximum(xp.abs(point.gradient), xp.abs(fine.gradient))
    return xp.where(error <= 4 * doubt, 0.0, error / size)
