"""The operators of a projected problem: another operator on a subspace, and one with slack variables."""

from dataclasses import field
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import STATIC, inner, pytree, row_inner, scale_rows
from jaxsdp.model.operators.base import LiftedOperator, Operator
from jaxsdp.model.subspace import Basis


@pytree
class Restricted(LiftedOperator):
    """Y -> A(Q Y Qᵀ)."""

    operator: Operator
    basis: Basis  # Q: (n, k), real
    norms: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape[0], self.basis.rank

    @property
    def is_complex(self) -> bool:
        return self.operator.is_complex

    @property
    def has_function(self) -> bool:
        return self.operator.has_function

    def lift(self, factor: Array) -> Any:
        return self.operator.lift(self.basis.times(factor))

    def measure_pair(self, first: Any, second: Any) -> Array:
        return self.operator.measure_pair(first, second)

    def adjoint_of_lifted(self, y: Array, lifted: Any) -> Array:
        return self.basis.transpose_times(self.operator.adjoint_of_lifted(y, lifted))

    def frobenius_norms(self) -> Array:
        return self.norms


@pytree
class Slackened(LiftedOperator):
    """A(Y) + s − t, for m scalars s and then m scalars t after the block Y. The trace of Y may follow."""

    operator: Operator
    with_trace: bool = field(metadata=STATIC)

    @property
    def shape(self) -> tuple[int, int]:
        m, k = self.operator.shape
        return m + self.with_trace, k + 2 * m

    @property
    def is_complex(self) -> bool:
        return self.operator.is_complex

    @property
    def has_function(self) -> bool:
        return self.operator.has_function

    def lift(self, factor: Array) -> Any:
        return self.operator.lift(factor[: self.operator.shape[1]]), factor

    def measure_pair(self, first: Any, second: Any) -> Array:
        m, k = self.operator.shape
        first_lift, first_factor = first
        second_lift, second_factor = second
        slacks = row_inner(first_factor[k:], second_factor[k:])
        z = self.operator.measure_pair(first_lift, second_lift) + slacks[:m] - slacks[m:]
        if self.with_trace:
            return jnp.append(z, inner(first_factor[:k], second_factor[:k]))
        return z

    def adjoint_of_lifted(self, y: Array, lifted: Any) -> Array:
        m, k = self.operator.shape
        block_lift, factor = lifted
        trace_term = y[m] * factor[:k] if self.with_trace else 0
        block = self.operator.adjoint_of_lifted(y[:m], block_lift) + trace_term
        slacks = scale_rows(jnp.append(y[:m], -y[:m]), factor[k:])
        return jnp.vstack([block, slacks])

    def frobenius_norms(self) -> Array:
        norms = jnp.hypot(self.operator.frobenius_norms(), 2**0.5)
        return jnp.append(norms, self.operator.shape[1] ** 0.5) if self.with_trace else norms
