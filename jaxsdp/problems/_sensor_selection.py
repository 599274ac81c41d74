"""Sensor selection (D-optimal design), as in section 5.2 of Shinde, Narayanan and Saunderson."""

from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import STATIC, check_count, matmul, pytree, row_inner
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import inputs
from jaxsdp.model.domains.oracle import OracleDomain
from jaxsdp.model.losses import Loss
from jaxsdp.model.problem import Problem
from jaxsdp.problems._columns import Columns, as_columns
from jaxsdp.problems._oracle import over

# The sensors span the space if the least eigenvalue of their normalised information matrix exceeds this many
# rounding errors for each dimension.
_SPAN_ROUNDINGS = 16


@pytree
class _Subsets(OracleDomain):
    """0 ≤ x ≤ 1 with Σ x = k, measured as Σ xᵢ aᵢ aᵢᵀ. An extreme point is k indices."""

    columns: Columns
    k: int = field(metadata=STATIC)

    @property
    def n(self) -> int:
        return self.columns.count

    def extreme(self, gradient: Array) -> Array:
        weights = gradient.reshape(self.columns.length, -1)
        _, indices = self.columns.best(lambda batch: -row_inner(matmul(batch, weights), batch), self.k)
        return jnp.sort(indices)

    def measure(self, point: Array) -> Array:
        chosen = self.columns.at(point)
        return matmul(chosen.T, chosen).ravel()

    def draw(self, key: Array) -> Array:
        # A window at a random place holds each sensor with probability k / n.
        first = (random.unit_uniform(key, (1,)) * self.n).astype(jnp.uint32)
        window = (first + jnp.arange(self.k, dtype=jnp.uint32)) % self.n
        return jnp.sort(window).astype(jnp.int32)


@standard_promotion()
def sensor_selection(sensors: Any, k: int, *, n: int | None = None, params: Any = None) -> Problem:
    """Joshi and Boyd's relaxation of choosing k sensors: maximise log det Σ xᵢ aᵢ aᵢᵀ, 0 ≤ x ≤ 1, Σ x = k.

    Each of `FrankWolfe`'s samples is k indices, and holds sensor i with probability xᵢ. No choice of k
    sensors has a larger log determinant than `solution.bound`.

    Args:
        sensors: a matrix (n, d) whose rows are the aᵢ, or a JAX function that returns aᵢ, called as
            `sensors(i, params)`, or without `params` as `sensors(i)`.
        k: how many to choose.
        n: the number of sensors, with a function.
        params: a pytree for the arrays that the function needs.

    Example:
        >>> import numpy as np
        >>> from jaxsdp.problems import sensor_selection
        >>> sensors = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
        >>> sensor_selection(sensors, 2).n
        3
    """
    columns = as_columns("sensors", sensors, n, params, None, axis=0)
    check_count("k", k, 1)
    if k > columns.count:
        raise ValueError(f"k is {k}, but there are only {columns.count} sensors")
    # The first iterate gives every sensor the weight k / n. Its log determinant must be finite.
    information = _information(columns) * (k / columns.count)
    scales = jnp.sqrt(jnp.diagonal(information))
    least = jnp.linalg.eigvalsh(information / scales / scales[:, None])[0]
    spans = least > _SPAN_ROUNDINGS * columns.length * jnp.finfo(information.dtype).eps
    message = f"sensors must be finite and span all {columns.length} dimensions"
    information = inputs.refuse_unless(spans, message, information)
    domain = _Subsets(first=information.ravel(), columns=columns, k=int(k))
    return over(domain, Loss(_negative_log_det), maximize=True)


@jax.jit
def _information(columns: Columns) -> Array:
    """The information matrix Σ aᵢ aᵢᵀ of all the sensors."""
    start = jnp.zeros((columns.length,) * 2, columns.real)
    return columns.fold(lambda total, _, batch, new: total + matmul(batch.T * new, batch), start)


def _negative_log_det(z: Array) -> Array:
    order = round(z.size**0.5)
    cholesky = jnp.linalg.cholesky(z.reshape(order, order))
    return -2 * jnp.sum(jnp.log(jnp.diagonal(cholesky)))
