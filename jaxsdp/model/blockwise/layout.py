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

from jaxsdp.linalg.arrays import STATIC, pytree, unsigned
from jaxsdp.model.blockwise.groups import Bucket, DenseGroup, Group, SparseGroup
from jaxsdp.model.operators.base import Coordinates

_GATHER = 40
# What a further kernel must save in each step, to be worth compiling: this many operations, and this share.
_WORTH_COMPILING = 2e7
_WORTH_COMPILING_SHARE = 0.01
# Added to the cost of every Schur complement, so that all small problems get the same `schur_cost`.
_BASE_COST = 2**26
# Blocks are padded to the order of a larger stack, unless their order is below this fraction of it and the
# padding would add more than the next number to Σ order³.
_PADDING_RATIO = 0.8
_MAX_PADDING_COST = 3e4
# X Aⱼ Z⁻¹ is formed by sampling only for constraints that touch at most this many rows of a block.
_WIDEST_SAMPLED = 8
# A chunk holds at most this many constraints, and its intermediate arrays about this many numbers.
_CHUNK = 64
_CHUNK_ENTRIES = 2**22
# Each bucket of constraints is a kernel to compile, and a stack has at most this many.
_MAX_BUCKETS = 3


@pytree
class Layout:
    groups: tuple[Group, ...]
    # Rounded to a power of two, so that problems with like patterns can be stacked.
    schur_cost: float = field(metadata=STATIC)


def rounded_cost(cost: float) -> float:
    """The `Layout.schur_cost` for this many operations."""
    return 2.0 ** math.ceil(math.log2(cost + _BASE_COST))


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
    sizes = np.bincount(labels)
    rows = np.argsort(labels, kind="stable")
    starts = np.cumsum(sizes) - sizes
    orders = sizes.copy()
    padded_order = math.inf
    distinct, counts = np.unique(sizes, return_counts=True)
    for order, count in zip(distinct[::-1], counts[::-1], strict=True):
        padding_cost = count * (float(padded_order) ** 3 - float(order) ** 3)
        if order < _PADDING_RATIO * padded_order and padding_cost > _MAX_PADDING_COST:
            padded_order = order
        orders[sizes == order] = padded_order
    found = []
    for order in np.unique(orders)[::-1]:
        chosen = np.flatnonzero(orders == order)[:, None]
        within = np.arange(order)
        block_rows = rows.take(starts[chosen] + within, mode="clip")
        members = np.where(within < sizes[chosen], block_rows, labels.size)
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
    """Group the blocks into stacks, each with the cheaper of the dense and the sparse Schur kernel."""
    groups = []
    costs = []
    parts = [(members, _terms_in(members, labels.size, m, entries)) for members in stacks(labels)]
    total = sum(_plan_buckets(terms, members.shape[1], m, 0)[0] for members, terms in parts)
    kernel_cost = max(_WORTH_COMPILING, _WORTH_COMPILING_SHARE * total)
    for members, terms in parts:
        count, order = members.shape
        most = int(np.bincount(terms.part_block).max(initial=1))
        # A dense group stores q matrices for each block: all m, or only those that touch the block. The
        # second kind must scatter its results, so it pays only if they are few.
        with_all = (dense_cost(count, order, m), m)
        with_touching = (dense_cost(count, order, most, _GATHER), most)
        cost, q = min(with_all, with_touching)
        sparse_cost, limits = _plan_buckets(terms, order, m, kernel_cost)
        sparse_cost -= (kernel_cost - _WORTH_COMPILING) * (len(limits) - 1)
        group: Group
        if sparse_cost + _WORTH_COMPILING < cost:
            cost = sparse_cost
            group = _sparse_group(members, terms, limits)
        else:
            group = _dense_group(members, terms, q, q == m)
        groups.append(group)
        costs.append(cost)
    return Layout(groups=tuple(groups), schur_cost=rounded_cost(sum(costs)))


