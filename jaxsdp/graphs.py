"""The graphs of the papers' experiments, as symmetric SciPy sparse matrices; and a graph's edges."""

from typing import Any

import numpy as np
import scipy.sparse

from jaxsdp.linalg.arrays import check_count
from jaxsdp.model.graph import adjacency_of, from_edges

__all__ = ["edge_list", "helm", "jahangir", "petersen", "staircase"]


def edge_list(graph: Any) -> np.ndarray:
    """The edges (E, 2) in the order of the `weights` of `problems.maxcut`: i < j, by i and then by j.

    Vertices are numbered by their rows, which for networkx are in the order of `graph.nodes`. Self-loops
    and edges of weight zero are left out.

    Example:
        >>> from jaxsdp import graphs
        >>> graphs.edge_list([[0, 0, 1], [0, 0, 2], [1, 2, 0]]).tolist()
        [[0, 2], [1, 2]]
    """
    return np.stack(scipy.sparse.triu(adjacency_of(graph), 1, format="csr").tocoo().coords, axis=1)


def staircase(
    q: int, p: int, *, weights: tuple[float, float] = (1, 1), seed: int = 0
) -> scipy.sparse.csr_array:
    """q + 1 cliques of p vertices. The first is joined to all the others, and each other one to the next.

    The weights are uniform in this range. Theta is ceil(q / 2), since the graph is perfect.

    Returns:
        The adjacency matrix, of order p (q + 1).

    Example:
        >>> from jaxsdp import graphs
        >>> graphs.staircase(q=3, p=2).shape
        (8, 8)
    """
    check_count("q", q, 1)
    check_count("p", p, 1)
    cliques = np.arange(q + 1)
    others = cliques[1:]
    within_each = (cliques, cliques)
    first_to_others = (np.zeros_like(others), others)
    each_to_next = (others[:-1], others[1:])
    clique_pairs = np.hstack([within_each, first_to_others, each_to_next])
    # A pair of cliques stands for all p² pairs of their vertices.
    vertex_pairs = p * clique_pairs[:, :, None] + np.indices((p, p)).reshape(2, 1, -1)
    edges = vertex_pairs.reshape(2, -1)
    heads, tails = edges[:, edges[0] < edges[1]]
    edge_weights = np.random.default_rng(seed).uniform(*weights, heads.size)
    return from_edges(p * (q + 1), heads, tails, edge_weights).adjacency


def petersen(n: int, k: int) -> scipy.sparse.csr_array:
    """The generalised Petersen graph: an n-cycle with a spoke to each of n inner vertices, joined k apart.

    Returns:
        The adjacency matrix, of order 2n.

    Example:
        >>> from jaxsdp import graphs
        >>> graph = graphs.petersen(5, 2)
        >>> graph.shape, graph.nnz // 2
        ((10, 10), 15)
    """
    check_count("n", n, 3)
    check_count("k", k, 1)
    ring = np.arange(n)
    outer_cycle = (ring, (ring + 1) % n)
    spokes = (ring, n + ring)
    inner_edges = (n + ring, n + (ring + k) % n)
    return _unweighted(2 * n, outer_cycle, spokes, inner_edges)


def helm(n: int) -> scipy.sparse.csr_array:
    """A wheel with n spokes, and a leaf on each vertex of its rim.

    Returns:
        The adjacency matrix, of order 2n + 1.

    Example:
        >>> from jaxsdp import graphs
        >>> graph = graphs.helm(4)
        >>> graph.shape, graph.nnz // 2
        ((9, 9), 12)
    """
    check_count("n", n, 3)
    ring = np.arange(n)
    rim = (ring, (ring + 1) % n)
    leaves = (ring, n + ring)
    spokes = (ring, np.full(n, 2 * n))
    return _unweighted(2 * n + 1, rim, leaves, spokes)


def jahangir(spokes: int, spacing: int) -> scipy.sparse.csr_array:
    """A cycle of spokes · spacing vertices, and a centre that is joined to one in every `spacing`.

    Returns:
        The adjacency matrix, of order spokes · spacing + 1.

    Example:
        >>> from jaxsdp import graphs
        >>> graph = graphs.jahangir(spokes=3, spacing=2)
        >>> graph.shape, graph.nnz // 2
        ((7, 7), 9)
    """
    check_count("spokes", spokes, 3)
    check_count("spacing", spacing, 1)
    n = spokes * spacing
    ring = np.arange(n)
    cycle = (ring, (ring + 1) % n)
    to_centre = (ring[::spacing], np.full(spokes, n))
    return _unweighted(n + 1, cycle, to_centre)


def _unweighted(n: int, *edges: tuple[np.ndarray, np.ndarray]) -> scipy.sparse.csr_array:
    heads, tails = np.hstack(edges)
    return from_edges(n, heads, tails, np.ones(heads.size)).adjacency
