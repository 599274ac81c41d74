"""The graphs of the papers' experiments, as symmetric SciPy sparse matrices."""

import numpy as np
import scipy.sparse

from jaxsdp.linalg.arrays import check_count
from jaxsdp.model.graph import from_edges

__all__ = ["helm", "jahangir", "petersen", "staircase"]


def staircase(
    q: int, p: int, *, weights: tuple[float, float] = (1, 1), seed: int = 0
) -> scipy.sparse.csr_array:
    """q + 1 cliques of p vertices. The first is joined to all the others, and each other one to the next.

    The weights are uniform in this range. Theta is ceil(q / 2), since the graph is perfect.
    """
    check_count("q", q, 1)
    check_count("p", p, 1)
    groups, steps = np.arange(q + 1), np.arange(1, q)
    pairs = np.hstack([(groups, groups), (0 * groups[1:], groups[1:]), (steps, steps + 1)])
    heads, tails = (p * pairs[:, :, None] + np.indices((p, p)).reshape(2, 1, -1)).reshape(2, -1)
    heads, tails = heads[heads < tails], tails[heads < tails]
    return from_edges(
        p * (q + 1), heads, tails, np.random.default_rng(seed).uniform(*weights, heads.size)
    ).adjacency


def petersen(n: int, k: int) -> scipy.sparse.csr_array:
    """The generalised Petersen graph: an n-cycle with a spoke to each of n inner vertices, joined k apart."""
    check_count("n", n, 3)
    check_count("k", k, 1)
    ring = np.arange(n)
    return _unweighted(2 * n, (ring, (ring + 1) % n), (ring, n + ring), (n + ring, n + (ring + k) % n))


def helm(n: int) -> scipy.sparse.csr_array:
    """A wheel with n spokes, and a leaf on each vertex of its rim."""
    check_count("n", n, 3)
    ring = np.arange(n)
    return _unweighted(2 * n + 1, (ring, (ring + 1) % n), (ring, n + ring), (ring, 0 * ring + 2 * n))


def jahangir(spokes: int, spacing: int) -> scipy.sparse.csr_array:
    """A cycle of spokes · spacing vertices, and a centre that is joined to one in every `spacing`."""
    check_count("spokes", spokes, 3)
    check_count("spacing", spacing, 1)
    ring = np.arange(n := spokes * spacing)
    return _unweighted(n + 1, (ring, (ring + 1) % n), (ring[::spacing], np.full(spokes, n)))


def _unweighted(n: int, *edges: tuple[np.ndarray, np.ndarray]) -> scipy.sparse.csr_array:
    heads, tails = np.hstack(edges)
    return from_edges(n, heads, tails, np.ones(heads.size)).adjacency