def dense_cost(count: int, order: int, q: int, scatter: float = 0) -> float:
    """The operations that a dense group with q matrices in each block spends on the Schur complement."""
    return float(count) * q * (order**2 * (4.0 * order + 2 * _GATHER + 2 * q) + 4 * scatter * q)


def _terms_in(members: np.ndarray, n: int, m: int, entries: Coordinates) -> _Terms:
    order = members.shape[1]
    home = np.full(n + 1, -1)
    home[members.ravel()] = np.arange(members.size)
    which, rows, columns, values = entries.where(home[entries.rows] >= 0)
    block, rows = np.divmod(home[rows], order)
    columns = home[columns] % order
    parts, part = np.unique(block * m + which, return_inverse=True)
    touched, slots = np.unique(part * order + np.stack([rows, columns]), return_inverse=True)
    widths = np.bincount(touched // order)
    slots = slots.reshape(2, -1) - (np.cumsum(widths) - widths)[part]
    part_block, part_which = np.divmod(parts, max(m, 1))
    return _Terms(
        block=block,
        which=which,
        rows=rows,
        columns=columns,
        values=values,
        part=part,
        part_block=part_block,
        part_which=part_which,
        widths=widths,
        row_slot=slots[0],
        column_slot=slots[1],
    )


def _ranks(labels: np.ndarray) -> np.ndarray:
    """0, 1, 2, … within each run of ascending labels."""
    return np.arange(labels.size) - np.searchsorted(labels, labels)


def _dense_group(members: np.ndarray, terms: _Terms, q: int, everywhere: bool) -> DenseGroup:
    count, order = members.shape
    slots = terms.part_which if everywhere else _ranks(terms.part_block)
    matrices: Any = np.zeros((count, q, order, order), terms.values.dtype)
    matrices[terms.block, slots[terms.part], terms.columns, terms.rows] = terms.values.conj()
    matrices[terms.block, slots[terms.part], terms.rows, terms.columns] = terms.values
    which = np.zeros((count, q), np.uint32)
    which[terms.part_block, slots] = terms.part_which
    return DenseGroup(
        members=unsigned(members), matrices=matrices, which=None if everywhere else unsigned(which)
    )


def _plan_buckets(terms: _Terms, order: int, m: int, kernel_cost: float) -> tuple[float, tuple[int, ...]]:
    """The cheapest division of the widths into ranges, one for each bucket: its cost, and their limits.

    The limits start with 0, and a bucket takes the widths above one limit, up to the next.
    """
    if not terms.widths.size:
        return 0.0, (0,)
    parts = np.cumsum(np.bincount(terms.widths))
    entries = np.cumsum(np.bincount(terms.widths[terms.part])) / (terms.part_block[-1] + 1)

    def cost(limits: tuple[int, ...]) -> float:
        total = 0.0
        for low, width in itertools.pairwise(limits):
            each = min(_forming_costs(order, width, min(entries[width], order**2 / 2)))
            each += 2 * width**2 * order + _GATHER * (4 * width * order + 2 * entries[width] + 3 * m)
            total += (parts[width] - parts[low]) * each + kernel_cost
        return total

    widths = np.unique(terms.widths)
    # A range may end only where the widths pass a power of √2.
    half_octaves = np.ceil(2 * np.log2(widths))
    ends = widths[:-1][np.diff(half_octaves) > 0].tolist()
    plans = [
        (0, *cuts, int(widths[-1])) for k in range(_MAX_BUCKETS) for cuts in itertools.combinations(ends, k)
    ]
    return min((cost(limits), limits) for limits in plans)


def _forming_costs(order: int, width: int, places: float) -> tuple[float, float]:
    """Of X Aⱼ Z⁻¹ at its places: by sampling, and by way of the whole product."""
    sampled = _GATHER * width * places if width <= _WIDEST_SAMPLED else math.inf
    return sampled, order**2 * (2 * width + _GATHER) + 2 * _GATHER * places


def _sparse_group(members: np.ndarray, terms: _Terms, limits: tuple[int, ...]) -> SparseGroup:
    order = members.shape[1]
    places = (terms.block * order + terms.rows) * order + terms.columns
    weights: Any = np.where(terms.rows == terms.columns, 1, 2) * terms.values
    buckets = tuple(_bucket(members, terms, places, weights, *ends) for ends in itertools.pairwise(limits))
    return SparseGroup(members=unsigned(members), buckets=buckets)


def _bucket(
    members: np.ndarray, terms: _Terms, places: np.ndarray, weights: np.ndarray, low: int, width: int
) -> Bucket:
    """The parts that touch more than `low` rows and at most `width`, and the entries they are paired with."""
    count, order = members.shape

    def by_block(blocks: np.ndarray, values: np.ndarray) -> Any:
        """The values as a table with one row for each block, padded with zeros."""
        columns = _ranks(blocks)
        dtype = values.dtype if values.dtype.kind in "fc" else np.uint32
        table = np.zeros((count, columns.max() + 1), dtype)
        table[blocks, columns] = values
        return table

    # Each part of the bucket is paired with the entries of all parts that are no wider than `width`.
    widths = terms.widths[terms.part]
    paired = np.flatnonzero(widths <= width)
    paired = paired[np.argsort(terms.part[paired], kind="stable")]
    paired_block = terms.block[paired]
    used, place = np.unique(places[paired], return_inverse=True)
    used_block, within = np.divmod(used, order * order)
    rows = by_block(used_block, within // order)
    columns = by_block(used_block, within % order)
    term_place = by_block(paired_block, _ranks(used_block)[place])
    # A pair within the bucket occurs in both orders, and so counts half.
    term_weights = np.where(widths[paired] > low, 0.5, 1) * weights[paired]
    sampling_cost, product_cost = _forming_costs(order, width, rows.shape[1])
    sampled = bool(sampling_cost < product_cost)

    # Cut the parts of each block into chunks of one size, and give each part a slot in them.
    parts = np.flatnonzero((terms.widths > low) & (terms.widths <= width))
    ranks = _ranks(terms.part_block[parts])
    most_parts = ranks.max() + 1
    footprint = max(term_place.shape[1], width * order if sampled else order * order)
    largest_size = int(np.clip(_CHUNK_ENTRIES // footprint, 1, _CHUNK))
    size = math.ceil(most_parts / math.ceil(most_parts / largest_size))
    starts_chunk = ranks % size == 0
    slots = np.zeros(terms.widths.size, int)
    slots[parts] = (np.cumsum(starts_chunk) - 1) * size + ranks % size
    block = terms.part_block[parts][starts_chunk]

    # Store each part as a small dense matrix on the rows that it touches.
    which = np.zeros(block.size * size, np.uint32)
    which[slots[parts]] = terms.part_which[parts]
    support = np.zeros((which.size, width), np.uint32)
    pieces = np.zeros((which.size, width, width), terms.values.dtype)
    own = paired[widths[paired] > low]
    slot = slots[terms.part[own]]
    row_slot = terms.row_slot[own]
    column_slot = terms.column_slot[own]
    support[slot, row_slot] = terms.rows[own]
    support[slot, column_slot] = terms.columns[own]
    pieces[slot, column_slot, row_slot] = terms.values[own].conj()
    pieces[slot, row_slot, column_slot] = terms.values[own]

    def in_chunks(array: np.ndarray) -> Any:
        return array.reshape(block.size, size, *array.shape[1:])

    return Bucket(
        block=unsigned(block),
        which=in_chunks(which),
        support=in_chunks(support),
        pieces=in_chunks(pieces),
        rows=rows,
        columns=columns,
        term_place=term_place,
        term_which=by_block(paired_block, terms.which[paired]),
        term_weight=by_block(paired_block, term_weights),
        sampled=sampled,
    )
