"""On the host: which rows of X form blocks, which blocks share a stack, and which kernel suits each stack.

Costs are counted in operations of a matrix product. One entry of a gather costs about `_GATHER` of them.
"""

import itertools
import math
from dataclasses import field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from jaxsdp.linalg.arrays import STATIC, pytree
from jaxsdp.model.blockwise.groups import Bucket, DenseGroup, Group, SparseGroup
from jaxsdp.model.operators.base import Coordinates

_GATHER = 40
# What a further kernel must save in each step, to be worth compiling.
_WORTH_COMPILING = 2e7
_WIDEST_SAMPLED, _CHUNK, _CHUNK_ENTRIES = 8, 64, 2**22


@pytree
class Layout:
    groups: tuple[Group, ...]
    # Rounded to a power of two, so that problems with like patterns can be stacked.
    schur_cost: float = field(metadata=STATIC)


def components(n: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A label for each row, such that no entry joins two labels."""
    pattern = scipy.sparse.coo_array((np.ones(rows.size, bool), (rows, columns)), (n, n))
    return connected_components(pattern, directed=False)[1]


def stated(n: int, blocks: tuple[int, ...] | None) -> np.ndarray:
    """The labels of the blocks that the user gave."""
    sizes = np.concatenate([[order] if order > 0 else np.ones(-order, int) for order in blocks or (n,)])
    return np.repeat(np.arange(sizes.size), sizes)


def stacks(labels: np.ndarray) -> list[np.ndarray]:
    """The rows of each block, as arrays (count, order) padded with n. Padding is cheaper than compiling."""
    sizes, rows = np.bincount(labels), np.argsort(labels, kind="stable")
    starts, orders = np.cumsum(sizes) - sizes, sizes.copy()
    top = math.inf
    for order, count in zip(*(part[::-1] for part in np.unique(sizes, return_counts=True)), strict=True):
        if order < 0.8 * top and count * (float(top) ** 3 - float(order) ** 3) > 3e4:
            top = order
        orders[sizes == order] = top
    found = []
    for order in np.unique(orders)[::-1]:
        chosen, within = np.flatnonzero(orders == order)[:, None], np.arange(order)
        members = np.where(
            within < sizes[chosen], rows.take(starts[chosen] + within, mode="clip"), labels.size
        )
        found.append(members.astype(np.uint32))
    return found


class _Terms(NamedTuple):
    """The entries within one stack. A *part* is what one constraint has in one block."""

    block: np.ndarray
    which: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    part: np.ndarray
    part_block: np.ndarray  # ascending
    part_which: np.ndarray
    widths: np.ndarray  # of each part: how many rows it touches
    row_slot: np.ndarray  # of each entry, among those rows
    column_slot: np.ndarray


def lay_out(m: int, labels: np.ndarray, entries: Coordinates) -> Layout:
    groups, costs = [], []
    for members in stacks(labels):
        terms = _terms_in(members, labels.size, m, entries)
        count, order = members.shape
        most = int(np.bincount(terms.part_block).max(initial=1))
        # Few constraints in each block are better scattered, and many better multiplied out.
        cost, q = min((dense_cost(count, order, m), m), (dense_cost(count, order, most, _GATHER), most))
        sparse_cost, limits = _plan_buckets(terms, order, m)
        group: Group
        if sparse_cost + _WORTH_COMPILING < cost:
            cost, group = sparse_cost, _sparse_group(members, terms, limits)
        else:
            group = _dense_group(members, terms, q, q == m)
        groups.append(group)
        costs.append(cost)
    return Layout(tuple(groups), 2.0 ** math.ceil(math.log2(sum(costs) + 2**26)))


def dense_cost(count: int, order: int, q: int, scatter: float = 0) -> float:
    return float(count) * q * (order**2 * (4.0 * order + 2 * _GATHER + 2 * q) + 4 * scatter * q)


def _terms_in(members: np.ndarray, n: int, m: int, entries: Coordinates) -> _Terms:
    order = members.shape[1]
    home = np.full(n + 1, -1)
    home[members.ravel()] = np.arange(members.size)
    which, rows, columns, values = entries.where(home[entries.rows] >= 0)
    (block, rows), columns = np.divmod(home[rows], order), home[columns] % order
    parts, part = np.unique(block * m + which, return_inverse=True)
    touched, slots = np.unique(part * order + np.stack([rows, columns]), return_inverse=True)
    widths = np.bincount(touched // order)
    slots = slots.reshape(2, -1) - (np.cumsum(widths) - widths)[part]
    return _Terms(block, which, rows, columns, values, part, *np.divmod(parts, max(m, 1)), widths, *slots)


def _ranks(labels: np.ndarray) -> np.ndarray:
    """0, 1, 2, … within each run of ascending labels."""
    return np.arange(labels.size) - np.searchsorted(labels, labels)


def _dense_group(members: np.ndarray, terms: _Terms, q: int, everywhere: bool) -> DenseGroup:
    count, order = members.shape
    slots = terms.part_which if everywhere else _ranks(terms.part_block)
    matrices = np.zeros((count, q, order, order), terms.values.dtype)
    matrices[terms.block, slots[terms.part], terms.columns, terms.rows] = terms.values.conj()
    matrices[terms.block, slots[terms.part], terms.rows, terms.columns] = terms.values
    which = np.zeros((count, q), np.uint32)
    which[terms.part_block, slots] = terms.part_which
    arrays: tuple[Any, ...] = members, matrices, None if everywhere else which
    return DenseGroup(*arrays)


def _plan_buckets(terms: _Terms, order: int, m: int) -> tuple[float, tuple[int, ...]]:
    """The cheapest way to cut the widths into at most three ranges: its cost, and 0 and the ranges' ends."""
    if not terms.widths.size:
        return 0.0, (0,)
    parts = np.cumsum(np.bincount(terms.widths))
    entries = np.cumsum(np.bincount(terms.widths[terms.part])) / (terms.part_block[-1] + 1)

    def cost(limits: tuple[int, ...]) -> float:
        total = 0.0
        for low, width in itertools.pairwise(limits):
            each = min(_forming_costs(order, width, min(entries[width], order**2 / 2)))
            each += 2 * width**2 * order + _GATHER * (4 * width * order + 2 * entries[width] + 3 * m)
            total += (parts[width] - parts[low]) * each + _WORTH_COMPILING
        return total

    widths = np.unique(terms.widths)
    ends = widths[:-1][np.diff(np.ceil(2 * np.log2(widths))) > 0].tolist()
    plans = [(0, *cuts, int(widths[-1])) for k in range(3) for cuts in itertools.combinations(ends, k)]
    return min((cost(limits), limits) for limits in plans)


def _forming_costs(order: int, width: int, places: float) -> tuple[float, float]:
    """Of X Aⱼ Z⁻¹ at its places: by sampling, and by way of the whole product."""
    sampled = _GATHER * width * places if width <= _WIDEST_SAMPLED else math.inf
    return sampled, order**2 * (2 * width + _GATHER) + 2 * _GATHER * places


def _sparse_group(members: np.ndarray, terms: _Terms, limits: tuple[int, ...]) -> SparseGroup:
    order = members.shape[1]
    places = (terms.block * order + terms.rows) * order + terms.columns
    weights = np.where(terms.rows == terms.columns, 1, 2) * terms.values
    buckets = tuple(_bucket(members, terms, places, weights, *ends) for ends in itertools.pairwise(limits))
    arrays: tuple[Any, ...] = (
        members,
        places.astype(np.uint32),
        terms.which.astype(np.uint32),
        weights,
        buckets,
    )
    return SparseGroup(*arrays)


def _bucket(
    members: np.ndarray, terms: _Terms, places: np.ndarray, weights: np.ndarray, low: int, width: int
) -> Bucket:
    count, order = members.shape

    def by_block(blocks: np.ndarray, values: np.ndarray) -> np.ndarray:
        table = np.zeros(
            (count, _ranks(blocks).max() + 1), values.dtype if values.dtype.kind in "fc" else "u4"
        )
        table[blocks, _ranks(blocks)] = values
        return table

    # Pairs within the bucket are met from both sides, and so count half.
    widths = terms.widths[terms.part]
    met = np.flatnonzero(widths <= width)
    met = met[np.argsort(terms.part[met], kind="stable")]
    used, place = np.unique(places[met], return_inverse=True)
    used_block, within = np.divmod(used, order * order)
    tables = [by_block(used_block, part) for part in np.divmod(within, order)]
    shares = np.where(widths[met] > low, 0.5, 1) * weights[met]
    tables += [
        by_block(terms.block[met], part) for part in (_ranks(used_block)[place], terms.which[met], shares)
    ]
    sampled = bool(np.less(*_forming_costs(order, width, tables[0].shape[1])))

    parts = np.flatnonzero((terms.widths > low) & (terms.widths <= width))
    ranks = _ranks(terms.part_block[parts])
    footprint = max(tables[2].shape[1], width * order if sampled else order * order)
    size = int(np.clip(_CHUNK_ENTRIES // footprint, 1, _CHUNK))
    size = math.ceil((ranks.max() + 1) / math.ceil((ranks.max() + 1) / size))
    seats = np.zeros(terms.widths.size, int)
    seats[parts] = (np.cumsum(ranks % size == 0) - 1) * size + ranks % size
    block = terms.part_block[parts][ranks % size == 0].astype(np.uint32)

    which = np.zeros(block.size * size, np.uint32)
    which[seats[parts]] = terms.part_which[parts]
    support = np.zeros((which.size, width), np.uint32)
    pieces = np.zeros((which.size, width, width), terms.values.dtype)
    own = met[widths[met] > low]
    seat, first, second = seats[terms.part[own]], terms.row_slot[own], terms.column_slot[own]
    support[seat, first], support[seat, second] = terms.rows[own], terms.columns[own]
    pieces[seat, second, first], pieces[seat, first, second] = terms.values[own].conj(), terms.values[own]
    chunks = (part.reshape(block.size, size, *part.shape[1:]) for part in (which, support, pieces))
    arrays: tuple[Any, ...] = block, *chunks, *tables, sampled
    return Bucket(*arrays)
