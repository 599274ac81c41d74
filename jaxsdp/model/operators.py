"""The linear map A from Hermitian matrices to real measurements, used only through thin blocks."""

import abc

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import pytree, row_inner, scale_rows


class Operator(abc.ABC):
    """A map from matrices of order n to vectors of length m. Subclasses are pytrees."""

    @abc.abstractmethod
    def measure(self, factor: Array) -> Array:
        """A(U U*): (n, r) -> (m,)."""

    @abc.abstractmethod
    def adjoint_product(self, y: Array, block: Array) -> Array:
        """A*(y) U, for y (m,) and a block of shape (n,) or (n, r)."""

    @abc.abstractmethod
    def adjoint_sizes(self, y: Array) -> Array:
        """Numbers s, one or n of them, with −Diag(s) ⪯ A*(y) ⪯ Diag(s). They scale the rounding allowance."""

    def diagonal_preimage(self, weights: Array) -> tuple[Array, Array] | None:
        """Positive d and multipliers w with A*(w) = Diag(d), or None if none are known.

        Such a pair turns the constraints into a trace bound. `weights` (n,) is the d that the caller
        would like, and is zero only on rows where the cost is; an operator with less freedom returns ones.
        """
        return None


@pytree
class Diagonal(Operator):
    """X -> diag(X)."""

    def measure(self, factor: Array) -> Array:
        return row_inner(factor, factor)

    def adjoint_product(self, y: Array, block: Array) -> Array:
        return scale_rows(y, block)

    def adjoint_sizes(self, y: Array) -> Array:
        return jnp.abs(y)

    def diagonal_preimage(self, weights: Array) -> tuple[Array, Array]:
        return weights, weights
