"""The Nyström sketch of a positive semidefinite matrix X: its product with a fixed random matrix Ω.

This follows Appendix B of Yurtsever, Tropp, Fercoq, Udell and Cevher, "Scalable semidefinite programming".
Ω is not stored. It is made again from a key, by integer arithmetic, so it is the same on every device.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import factorisations, random
from jaxsdp.linalg.arrays import divide, inner, matmul, pytree

# An eigenvalue below this many eps times the largest is treated as rounding error.
_EIGENVALUE_ROUNDINGS = 8


@pytree
class Sketch:
    image: Array  # X Ω, shape (n, rank)
    trace: Array  # tr X
    key: Array

    @classmethod
    def of_zero(cls, n: int, rank: int, dtype: jnp.dtype, key: Array) -> Self:
        image = jnp.zeros((n, min(rank, n)), dtype)
        return cls(image=image, trace=jnp.zeros((), jnp.finfo(dtype).dtype), key=key)

    def test_column(self, index: Array) -> Array:
        """One column of Ω. At full rank Ω is the identity, so that the sketch is X itself."""
        n, rank = self.image.shape
        if rank == n:
            return (jnp.arange(n) == index).astype(self.image.dtype)
        return random.approximate_normal(random.fold_in(self.key, index), (n,), self.image.dtype)

    def tested(self, block: Array) -> Array:
        """Ω* B for a block (n, k), with only one column of Ω in memory at a time."""
        return lax.map(
            lambda index: matmul(self.test_column(index).conj(), block), jnp.arange(self.image.shape[1])
        )

    def updated(self, keep: Array | float, weight: Array | float, block: Array) -> "Sketch":
        """The sketch of keep · X + weight · B B*, for a block B of shape (n, k)."""
        row = weight * self.tested(block).conj().T
        added = block * row if block.shape[1] == 1 else matmul(block, row)  # the first form fuses
        return Sketch(
            image=keep * self.image + added,
            trace=keep * self.trace + weight * inner(block, block),
            key=self.key,
        )

    def reconstruct(self, correct_trace: bool = False) -> tuple[Array, Array]:
        """A factor U (n, rank) with orthogonal columns, longest first, and the errors (rank,).

        U U* is (XΩ)(Ω* X Ω)⁺(XΩ)*, which never exceeds X. So the nuclear norm of what the first r columns
        leave out is a difference of traces, and `errors[r - 1]` is exact. The trace correction then
        shares the last error equally among the columns.
        """
        image = self.image * divide(1, self.trace)  # so that no square overflows
        core = self.tested(image)
        values, vectors = factorisations.eigh(core / 2 + core.conj().T / 2)
        # The core is Hermitian but for rounding, which shows how small an eigenvalue can be trusted. The
        # paper shifts X by a multiple of √n · eps instead, which in float32 swamps a large X.
        eps = jnp.finfo(values.dtype).eps
        rounding = jnp.linalg.norm(core - core.conj().T) + _EIGENVALUE_ROUNDINGS * eps * values[-1]
        inverse_roots = divide(1, jnp.sqrt(jnp.maximum(values, rounding)))
        factor = matmul(image, vectors * inverse_roots)

        # Rotate the factor to orthogonal columns. Their squared lengths are fractions of the trace.
        fractions, rotation = factorisations.eigh(matmul(factor.conj().T, factor))
        fractions = jnp.maximum(fractions[::-1], 0)
        rotation = rotation[:, ::-1]
        errors = jnp.maximum(1 - jnp.cumsum(fractions), 0)
        correction = jnp.ones_like(fractions)
        if correct_trace:
            # A column at the level of rounding has no meaningful direction, so it is not lengthened.
            significant = fractions > _EIGENVALUE_ROUNDINGS * eps * fractions[0]
            count = jnp.sum(significant, dtype=fractions.dtype)
            correction = 1 + jnp.where(significant, divide(errors[-1], fractions * count), 0)
        return matmul(factor, rotation * jnp.sqrt(correction * self.trace)), errors * self.trace
