"""The simple sparsity structure of Lu, Nemirovski and Monteiro, on the host.

Row i reaches vᵢ places to the right of the diagonal, and all that it passes counts as occupied. Each place
where a row ends has a block: the rows that pass over or end at it. These are the cliques of a chordal graph.
"""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee


def reach(pattern: scipy.sparse.csr_array, order: np.ndarray) -> np.ndarray:
    """The paper's v, for the symmetric pattern with its rows in this order."""
    turn, ends = np.argsort(order), np.arange(order.size)
    rows, columns = pattern.tocoo().coords
    np.maximum.at(ends, turn[rows], turn[columns])
    return ends - np.arange(order.size)


def block_sizes(reaches: np.ndarray) -> np.ndarray:
    ends, counts = np.unique(np.arange(reaches.size) + reaches, return_counts=True)
    return ends + 1 - (np.cumsum(counts) - counts)


def blocks(reaches: np.ndarray, order: np.ndarray) -> list[np.ndarray]:
    """The paper's Jₖ, each as sorted rows of the pattern itself."""
    rows = np.arange(reaches.size)
    ends = np.unique(rows + reaches)
    first = np.searchsorted(ends, rows)
    counts = np.searchsorted(ends, rows + reaches) - first + 1
    block = np.repeat(first - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
    members = np.repeat(order, counts)
    return np.split(members[np.lexsort((members, block))], np.cumsum(block_sizes(reaches))[:-1])


def best_order(pattern: scipy.sparse.csr_array) -> np.ndarray:
    """An order with cheap blocks. A hub would widen any band, so hubs go first, and join every block."""
    degrees = np.diff(pattern.indptr)
    orders = [np.arange(degrees.size)]
    for most in np.unique([degrees.max(), 3 * np.median(degrees) + 3, 3 * np.sqrt(degrees.size)]):
        hubs, rest = np.flatnonzero(degrees > most), np.flatnonzero(degrees <= most)
        if rest.size:
            band = rest[reverse_cuthill_mckee(pattern[rest][:, rest], symmetric_mode=True)]
            orders += [np.append(hubs, band), np.append(hubs, band[::-1])]
    return min(orders, key=lambda order: np.sum(block_sizes(reach(pattern, order)) ** 3.0))
