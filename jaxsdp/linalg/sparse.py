"""Products and Gauss-Seidel sweeps with a matrix in the sliced ELLPACK layout, in plain JAX.

The kernel is a sum of `width` weighted gathers, written out so that XLA fuses it into one loop.
Indices are unsigned and in range, which spares every gather its wrap-around and fill tests.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import memory, mesh, platforms
from jaxsdp.linalg.arrays import matmul, scale_rows
from jaxsdp.linalg.sliced_ell import Tiling

# (rows (k,), their values (k, r), their rows of the product (k, r)) -> their new values (k, r)
Update = Callable[[Array, Array, Array], Array]

# A wide block is multiplied a few columns at a time, if its partial sums would each leave less than this many
# bytes of the memory: on a CPU, which is faster so anyway, and on an accelerator.
_CPU_BYTES_PER_SUM = 2048
_ACCELERATOR_BYTES_PER_SUM = 32
# At most this many columns are multiplied at a time then.
_MAX_COLUMN_GROUP = 8
# XLA is slow at a long gather that ends in a sum. So on a CPU, sampled entries are summed from this many
# terms at a time, which stay in the cache, but in chunks of no fewer entries than the next number.
_CACHED_TERMS = 2**15
_MIN_CHUNK = 64
# From this rank on, the terms of a sampled entry are summed by a matrix-vector product.
_MATMUL_RANK = 8


def take(array: Array, indices: Array) -> Array:
    """`array[indices]` for unsigned indices that are in range. Only padding can point into an empty array."""
    if not len(array):
        return jnp.zeros(indices.shape + array.shape[1:], array.dtype)
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def product(tiling: Tiling, values: Array, block: Array) -> Array:
    """The matrix times a block of shape (n,) or (n, r)."""
    slabs, _, lanes = tiling.columns.shape
    sums = slabs * lanes * math.prod(block.shape[1:])
    at_once = functools.partial(_whole_product, tiling, values)
    in_passes = functools.partial(_product_in_passes, tiling, values)
    if block.ndim == 1 or sums <= memory.entries(_CPU_BYTES_PER_SUM):
        return at_once(block)
    fits = sums <= memory.entries(_ACCELERATOR_BYTES_PER_SUM, memory.of_accelerator())
    return platforms.either(in_passes, at_once if fits else in_passes, block)


def _product_in_passes(tiling: Tiling, values: Array, block: Array) -> Array:
    group = math.gcd(block.shape[1], _MAX_COLUMN_GROUP)

    def multiply_group(index: Array, result: Array) -> Array:
        part = lax.dynamic_slice_in_dim(result, index * group, group, axis=1)
        part = _whole_product(tiling, values, part)
        return lax.dynamic_update_slice_in_dim(result, part, index * group, axis=1)

    result = block.astype(jnp.result_type(values, block))
    return lax.fori_loop(0, block.shape[1] // group, multiply_group, result)


def _by_lanes(tiling: Tiling, sums: Callable[..., Array], axis: int, values: Array, *rest: Array) -> Array:
    """`sums(columns, values, *rest)`, which has the lanes along `axis`. Each device does its own lanes."""
    if tiling.mesh is None:
        return sums(tiling.columns, values, *rest)

    def gathered(*parts: Array) -> Array:
        return lax.all_gather(sums(*parts), mesh.AXIS, axis=axis, tiled=True)

    specs = (mesh.split(2),) * 2 + (mesh.COPIED,) * len(rest)
    return mesh.on_each(gathered, tiling.mesh, specs, mesh.COPIED)(tiling.columns, values, *rest)


def _whole_product(tiling: Tiling, values: Array, block: Array) -> Array:
    tiles, lanes = tiling.rows.shape

    def tile_sums(columns: Array, values: Array, block: Array, slab_tile: Array) -> Array:
        if tiling.n >= memory.MANY_ROWS:
            # XLA would hoist a converted copy of the indices out of every loop of products.
            columns, block = lax.optimization_barrier((columns, block))
        sums = _slab_product(columns, values, block)
        return add_at(tiles, slab_tile, sums) if len(sums) > tiles else sums

    def row_sums(columns: Array, values: Array, leaders: Array, *rest: Array) -> Array:
        sums = tile_sums(columns, values, *rest)
        first_lanes = lanes * jnp.arange(tiles, dtype=jnp.uint32)[:, None]
        return add_at(tiles * lanes, (first_lanes + leaders).ravel(), sums.reshape(-1, *sums.shape[2:]))

    arguments: tuple[Any, ...] = tiling.columns, values, tiling.leaders, block, tiling.slab_tile
    if tiling.leaders is None:
        sums = _by_lanes(tiling, tile_sums, 1, values, block, tiling.slab_tile)
        sums = sums.reshape(tiles * lanes, *sums.shape[2:])
    elif tiling.mesh is None:
        sums = row_sums(*arguments)
    else:
        # A GPU adds up a scatter in any order. If each device repeated it, their copies would differ in the
        # last bit, and they could leave a loop on different trips. So it comes before the collective.
        specs = (mesh.split(2), mesh.split(2), mesh.split(1), mesh.COPIED, mesh.COPIED)
        summed = mesh.on_each(
            lambda *own: lax.psum(row_sums(*own), mesh.AXIS), tiling.mesh, specs, mesh.COPIED
        )
        sums = summed(*arguments)
    return take(sums, tiling.home)


def sampled(first: Array, second: Array, rows: Array, columns: Array) -> Array:
    """The entries [rows, columns] of (U V* + V U*) / 2, for blocks U and V of shape (n, r)."""
    rank = first.shape[1]
    size = max(_CACHED_TERMS // rank, _MIN_CHUNK)

    def entries(rows: Array, columns: Array) -> Array:
        terms = take(first, rows) * take(second, columns).conj()
        if first is not second:
            terms = (terms + take(second, rows) * take(first, columns).conj()) / 2
        if rank < _MATMUL_RANK:
            return terms.sum(axis=1)
        return matmul(terms, jnp.ones(rank, terms.dtype))

    def in_chunks(rows: Array, columns: Array) -> Array:
        chunks = [jnp.pad(part, (0, -part.size % size)).reshape(-1, size) for part in (rows, columns)]
        return lax.map(lambda chunk: entries(*chunk), chunks).ravel()[: rows.size]

    if rows.size <= 2 * size:
        return entries(rows, columns)
    return platforms.either(in_chunks, entries, rows, columns)


def spread_rows(tiling: Tiling, per_row: Array) -> Array:
    """One value for each row, placed so that it broadcasts against the entries: (n,) -> (slabs, 1, lanes)."""
    per_lane = take(per_row, jnp.minimum(tiling.rows, tiling.n - 1))
    return take(per_lane, tiling.slab_tile)[:, None, :]


def spread_both(tiling: Tiling, per_row: Array) -> Array:
    """At each entry, the product of the values for its row and for its column."""
    return spread_rows(tiling, per_row) * take(per_row, tiling.columns)


def sweep(tiling: Tiling, values: Array, block: Array, update: Update) -> Array:
    """Replace each row of `block` (n, r) in turn, from the product with the rows as they then stand."""
    by_tiles = functools.partial(_by_tiles, tiling, values, update)
    return platforms.either(by_tiles, functools.partial(_by_colours, tiling, values, update), block)


def _by_colours(tiling: Tiling, values: Array, update: Update, block: Array) -> Array:
    """One whole product for each colour. That is more arithmetic than by tiles, in far fewer kernels."""
    colours = take(tiling.tile_colour, tiling.home // tiling.rows.shape[1])
    rows = jnp.arange(tiling.n, dtype=jnp.uint32)

    def update_colour(block: Array, colour: Array) -> tuple[Array, None]:
        new = update(rows, block, product(tiling, values, block))
        return jnp.where((colours == colour)[:, None], new, block), None

    return lax.scan(update_colour, block, jnp.arange(tiling.colours, dtype=jnp.uint32))[0]


def _by_tiles(tiling: Tiling, values: Array, update: Update, block: Array) -> Array:
    slabs = tiling.columns.shape[0]
    tiles, lanes = tiling.rows.shape

    def tile_sums(columns: Array, values: Array, block: Array, first_slab: Array, index: Array) -> Array:
        def slab(index: Array) -> Array:
            return _slab_product(_item(columns, index), _item(values, index), block)

        if slabs == tiles:
            return slab(index)
        first = _item(first_slab, index)
        last = _item(first_slab, index + 1)
        return lax.fori_loop(first + 1, last, lambda i, sums: sums + slab(i), slab(first))

    def update_tile(index: Array, block: Array) -> Array:
        rows = _item(tiling.rows, index)
        sums = _by_lanes(tiling, tile_sums, 0, values, block, tiling.first_slab, index)
        if tiling.leaders is not None:
            leaders = _item(tiling.leaders, index)
            sums = add_at(lanes, leaders, sums)
            rows = jnp.where(leaders == jnp.arange(lanes, dtype=leaders.dtype), rows, tiling.n)
        in_range = jnp.minimum(rows, tiling.n - 1)
        new = update(in_range, take(block, in_range), sums)
        return block.at[rows].set(new, mode="drop", wrap_negative_indices=False)

    used = jnp.uint32(tiles) if tiling.used is None else tiling.used
    return lax.fori_loop(jnp.uint32(0), used, update_tile, block)


def _slab_product(columns: Array, values: Array, block: Array) -> Array:
    """(..., width, lanes) entries times a block (n, ...), summed over the width."""
    terms = (scale_rows(values[..., k, :], take(block, columns[..., k, :])) for k in range(columns.shape[-2]))
    return functools.reduce(operator.add, terms)


def _item(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def add_at(size: int, indices: Array, terms: Array) -> Array:
    """The sums of the terms that share each index below `size`."""
    total = jnp.zeros((size, *terms.shape[1:]), terms.dtype)
    return total.at[indices].add(terms, mode="drop", wrap_negative_indices=False)
