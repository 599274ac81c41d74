"""Lay a sparse symmetric matrix out in equal pieces, on the host.

Rows are sorted by colour and then by length, and cut into *tiles* of one colour with a fixed number of
*lanes*. A lane holds one row; a very long row is spread over several lanes. A tile's entries are stored as a
stack of *slabs*, each with `width` entries for every lane, padded with zeros.

Every slab has the same shape, so one small kernel serves any graph, and compile time does not depend on
the number of colours or on the spread of the degrees.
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
from jaxsdp.linalg.arrays import STATIC, pytree
from jaxsdp.linalg.colouring import colour
from jaxsdp.linalg.mesh import padded

# More widths would fit a little better, but similar graphs would less often get the same one.
_WIDTHS = (4, 6, 12)
# What a further slab costs a lane, in entries.
_SLAB_COST = 3


@pytree
class Tiling:
    """Where the entries of a matrix of order `n` sit. An unused lane has the row `n`."""

    columns: Array  # (slabs, width, lanes)
    rows: Array  # (tiles, lanes)
    home: Array  # (n,): the first lane of each row, counted across all tiles
    first_slab: Array  # (tiles + 1,)
    slab_tile: Array  # (slabs,)
    leaders: Array | None  # (tiles, lanes): the first lane of each lane's row; None if no row is spread
    n: int = field(metadata=STATIC)
    chain: int = field(metadata=STATIC)  # no fewer than the additions in a row that any entry goes through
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
    lanes = lanes or _choose_lanes(n, len(classes))

    # Spreading rows costs every tile an extra pass, so it has to save more than that.
    whole = _cut(classes, lengths, lanes, longest=n)
    spread = _cut(classes, lengths, lanes, longest=12 * math.ceil((matrix.nnz + 1) / n / 8))
    tiles = min((whole, 0), (spread, 8), key=lambda plan: sum(t.length + 8 + plan[1] for t in plan[0]))[0]
    fullest = np.array([max(t.length, 1) for t in tiles])
    width = min(widths, key=lambda w: np.sum(-(-fullest // w)) * (w + _SLAB_COST))
    depths = -(-fullest // width)
    first_slab = np.concatenate([[0], np.cumsum(depths)])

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
        rows[index, :used], leaders[index, :used] = owner, leader
        if not length:
            continue
        source = matrix.indptr[owner] + (np.arange(used) - leader) * length + np.arange(length)[:, None]
        present = source < matrix.indptr[owner + 1]
        target = np.s_[first_slab[index] * width : first_slab[index] * width + length, :used]
        columns[target] = np.where(present, matrix.indices.take(source, mode="clip"), 0)
        values[target] = np.where(present, matrix.data.take(source, mode="clip"), 0)

    most_lanes = max(int(t.spread.max()) for t in tiles)
    tiling = Tiling(
        columns=jax.device_put(columns.reshape(-1, width, lanes)),
        rows=jax.device_put(rows),
        home=jax.device_put(home),
        first_slab=jax.device_put(first_slab.astype(np.uint32)),
        slab_tile=jax.device_put(np.repeat(np.arange(len(tiles), dtype=np.uint32), depths)),
        leaders=jax.device_put(leaders) if most_lanes > 1 else None,
        n=n,
        chain=8 * math.ceil((width + int(depths.max()) + most_lanes) / 8),
    )
    return tiling, values.reshape(-1, width, lanes)


def enlarged(
    tiling: Tiling, values: np.ndarray, tiles: int, slabs: int, lanes: int
) -> tuple[Tiling, np.ndarray]:
    """The same matrix on the host, with unused lanes, tiles of one empty slab, and then more empty slabs."""
    (had_tiles, had_lanes), n = tiling.rows.shape, tiling.n
    slab_tile = padded(np.append(tiling.slab_tile, np.arange(had_tiles, tiles)), 0, slabs, mode="edge")
    leaders = None
    if tiling.leaders is not None:
        leaders = np.tile(np.arange(lanes, dtype=np.uint32), (tiles, 1))
        leaders[:had_tiles, :had_lanes] = tiling.leaders
    columns, values = (padded(padded(part, 0, slabs), 2, lanes) for part in (tiling.columns, values))
    rows = padded(padded(tiling.rows, 0, tiles, constant_values=n), 1, lanes, constant_values=n)
    home = np.asarray(tiling.home) + np.asarray(tiling.home) // had_lanes * (lanes - had_lanes)
    first_slab = np.searchsorted(slab_tile, np.arange(tiles + 1))
    indices = (part.astype(np.uint32, copy=False) for part in (columns, rows, home, first_slab, slab_tile))
    parts: tuple[Any, ...] = (*indices, leaders, n, tiling.chain)
    return Tiling(*parts), values


def stacked(matrices: Sequence[scipy.sparse.csr_array]) -> tuple[Tiling, np.ndarray]:
    """Matrices of one order, tiled alike and stacked along a new first axis, on the host."""
    _, width, lanes = tile(max(matrices, key=lambda matrix: matrix.nnz))[1].shape
    tiled = [tile(matrix, lanes=lanes, widths=[width]) for matrix in matrices]
    tiles = max(len(tiling.rows) for tiling, _ in tiled)
    slabs = tiles + max(len(tiling.columns) - len(tiling.rows) for tiling, _ in tiled)
    spread, chain = any(t.leaders is not None for t, _ in tiled), max(t.chain for t, _ in tiled)

    def alike(tiling: Tiling, values: np.ndarray) -> tuple[Tiling, np.ndarray]:
        leaders: Any = (
            np.arange(lanes)[None].repeat(len(tiling.rows), 0) if tiling.leaders is None else tiling.leaders
        )
        tiling = dataclasses.replace(tiling, chain=chain, leaders=leaders if spread else None)
        return enlarged(tiling, values, tiles, slabs, lanes)

    return jax.tree.map(lambda *leaves: np.stack(leaves), *(alike(*pair) for pair in tiled))


def untile(tiling: Tiling, values: np.ndarray) -> scipy.sparse.csr_array:
    """The matrix that `tile` was given."""
    slabs, _, lanes = places = np.nonzero(values)
    rows = np.asarray(tiling.rows)[np.asarray(tiling.slab_tile)[slabs], lanes]
    return scipy.sparse.csr_array(
        (values[places], (rows, np.asarray(tiling.columns)[places])), (tiling.n,) * 2
    )


def _choose_lanes(n: int, colours: int) -> int:
    """Few enough to follow the degrees within a colour, and many enough to hide the loop's overhead."""
    most = (128 if n < 100_000 else 4096) if platforms.is_cpu() else 2**17
    return int(np.clip(2 ** round(math.log2(max(n / colours / 3, 1))), 16, most))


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
