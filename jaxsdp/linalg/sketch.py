"""The Nyström sketch of a positive semidefinite matrix X: its product with a fixed random matrix Ω.

This follows Appendix B of Yurtsever, Tropp, Fercoq, Udell and Cevher, "Scalable semidefinite programming".
Ω is not stored. It is made again from a key, by integer arithmetic, so it is the same on every device.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import factorisations, random
from jaxsdp.linalg.arrays import divide, inner, matmul, pytree


@pytree
class Sketch:
    image: Array  # X Ω, shape (n, rank)
    trace: Array  # tr X
    key: Array

    @classmethod
    def of_zero(cls, n: int, rank: int, dtype: jnp.dtype, key: Array) -> Self:
        return cls(jnp.zeros((n, min(rank, n)), dtype), jnp.zeros((), jnp.finfo(dtype).dtype), key)

    def test_column(self, index: Array) -> Array:
        """One column of Ω. A sketch as large as X may as well be X."""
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
        return Sketch(keep * self.image + added, keep * self.trace + weight * inner(block, block), self.key)

    def reconstruct(self, correct_trace: bool = False) -> tuple[Array, Array]:
        """A factor U (n, rank) with orthogonal columns, longest first, and the errors (rank,).

        U U* is (XΩ)(Ω* X Ω)⁺(XΩ)*, which never exceeds X. So the nuclear norm of what the first r columns
        leave out is a difference of traces, and `errors[r - 1]` is exact. The trace correction then
        shares the last error equally among the columns.
        """
        image = self.image * divide(1, self.trace)  # so that no square overflows
        core = self.tested(image)
        values, axes = factorisations.eigh(core / 2 + core.conj().T / 2)
        # The core is Hermitian but for rounding, which shows how small an eigenvalue can be trusted. The
        # paper shifts X by a multiple of √n · eps instead, which in float32 swamps a large X.
        rounding = jnp.linalg.norm(core - core.conj().T) + 8 * jnp.finfo(values.dtype).eps * values[-1]
        root = matmul(image, axes * divide(1, jnp.sqrt(jnp.maximum(values, rounding))))

        shares, axes = factorisations.eigh(matmul(root.conj().T, root))
        shares, axes = jnp.maximum(shares[::-1], 0), axes[:, ::-1]
        errors = jnp.maximum(1 - jnp.cumsum(shares), 0)
        stretch = jnp.ones_like(shares)
        if correct_trace:
            # A column that is only rounding has no direction to lengthen.
            present = shares > 8 * jnp.finfo(shares.dtype).eps * shares[0]
            stretch = 1 + jnp.where(
                present, divide(errors[-1], shares * jnp.sum(present, dtype=shares.dtype)), 0
            )
        return matmul(root, axes * jnp.sqrt(stretch * self.trace)), errors * self.trace
