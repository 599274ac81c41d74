"""Graph colouring on the host, in whole-array passes. Rows of one colour can be updated at once."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

# Each colour costs a pass over the remaining edges. Vertices left after this many are in a dense
# core, where little is lost by giving each a colour of its own.
_MAX_PASSES = 256


def colour(pattern: scipy.sparse.csr_array) -> np.ndarray:
    """Colours (n,) from 0, such that no entry of the symmetric, zero-diagonal `pattern` joins equals."""
    sides = _two_colours(pattern)
    return _greedy_colours(pattern) if sides is None else sides


def _two_colours(pattern: scipy.sparse.csr_array) -> np.ndarray | None:
    """The two sides of a bipartite graph, on which over-relaxation works best; otherwise None.

    The test uses the bipartite double cover: each vertex has two copies, and edges cross between them.
    The two copies of a vertex are connected exactly when its component has an odd cycle.
    """
    n = pattern.shape[0]
    pointers = np.concatenate([pattern.indptr, np.full(n, pattern.nnz, pattern.indptr.dtype)])
    cover = scipy.sparse.csr_array((pattern.data.real, pattern.indices + n, pointers), shape=(2 * n, 2 * n))
    _, labels = connected_components(cover, directed=False)
    if np.any(labels[:n] == labels[n:]):
        return None
    return (labels[:n] > labels[n:]).astype(np.int32)


def _greedy_colours(pattern: scipy.sparse.csr_array) -> np.ndarray:
    """Greedy colouring, largest degree first, one maximal independent set at a time."""
    n = pattern.shape[0]
    degrees = np.diff(pattern.indptr)
    # Random tie-breaking keeps chains of dependent vertices short. A fixed seed makes layouts reproducible.
    priority = degrees + np.random.default_rng(0).permutation(n) / n
    rows = np.repeat(np.arange(n, dtype=pattern.indices.dtype), degrees)
    upper = rows < pattern.indices
    rows = rows[upper]
    columns = pattern.indices[upper]
    swap = priority[rows] < priority[columns]
    first = np.where(swap, columns, rows)
    second = np.where(swap, rows, columns)

    colours = np.full(n, -1, np.int32)
    for current in range(_MAX_PASSES):
        waiting = colours < 0
        if not waiting.any():
            break
        first, second = _edges_within(waiting, first, second)
        colours[_independent_set(waiting, first, second)] = current
    left = np.flatnonzero(colours < 0)
    colours[left] = _MAX_PASSES + np.arange(left.size)
    return colours


def _independent_set(candidates: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The greedy maximal independent set, as a mask. On each edge `first` has priority over `second`."""
    chosen = np.zeros_like(candidates)
    while candidates.any():
        local_maxima = candidates.copy()
        local_maxima[second] = False
        chosen |= local_maxima
        candidates = candidates & ~local_maxima
        candidates[second[local_maxima[first]]] = False
        first, second = _edges_within(candidates, first, second)
    return chosen


def _edges_within(mask: np.ndarray, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    keep = np.flatnonzero(mask.take(first) & mask.take(second))
    return first.take(keep), second.take(keep)
