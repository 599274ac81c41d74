"""The sliced ELLPACK layout of a sparse symmetric matrix, built on the host.

Rows are sorted by colour and then by length, and cut into slices of one colour, here called *tiles*, with a
fixed number of *lanes*. A lane holds one row; a very long row is spread over several lanes. A tile's entries
are stored as a stack of *slabs*: ELLPACK blocks with `width` entries for every lane, padded with zeros.

Every slab has the same shape, so one fused sum of gathers serves any graph, in plain JAX. A kernel for each
colour or degree would take seconds to compile.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import field
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax import Array
from jax.sharding import Mesh

from jaxsdp.linalg import platforms
from jaxsdp.linalg.arrays import STATIC, pytree, unsigned
from jaxsdp.linalg.colouring import colour
from jaxsdp.linalg.mesh import padded

# More widths would fit a little better, but similar graphs would less often get the same one.
_WIDTHS = (4, 6, 12)
# What a further slab costs a lane, in entries.
_SLAB_COST = 3
# The fixed cost of a tile, and the further cost of summing the lanes of spread rows, both in entries.
_TILE_COST = 8
_SPREAD_COST = 8
# A row is spread if it is longer than this many entries for each `_MEAN_LENGTH_STEP` of the mean row
# length, rounded up: about 1.5 times the mean.
_SPREAD_LENGTH_STEP = 12
_MEAN_LENGTH_STEP = 8
# `Tiling.chain` is static, and is rounded up to a multiple of this, so that similar graphs get the same one.
_CHAIN_STEP = 8
# For the same reason `Tiling.colours` is a power of two, and at least this.
_LEAST_COLOURS = 16
# Indices are uint32, and the row n marks an unused lane.
_MOST_INDICES = 2**32 - 1

# The number of lanes aims at this many tiles for each colour, within the limits below.
_TILES_PER_COLOUR = 3
_MIN_LANES = 16
# On a CPU, tiles are narrow. From 4,096 numbers on, XLA hands a tile's row sums to a library call, which
# makes a sweep on JAX 0.12 twice as slow.
_MAX_LANES_SMALL_GRAPH = 128
# From this many vertices a sweep is memory-bound, and gains from wide tiles.
_LARGE_GRAPH = 100_000
_MAX_LANES_LARGE_GRAPH = 4096
_MAX_LANES_ACCELERATOR = 2**17


@pytree
class Tiling:
    """A sliced ELLPACK layout of a matrix of order `n`. An unused lane has the row `n`."""

    columns: Array  # (slabs, width, lanes)
    rows: Array  # (tiles, lanes)
    home: Array  # (n,): the first lane of each row, counted across all tiles
    first_slab: Array  # (tiles + 1,)
    slab_tile: Array  # (slabs,)
    tile_colour: Array  # (tiles,)
    leaders: Array | None  # (tiles, lanes): the first lane of each lane's row; None if no row is spread
    n: int = field(metadata=STATIC)
    chain: int = field(metadata=STATIC)  # a bound on the successive additions that any entry goes through
    colours: int = field(metadata=STATIC)  # a bound on their number
    mesh: Mesh | None = field(default=None, metadata=STATIC)  # the devices that the lanes are split among
    used: Array | None = None  # how many tiles a sweep visits, if the rest are padding


class _Tile(NamedTuple):
    rows: np.ndarray
    spread: np.ndarray  # lanes taken by each row
    length: int  # entries in the fullest lane


def tile(
    matrix: scipy.sparse.csr_array,
    for_sweeps: bool = True,
    lanes: int | None = None,
    widths: Sequence[int] = _WIDTHS,
) -> tuple[Tiling, np.ndarray]:
    """The tiling of a square matrix, and its values, laid out as `columns`.

    Sweeps need a symmetric pattern with no diagonal. Products alone need neither, and no colouring.
    """
    n = matrix.shape[0]
    lengths = np.diff(matrix.indptr)
    colours = colour(matrix) if for_sweeps else np.zeros(n, int)
    order = np.lexsort((-lengths, colours))
    classes = np.split(order, np.flatnonzero(np.diff(colours[order])) + 1)
    lanes = lanes or choose_lanes(n, len(classes), platforms.is_cpu())

    tiles = _choose_tiles(classes, lengths, lanes)
    fullest = np.array([max(t.length, 1) for t in tiles])
    width = min(widths, key=lambda w: np.sum(-(-fullest // w)) * (w + _SLAB_COST))
    depths = -(-fullest // width)
    first_slab = np.concatenate([[0], np.cumsum(depths)])

    if max(n, len(tiles) * lanes) >= _MOST_INDICES:
        raise ValueError(f"a sparse matrix has too many rows for 32-bit indices: {n:,}")
    columns = np.zeros((first_slab[-1] * width, lanes), np.uint32)
    values = np.zeros(columns.shape, matrix.dtype)
    rows = np.full((len(tiles), lanes), n, np.uint32)
    leaders = np.tile(np.arange(lanes, dtype=np.uint32), (len(tiles), 1))
    home = np.empty(n, np.uint32)
    for index, (members, counts, length) in enumerate(tiles):
        owner = np.repeat(members, counts)
        firsts = np.cumsum(counts) - counts
        home[members] = index * lanes + firsts
        leader = np.repeat(firsts, counts)
        used = owner.size
        rows[index, :used] = owner
        leaders[index, :used] = leader
        if not length:
            continue
        # Each lane of a row takes the next `length` of its entries.
        lane_starts = matrix.indptr[owner] + (np.arange(used) - leader) * length
        source = lane_starts + np.arange(length)[:, None]
        present = source < matrix.indptr[owner + 1]
        top = first_slab[index] * width
        target = np.s_[top : top + length, :used]
        columns[target] = np.where(present, matrix.indices.take(source, mode="clip"), 0)
        values[target] = np.where(present, matrix.data.take(source, mode="clip"), 0)

    most_lanes = max(int(t.spread.max()) for t in tiles)
    additions = width + int(depths.max()) + most_lanes
    tiling = Tiling(
        columns=jax.device_put(columns.reshape(-1, width, lanes)),
        rows=jax.device_put(rows),
        home=jax.device_put(home),
        first_slab=jax.device_put(first_slab.astype(np.uint32)),
        slab_tile=jax.device_put(np.repeat(np.arange(len(tiles), dtype=np.uint32), depths)),
        tile_colour=jax.device_put(np.array([colours[t.rows[0]] for t in tiles], np.uint32)),
        leaders=jax.device_put(leaders) if most_lanes > 1 else None,
        n=n,
        chain=_CHAIN_STEP * math.ceil(additions / _CHAIN_STEP),
        colours=max(1 << int(colours.max()).bit_length(), _LEAST_COLOURS),
    )
    return tiling, values.reshape(-1, width, lanes)


def enlarged(
    tiling: Tiling, values: np.ndarray, tiles: int, slabs: int, lanes: int
) -> tuple[Tiling, np.ndarray]:
    """The same matrix on the host, with unused lanes, tiles of one empty slab, and then more empty slabs."""
    had_tiles, had_lanes = tiling.rows.shape
    n = tiling.n
    slab_tile = padded(np.append(tiling.slab_tile, np.arange(had_tiles, tiles)), 0, slabs, mode="edge")
    leaders: Any = None
    if tiling.leaders is not None:
        leaders = np.tile(np.arange(lanes, dtype=np.uint32), (tiles, 1))
        leaders[:had_tiles, :had_lanes] = tiling.leaders
    columns = padded(padded(tiling.columns, 0, slabs), 2, lanes)
    values = padded(padded(values, 0, slabs), 2, lanes)
    rows = padded(padded(tiling.rows, 0, tiles, constant_values=n), 1, lanes, constant_values=n)
    home_tile, home_lane = np.divmod(np.asarray(tiling.home), had_lanes)
    larger = Tiling(
        columns=unsigned(columns),
        rows=unsigned(rows),
        home=unsigned(home_tile * lanes + home_lane),
        first_slab=unsigned(np.searchsorted(slab_tile, np.arange(tiles + 1))),
        slab_tile=unsigned(slab_tile),
        tile_colour=unsigned(padded(tiling.tile_colour, 0, tiles)),
        leaders=leaders,
        n=n,
        chain=tiling.chain,
        colours=tiling.colours,
    )
    return larger, values


def stacked(matrices: Sequence[scipy.sparse.csr_array]) -> tuple[Tiling, np.ndarray]:
    """Matrices of one order, tiled alike and stacked along a new first axis, on the host."""
    _, fullest_values = tile(max(matrices, key=lambda matrix: matrix.nnz))
    _, width, lanes = fullest_values.shape
    tiled = [tile(matrix, lanes=lanes, widths=[width]) for matrix in matrices]
    tiles = max(len(tiling.rows) for tiling, _ in tiled)
    slabs = tiles + max(len(tiling.columns) - len(tiling.rows) for tiling, _ in tiled)
    spread = any(t.leaders is not None for t, _ in tiled)
    chain = max(t.chain for t, _ in tiled)
    colours = max(t.colours for t, _ in tiled)

    def alike(tiling: Tiling, values: np.ndarray) -> tuple[Tiling, np.ndarray]:
        leaders: Any = tiling.leaders
        if leaders is None:
            leaders = np.arange(lanes)[None].repeat(len(tiling.rows), 0)
        tiling = dataclasses.replace(
            tiling, chain=chain, colours=colours, leaders=leaders if spread else None
        )
        return enlarged(tiling, values, tiles, slabs, lanes)

    return jax.tree.map(lambda *leaves: np.stack(leaves), *(alike(*pair) for pair in tiled))


def untile(tiling: Tiling, values: np.ndarray) -> scipy.sparse.csr_array:
    """The matrix that `tile` was given."""
    places = np.nonzero(values)
    slabs, _, lanes = places
    tiles = np.asarray(tiling.slab_tile)[slabs]
    rows = np.asarray(tiling.rows)[tiles, lanes]
    columns = np.asarray(tiling.columns)[places]
    return scipy.sparse.csr_array((values[places], (rows, columns)), (tiling.n, tiling.n))


def choose_lanes(n: int, colours: int, is_cpu: bool) -> int:
    """A power of two. Narrow tiles need less padding as degrees vary, and wide ones less loop overhead."""
    if not is_cpu:
        most = _MAX_LANES_ACCELERATOR
    elif n < _LARGE_GRAPH:
        most = _MAX_LANES_SMALL_GRAPH
    else:
        most = _MAX_LANES_LARGE_GRAPH
    wanted = max(n / colours / _TILES_PER_COLOUR, 1)
    return int(np.clip(2 ** round(math.log2(wanted)), _MIN_LANES, most))


def _choose_tiles(classes: list[np.ndarray], lengths: np.ndarray, lanes: int) -> list[_Tile]:
    """The tiles with or without spread rows, whichever cost less. Spreading costs every tile a pass."""
    n = lengths.size
    mean_length = (int(lengths.sum()) + 1) / n
    longest = _SPREAD_LENGTH_STEP * math.ceil(mean_length / _MEAN_LENGTH_STEP)
    whole = _cut(classes, lengths, lanes, longest=n)
    spread = _cut(classes, lengths, lanes, longest=longest)
    whole_cost = sum(tile.length + _TILE_COST for tile in whole)
    spread_cost = sum(tile.length + _TILE_COST + _SPREAD_COST for tile in spread)
    return spread if spread_cost < whole_cost else whole


def _cut(classes: list[np.ndarray], lengths: np.ndarray, lanes: int, longest: int) -> list[_Tile]:
    """Cut each class, longest rows first, into tiles. Rows above `longest` entries are spread."""
    tiles = []
    for members in classes:
        while members.size:
            sizes = lengths[members[:lanes]]
            length = int(min(sizes[0], max(longest, -(-sizes[0] // lanes))))
            spread = np.maximum(-(-sizes // max(length, 1)), 1)
            count = np.searchsorted(np.cumsum(spread), lanes, side="right")
            tiles.append(_Tile(members[:count], spread[:count], length))
            members = members[count:]
    return tiles
