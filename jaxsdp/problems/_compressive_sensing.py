"""Nonnegative compressive sensing, as in section 5.2 of Shinde, Narayanan and Saunderson."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import matmul, pytree
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import inputs
from jaxsdp.model.domains.oracle import OracleDomain
from jaxsdp.model.losses import LeastSquares
from jaxsdp.model.problem import Problem
from jaxsdp.model.scales import NEGLIGIBLE
from jaxsdp.problems._columns import Columns, as_columns
from jaxsdp.problems._oracle import over


@pytree
class _Simplex(OracleDomain):
    """x ≥ 0 with Σ x ≤ total, measured as A x. An extreme point is an index, or −1 for the origin."""

    columns: Columns
    total: Array

    @property
    def n(self) -> int:
        return self.columns.count

    def extreme(self, gradient: Array) -> Array:
        scores, indices = self.columns.best(lambda batch: -matmul(batch, gradient), 1)
        return jnp.where(scores[0] <= 0, -1, indices[0])

    def measure(self, point: Array) -> Array:
        column = self.columns.at(jnp.maximum(point, 0)[None])[0]
        return jnp.where(point < 0, 0, self.total * column)

    def draw(self, key: Array) -> Array:
        return jnp.int32(-1)


@standard_promotion()
def compressive_sensing(A: Any, b: Any, max_sum: Any, *, n: int | None = None, params: Any = None) -> Problem:
    """Minimise ‖A x − b‖² over x ≥ 0 with Σ x ≤ max_sum.

    Each of `FrankWolfe`'s samples is the index i with probability xᵢ / max_sum, and otherwise −1. The
    default `atol` is 1e-3 · `tol` · ‖b‖².

    Args:
        A: a real matrix (m, n), or a JAX function that returns its column i, called as `A(i, params)`,
            or without `params` as `A(i)`.
        b: the measurements (m,).
        max_sum: the limit on Σ x.
        n: the number of columns, with a function.
        params: a pytree for the arrays that the function needs.

    Example:
        >>> import numpy as np
        >>> from jaxsdp.problems import compressive_sensing
        >>> A = np.array([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]])
        >>> compressive_sensing(A, np.array([1.0, 1.0]), max_sum=1.0).n
        3
    """
    columns = as_columns("A", A, n, params, (b, max_sum), axis=1)
    total = inputs.as_real("max_sum", max_sum, (), columns.real)
    total = inputs.refuse_unless(total > 0, "max_sum must be positive", total)
    domain = _Simplex(first=jnp.zeros(columns.length, columns.real), columns=columns, total=total)
    problem = over(domain, LeastSquares(b))
    # Frank-Wolfe's steps would never bring an exact fit down to rounding.
    return dataclasses.replace(problem, negligible=NEGLIGIBLE * problem.target.loss_at(domain.first))
