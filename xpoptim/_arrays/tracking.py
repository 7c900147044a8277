"""The caller's own automatic differentiation, in PyTorch or JAX: leaving its graph, and joining it.

Within a solve, `convert` detaches PyTorch's tensors and lets JAX's tracers through, so that these
end in an error. `converting` overrides both.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any

import array_api_compat as compat

Array = Any
Function = Callable[[Array], Array]

# Whether `convert` keeps an array in the caller's graph, if that is not left to the library.
KEEPS_GRAPH: ContextVar[bool | None] = ContextVar("keeps_graph", default=None)


@contextlib.contextmanager
def converting(*, keeps_graph: bool) -> Iterator[None]:
    """Return a context in which converted arrays stay in the caller's graph, or leave it."""
    token = KEEPS_GRAPH.set(keeps_graph)
    try:
        yield
    finally:
        KEEPS_GRAPH.reset(token)


class Tracker:
    """One library's derivatives. Functions map (k, n) to (k,) or (k, m), each row by itself."""

    def is_tracked(self, array: Array) -> bool:
        raise NotImplementedError

    def detached(self, array: Array) -> Array:
        """Return the array's value as a constant. Anything but an array is returned as it is."""
        raise NotImplementedError

    def gradient(self, function: Function, x: Array) -> Array:
        """Return the gradient, which can be differentiated again by whatever it depends on."""
        raise NotImplementedError

    def jacobian(self, function: Function, x: Array) -> Array:
        """Return the Jacobian, (k, m, n), as a constant."""
        raise NotImplementedError


class TorchTracker(Tracker):
    def is_tracked(self, array: Array) -> bool:
        return bool(array.requires_grad)

    def detached(self, array: Array) -> Array:
        return array.detach() if compat.is_torch_array(array) else array

    def gradient(self, function: Function, x: Array) -> Array:
        x = x if x.requires_grad else x.clone().requires_grad_()
        return _pulled(function(x).sum(), x, create_graph=True)

    def jacobian(self, function: Function, x: Array) -> Array:
        import torch

        x = x.detach().clone().requires_grad_()
        outputs = function(x).unbind(-1)
        return torch.stack([_pulled(output.sum(), x, retain_graph=True) for output in outputs], 1)


def _pulled(total: Array, x: Array, **how: bool) -> Array:
    import torch

    if not total.requires_grad:
        return torch.zeros_like(x)
    (gradient,) = torch.autograd.grad(total, x, allow_unused=True, **how)
    return torch.zeros_like(x) if gradient is None else gradient


class JaxTracker(Tracker):
    def is_tracked(self, array: Array) -> bool:
        import jax

        return isinstance(array, jax.core.Tracer)

    def detached(self, array: Array) -> Array:
        import jax

        if not self.is_tracked(array):
            return array
        if self.is_tracked(value := jax.lax.stop_gradient(array)):
            raise TypeError(
                "a solve branches on its values, so it cannot run under jax.jit or jax.vmap; use "
                "jax.grad and its kin outside those, and give the problems as one batch"
            )
        return value

    def gradient(self, function: Function, x: Array) -> Array:
        import jax

        return jax.grad(lambda x: function(x).sum())(x)

    def jacobian(self, function: Function, x: Array) -> Array:
        import jax

        xp, (_, push) = jax.numpy, jax.linearize(function, x)
        axes = xp.eye(x.shape[-1], dtype=x.dtype)
        return self.detached(xp.stack([push(xp.broadcast_to(a, x.shape)) for a in axes], axis=-1))


def tracker_of(value: Any) -> Tracker | None:
    """Return the tracker of an array's library, if that has one."""
    if compat.is_torch_array(value):
        return TorchTracker()
    return JaxTracker() if compat.is_jax_array(value) else None


def tracked_kinds(args: Any) -> dict[str, Array]:
    """Return by name the first array in `args` of a library that has a tracker, if there is one."""
    arrays = [a for a in (args if isinstance(args, tuple) else (args,)) if tracker_of(a)]
    return {"args": arrays[0]} if arrays else {}


def refuse_tracers(arrays: Iterable[Any]) -> None:
    """Raise if any of these is a tracer of JAX's, which a solve would carry through its steps."""
    if any(compat.is_jax_array(array) and JaxTracker().is_tracked(array) for array in arrays):
        raise TypeError(
            "JAX cannot differentiate through a solve: it would get the derivative of the "
            "iterations, and not of the answer. Pass differentiable=True for that."
        )


def constant(value: Any) -> Any:
    """Return a value apart from any graph that tracks it."""
    return tracker.detached(value) if (tracker := tracker_of(value)) else value
