"""Robust losses, as SciPy defines them: the cost is sum(rho(z)) f_scale^2 / 2, z = (r / f_scale)^2.

Each returns rho, rho', and rho' + 2 z rho'', which is the curvature along a residual.
"""

from collections.abc import Callable

from ..._arrays import Array, Backend

Loss = Callable[[Backend, Array], tuple[Array, Array, Array]]


def _soft_l1(xp: Backend, z: Array) -> tuple[Array, Array, Array]:
    root = xp.sqrt(1 + z)
    return 2 * z / (1 + root), 1 / root, 1 / (root * (1 + z))


def _huber(xp: Backend, z: Array) -> tuple[Array, Array, Array]:
    root = xp.sqrt(xp.maximum(z, 1.0))
    return xp.where(z <= 1, z, 2 * root - 1), 1 / root, xp.real_numbers(z <= 1)


def _cauchy(xp: Backend, z: Array) -> tuple[Array, Array, Array]:
    slope = 1 / (1 + z)
    return xp.log1p(z), slope, (1 - z) * slope * slope


LOSSES: dict[str, Loss | None] = {
    "linear": None,
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": _cauchy,
}
