"""Cholesky's test of definiteness for a sparse matrix whose rows can be put into a narrow band.

In reverse Cuthill-McKee order, and cut into blocks as wide as its band, the matrix is block tridiagonal. Its
factor then follows block by block, from Lₖ Lₖ* = Aₖₖ − F F* with F = Aₖ,ₖ₋₁ Lₖ₋₁⁻*, and only the last block
is kept. Grids and meshes have such an order, and they are the graphs on which Lanczos is slowest.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxsdp.linalg import blocks, factorisations
from jaxsdp.linalg.arrays import matmul, pytree, unsigned
from jaxsdp.linalg.mesh import padded
from jaxsdp.linalg.sliced_ell import Tiling
from jaxsdp.linalg.sparse import take

# Narrower blocks would cost more in calls than they save in arithmetic.
_LEAST_WIDTH = 24
# A block takes this multiple of width³ operations: a product, a triangular solve and a factorisation.
_BLOCK_OPERATIONS = 2 + 1 + 1 / 3
# The test may take this many operations for each entry of the matrix, with a row counted as the last number
# of entries. A Lanczos proof takes about as long. On a graph with a narrow band, it takes the second number.
_OPERATIONS_PER_ENTRY = 3_000
_BANDED_OPERATIONS_PER_ENTRY = 40_000
_ENTRIES_PER_ROW = 4


@pytree
class Band:
    """The lower triangle of a matrix in the sliced ELLPACK layout, as the panels [Aₖ,ₖ₋₁, Aₖₖ]."""

    rows: Array  # (blocks, width), padded with the order of the matrix
    entries: Array  # (blocks, most): indices into the flattened values
    places: Array  # (blocks, most): indices into the flattened panel; padding is out of range

    @property
    def terms(self) -> int:
        """The most that any entry of the factor is summed from."""
        count, width = self.rows.shape
        return min(count, 2) * width


def lay_out(tiling: Tiling, values: np.ndarray, rounded_up: Callable[[int], int]) -> Band | None:
    """On the host; None if the test would cost too much. Sizes are `rounded_up`, to share compiled code."""
    n = tiling.n
    entries = np.flatnonzero(values)
    slab, _, lane = np.unravel_index(entries, values.shape)
    rows = np.asarray(tiling.rows)[np.asarray(tiling.slab_tile)[slab], lane]
    columns = np.asarray(tiling.columns).ravel()[entries]
    return of_entries(n, rows, columns, entries, rounded_up)


def of_entries(
    n: int, rows: np.ndarray, columns: np.ndarray, entries: np.ndarray, rounded_up: Callable[[int], int]
) -> Band | None:
    """The same from both triangles, where `entries` index the values. Those at one place add up."""
    pattern = scipy.sparse.csr_array((np.ones(entries.size, bool), (rows, columns)), (n, n))
    order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
    position = np.argsort(order)
    rows = position[rows]
    columns = position[columns]

    width = rounded_up(max(int(np.max(rows - columns, initial=0)), _LEAST_WIDTH))
    size = entries.size + _ENTRIES_PER_ROW * n
    operations = _BLOCK_OPERATIONS * n * width**2
    if operations > min(_BANDED_OPERATIONS_PER_ENTRY * size, n**3 / 3):
        if n**3 / 3 > _OPERATIONS_PER_ENTRY * size:
            return None
        width = n

    below = np.flatnonzero(rows > columns)
    below = below[np.argsort(rows[below], kind="stable")]
    block, row = np.divmod(rows[below], width)
    count = -(-n // width)
    panel_width = min(count, 2) * width
    column = columns[below] - (block + 1) * width + panel_width
    slot = np.arange(below.size) - np.searchsorted(block, block)
    shape = count, 2 ** int(slot.max(initial=0)).bit_length()
    sources = np.zeros(shape, np.uint32)
    sources[block, slot] = entries[below]
    places = np.full(shape, width * panel_width, np.uint32)
    places[block, slot] = row * panel_width + column
    ordered = padded(order, 0, count * width, constant_values=n).reshape(count, width)
    return Band(rows=unsigned(ordered), entries=unsigned(sources), places=unsigned(places))


def is_definite(band: Band, values: Array, diagonal: Array) -> Array:
    """Whether Cholesky's method succeeds on the Hermitian matrix with these entries. It stops if it fails."""
    count, width = band.rows.shape
    panel = functools.partial(_panel, band, values, diagonal)
    if count == 1:
        return has_succeeded(factorisations.cholesky(panel(0)[1]))

    def eliminate(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        index, factor = carry
        left, centre = panel(index)
        coupling = factorisations.solve_lower(factor, blocks.dagger(left))  # F*
        return index + 1, factorisations.cholesky(centre - matmul(blocks.dagger(coupling), coupling))

    first = jnp.uint32(0), jnp.eye(width, dtype=values.dtype)
    _, last = lax.while_loop(lambda carry: (carry[0] < count) & has_succeeded(carry[1]), eliminate, first)
    return has_succeeded(last)


def _panel(band: Band, values: Array, diagonal: Array, index: Array | int) -> tuple[Array, Array]:
    """Aₖ,ₖ₋₁, and the lower triangle of Aₖₖ."""
    width = band.rows.shape[1]
    flat = jnp.zeros(width * band.terms, values.dtype)
    entries = take(values.ravel(), band.entries[index])
    flat = flat.at[band.places[index]].add(entries, mode="drop", wrap_negative_indices=False)
    both = flat.reshape(width, band.terms)
    own = diagonal.at[band.rows[index]].get(mode="fill", fill_value=1)
    return both[:, :width], both[:, -width:] + blocks.from_diagonal(own)


def row_sums(band: Band, values: Array, n: int) -> Array:
    """Of the real symmetric matrix with these entries off its diagonal."""
    count, width = band.rows.shape
    row, column = jnp.divmod(band.places, jnp.uint32(band.terms))
    entries = jnp.where(row < width, take(values, band.entries), 0)
    ends = width * jnp.arange(1, count + 1, dtype=jnp.uint32)[:, None]
    places = jnp.stack([ends - width + row, ends + column - band.terms])
    rows = band.rows.ravel().at[places].get(mode="clip")
    return jnp.zeros(n, values.dtype).at[rows].add(jnp.stack([entries, entries]), mode="drop")


@pytree
class Factor:
    """A real matrix as L D Lᵀ, for a block diagonal D and a block bidiagonal L with identity blocks."""

    rows: Array  # as in `Band`
    places: Array  # (n,): the inverse
    inverses: Array  # (blocks, width, width): of D's blocks
    couplings: Array  # likewise: Lₖ,ₖ₋₁


def factorise(band: Band, values: Array, diagonal: Array) -> Factor:
    """The last inverse is NaN unless the matrix is definite."""
    count, width = band.rows.shape
    identity = jnp.eye(width, dtype=values.dtype)

    def eliminate(last: Array, index: Array) -> tuple[Array, tuple[Array, Array]]:
        left, centre = _panel(band, values, diagonal, index)
        coupling = factorisations.solve_lower(last, left.T * (count > 1))
        factor = factorisations.cholesky(centre - matmul(coupling.T, coupling))
        return factor, (factorisations.solve_lower(factor, identity), coupling)

    found: Any = lax.scan(eliminate, identity, jnp.arange(count, dtype=jnp.uint32))[1]
    roots, couplings = found
    places = jnp.argsort(band.rows.ravel())[: len(diagonal)].astype(jnp.uint32)
    return Factor(
        band.rows, places, matmul(roots.mT, roots), matmul(couplings.mT, jnp.roll(roots, 1, axis=0))
    )


def solve(factor: Factor, block: Array) -> Array:
    """The matrix's inverse times a block (n, r)."""
    parts = block.at[factor.rows].get(mode="fill", fill_value=0)

    def forward(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        coupling, part = row
        found = part - matmul(coupling, last)
        return found, found

    def backward(passed: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        coupling, part = row
        found = part - passed
        return matmul(found.T, coupling).T, found

    zeros = jnp.zeros_like(parts[0])
    parts = matmul(factor.inverses, lax.scan(forward, zeros, (factor.couplings, parts))[1])
    parts = lax.scan(backward, zeros, (factor.couplings, parts), reverse=True)[1]
    return take(parts.reshape(-1, block.shape[1]), factor.places)


def has_succeeded(factor: Array) -> Array:
    """A failure leaves NaN, and any NaN reaches the last pivot."""
    return jnp.isfinite(factor[-1, -1].real)
