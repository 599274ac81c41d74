"""Factors U whose rows fall into small blocks, each with orthogonal rows of given lengths; or are free.

That is a product of spheres for a fixed diagonal, and of Stiefel manifolds for identity blocks. Under a
trace, the other rows share one more sphere. A symmetric block diagonal matrix Λ is held as (n, d): row i's
entries in the columns of its block.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg.arrays import divide, inner, pytree, row_inner, scale_rows
from jaxsdp.linalg.sparse import take

# Each multiplies a small singular value by 1.5.
_POLAR_STEPS = 16


class Trace(NamedTuple):
    """The sum of Xᵢᵢ over some rows is given. The vectors (n,) hold ones and zeros."""

    summed: Array  # those rows
    shared: Array  # those of them that have no length of their own
    total: Array  # what is left for these
    # The constraint's index, and its Aᵢ's entry on those rows. Both are empty for the domain's own trace.
    constraint: Array
    coefficient: Array


@pytree
class Manifold:
    partners: Array  # (n, d): the rows of each row's block, in order; then the row itself
    is_tied: Array  # (n, d): false for that padding, and for a free row
    squares: Array  # (n,): the squared length of each row, or zero if it is free
    # Each constraint that is kept reads one entry of X.
    constraints: Array  # its index
    places: Array  # the entry's place in the ravel of (n, d)
    coefficients: Array  # the entry of Aᵢ there
    trace: Trace | None = None

    @property
    def block_size(self) -> int:
        return self.partners.shape[1]

    @property
    def identity(self) -> Array:
        """On the rows that have a length of their own, as a Λ."""
        rows = jnp.arange(len(self.partners), dtype=self.partners.dtype)
        return (self.is_tied & (self.partners == rows[:, None])).astype(self.squares.dtype)

    @property
    def mean_squares(self) -> Array:
        """`squares`, with an even share of the trace for each row on its sphere."""
        if self.trace is None:
            return self.squares
        return self.squares + self.trace.shared * (self.trace.total / self.trace.shared.sum())

    def multipliers(self, factor: Array, direction: Array) -> Array:
        """The Λ for which direction − Λ U is tangent at U."""
        pairs = zip(self._of_partners(factor), self._of_partners(direction), strict=True)
        sums = [row_inner(factor, theirs) + row_inner(direction, rows) for rows, theirs in pairs]
        lengths = self.squares[:, None] + take(self.squares, self.partners)
        multipliers = jnp.where(self.is_tied, divide(jnp.stack(sums, axis=1), lengths), 0)
        if self.trace is None:
            return multipliers
        along = inner(self.trace.shared, row_inner(factor, direction)) / self.trace.total
        return multipliers.at[:, 0].add(along * self.trace.shared)

    def times(self, multipliers: Array, block: Array) -> Array:
        """Λ times a block (n, r)."""
        terms = [scale_rows(multipliers[:, k], rows) for k, rows in enumerate(self._of_partners(block))]
        return sum(terms[1:], terms[0])

    def tangent(self, factor: Array, direction: Array) -> Array:
        return direction - self.times(self.multipliers(factor, direction), factor)

    def retracted(self, factor: Array) -> Array:
        """A point nearby, by Gram and Schmidt's process in each block."""
        rows = jnp.arange(len(factor), dtype=self.partners.dtype)
        for k in range(self.block_size):
            is_pivot = self.is_tied[:, k] & (self.partners[:, k] == rows)
            stretch = jnp.sqrt(divide(self.squares, row_inner(factor, factor)))
            factor = scale_rows(jnp.where(is_pivot, stretch, 1), factor)
            if k + 1 < self.block_size:
                pivots = take(factor, self.partners[:, k])
                overlaps = divide(row_inner(factor, pivots), take(self.squares, self.partners[:, k]))
                is_later = self.is_tied[:, k] & (self.partners[:, k] < rows)
                factor -= scale_rows(jnp.where(is_later, overlaps, 0), pivots)
        if self.trace is None:
            return factor
        stretch = jnp.sqrt(divide(self.trace.total, inner(self.trace.shared, row_inner(factor, factor))))
        return scale_rows(jnp.where(self.trace.shared > 0, stretch, 1), factor)

    def nearest(self, factor: Array) -> Array:
        """The polar factor of each block, by Newton and Schulz's iteration. Free rows become zero."""
        lengths = divide(row_inner(factor, factor), self.squares)
        traces = jnp.sum(jnp.where(self.is_tied, take(lengths, self.partners), 0), axis=1)

        def iterate(_: Array, factor: Array) -> Array:
            return 1.5 * factor - 0.5 * self.times(self.multipliers(factor, factor), factor)

        return lax.fori_loop(0, _POLAR_STEPS, iterate, scale_rows(divide(1, jnp.sqrt(traces)), factor))

    def as_adjoint(self, multipliers: Array, m: int) -> Array:
        """The w (m,) with A*(w) = Λ, but for a multiple of I under the domain's own trace."""
        w = jnp.zeros(m, multipliers.dtype)
        if self.trace is not None:
            level = multipliers[jnp.argmax(self.trace.shared), 0]
            multipliers -= level * self.trace.summed[:, None] * self.identity
            w = w.at[self.trace.constraint].set(level / self.trace.coefficient)
        values = take(multipliers.ravel(), self.places) / self.coefficients
        return w.at[self.constraints].set(values, unique_indices=True)

    def _of_partners(self, block: Array) -> list[Array]:
        if self.block_size == 1:
            return [block]
        return [take(block, self.partners[:, k]) for k in range(self.block_size)]
