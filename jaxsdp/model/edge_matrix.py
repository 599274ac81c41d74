"""A real symmetric matrix as a list of entries. Only their number sets its shapes, so they may be traced."""

import dataclasses
from dataclasses import field
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxsdp.linalg import random, sparse
from jaxsdp.linalg.arrays import pytree, scale_rows
from jaxsdp.linalg.sparse import add_at, take
from jaxsdp.model.matrices import Matrix


class _Colouring(NamedTuple):
    colours: Array  # from 1; 0 for a row that has none yet
    is_free: Array  # which rows may still get the current colour
    current: Array


@pytree
class EdgeMatrix(Matrix):
    """`values` lists each edge in both directions. Repeated ones add up, and zeros are padding."""

    rows: Array
    columns: Array
    longest: Array  # the most entries in a row
    colours: Array | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, xp: ModuleType, heads: Any, tails: Any, values: Any, diagonal: Any) -> Self:
        """From NumPy's arrays, which compiles nothing, or from JAX's."""
        n = len(diagonal)
        rows, columns = xp.append(heads, tails), xp.append(tails, heads)
        values = xp.tile(values, 2)

        def by_row(terms: Any) -> Any:
            return np.bincount(rows, terms, n) if xp is np else add_at(n, rows, terms)

        sizes, own = (abs(each) if xp is np else lax.stop_gradient(abs(each)) for each in (values, diagonal))
        unit = xp.max(sizes, initial=xp.finfo(sizes.dtype).tiny)
        return cls(
            values=values,
            diagonal=diagonal,
            row_sums=by_row(sizes) + own,
            field_sizes=unit * xp.sqrt(by_row((sizes / unit) ** 2)),
            rows=rows.astype(np.uint32),
            columns=columns.astype(np.uint32),
            longest=xp.max(by_row(xp.sign(sizes))),
        )

    @property
    def chain(self) -> Array:
        return self.longest

    def off_diagonal_product(self, block: Array) -> Array:
        return add_at(self.n, self.rows, scale_rows(self.values, take(block, self.columns)))

    def for_sweeps(self) -> Self:
        """Each colour is a maximal independent set, found by Luby's rounds."""
        priority = random.scramble(jnp.arange(self.n, dtype=jnp.uint32)) // 2 + 1
        ranks = jnp.argsort(priority).astype(jnp.uint32) + 1

        def of_neighbours(numbers: Array) -> Array:
            seen = jnp.where(self.values != 0, take(numbers, self.columns), 0)
            return jnp.zeros_like(numbers).at[self.rows].max(seen)

        def next_round(last: _Colouring) -> _Colouring:
            bids = jnp.where(last.is_free, ranks, 0)
            wins = bids > of_neighbours(bids)
            colours = jnp.where(wins, last.current, last.colours)
            is_free = last.is_free & ~wins & (of_neighbours(wins.astype(jnp.uint32)) == 0)
            is_full = ~is_free.any()
            return _Colouring(colours, jnp.where(is_full, colours == 0, is_free), last.current + is_full)

        first = _Colouring(jnp.zeros(self.n, jnp.int32), jnp.ones(self.n, bool), jnp.int32(1))
        last = lax.while_loop(lambda state: state.is_free.any(), next_round, first)
        return dataclasses.replace(self, colours=last.colours)

    def sweep(self, block: Array, update: sparse.Update) -> Array:
        """One whole product for each colour."""
        colours = self.colours
        assert colours is not None
        rows = jnp.arange(self.n, dtype=jnp.uint32)

        def update_colour(colour: Array, block: Array) -> Array:
            new = update(rows, block, self.off_diagonal_product(block))
            return jnp.where((colours == colour + 1)[:, None], new, block)

        return lax.fori_loop(jnp.int32(0), colours.max(), update_colour, block)

    def _spread_rows(self, per_row: Array) -> Array:
        return take(per_row, self.rows)

    def host_off_diagonal(self) -> scipy.sparse.csr_array:
        values, rows, columns = map(np.asarray, (self.values, self.rows, self.columns))
        return scipy.sparse.csr_array((values, (rows, columns)), (self.n, self.n))
