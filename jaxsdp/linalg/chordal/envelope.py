"""The simple sparsity structure of Lu, Nemirovski and Monteiro, on the host.

This is the envelope (or profile) of the matrix. Row i extends vᵢ columns to the right of the diagonal, and
all entries up to there count as nonzero. Each column in which a row ends has a block: the rows that cross
that column or end in it. The blocks are the cliques of a chordal graph.
"""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

# `best_order` tries treating a vertex as a hub if its degree is this many times the median, or √n.
_HUB_FACTOR = 3


def reach(pattern: scipy.sparse.csr_array, order: np.ndarray) -> np.ndarray:
    """The paper's v, for the symmetric pattern with its rows in this order."""
    position = np.argsort(order)
    ends = np.arange(order.size)
    rows, columns = pattern.tocoo().coords
    np.maximum.at(ends, position[rows], position[columns])
    return ends - np.arange(order.size)


def block_sizes(reaches: np.ndarray) -> np.ndarray:
    """The number of rows in each of the `blocks`."""
    ends, counts = np.unique(np.arange(reaches.size) + reaches, return_counts=True)
    return ends + 1 - (np.cumsum(counts) - counts)


def blocks(reaches: np.ndarray, order: np.ndarray) -> list[np.ndarray]:
    """The paper's Jₖ, each as sorted rows of the pattern itself."""
    rows = np.arange(reaches.size)
    ends = np.unique(rows + reaches)
    first = np.searchsorted(ends, rows)
    counts = np.searchsorted(ends, rows + reaches) - first + 1
    starts = np.cumsum(counts) - counts
    block = np.repeat(first - starts, counts) + np.arange(counts.sum())
    members = np.repeat(order, counts)
    by_block = members[np.lexsort((members, block))]
    return np.split(by_block, np.cumsum(block_sizes(reaches))[:-1])


def best_order(pattern: scipy.sparse.csr_array) -> np.ndarray:
    """The order with the least Σ (block size)³, among the given one and some reverse Cuthill-McKee orders.

    A vertex of high degree (a hub) would widen any band, so hubs go first, and belong to every block.
    """
    degrees = np.diff(pattern.indptr)
    orders = [np.arange(degrees.size)]
    thresholds = [degrees.max(), _HUB_FACTOR * (np.median(degrees) + 1), _HUB_FACTOR * np.sqrt(degrees.size)]
    for max_degree in np.unique(thresholds):
        hubs = np.flatnonzero(degrees > max_degree)
        rest = np.flatnonzero(degrees <= max_degree)
        if rest.size:
            band = rest[reverse_cuthill_mckee(pattern[rest][:, rest], symmetric_mode=True)]
            orders += [np.append(hubs, band), np.append(hubs, band[::-1])]
    return min(orders, key=lambda order: np.sum(block_sizes(reach(pattern, order)) ** 3.0))
