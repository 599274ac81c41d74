"""A chordal graph that contains a sparsity pattern, and its maximal cliques, on the host.

Eliminating a vertex removes it and joins its neighbours to each other. The edges that ever exist form
a chordal graph. An elimination is recorded as a dict, in order, from each vertex to the neighbours it
has when its turn comes.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse

_Elimination = dict[int, list[int]]


class Cover(NamedTuple):
    cliques: list[np.ndarray]  # each sorted; each meets those before it inside a single one of them
    fill: np.ndarray  # the added edges (i, j) with i < j, shape (k, 2)


def chordal_cover(pattern: scipy.sparse.csr_array, *, max_clique: int | None = None) -> Cover:
    """Cover the graph whose edges are the stored off-diagonal entries of the symmetric `pattern`.

    A chordal graph gets no fill. Any other is eliminated by minimum degree, which is a heuristic: the
    ValueError for a clique of more than `max_clique` vertices does not prove that no cover is smaller.
    """
    if pattern.ndim != 2 or pattern.shape[0] != pattern.shape[1]:
        raise ValueError(f"pattern must be square, not of shape {pattern.shape}")
    rows, columns = pattern.tocoo().coords
    graph = _graph(rows, columns, pattern.shape[0])
    elimination = _perfect_elimination(graph, max_clique)
    if elimination is None:
        elimination = _minimum_degree(graph, max_clique)
        return Cover(_maximal_cliques(elimination), _fill(graph, elimination))
    return Cover(_maximal_cliques(elimination), np.empty((0, 2), int))


def _graph(rows: np.ndarray, columns: np.ndarray, n: int) -> scipy.sparse.csr_array:
    """The boolean adjacency matrix of these edges, without loops or repeats."""
    edges = rows != columns
    half = scipy.sparse.csr_array((edges[edges], (rows[edges], columns[edges])), shape=(n, n))
    return half + half.T


def _neighbours(graph: scipy.sparse.csr_array, vertex: int) -> list[int]:
    return graph.indices[graph.indptr[vertex] : graph.indptr[vertex + 1]].tolist()


def _check_size(size: int, limit: int | None) -> None:
    if limit is not None and size > limit:
        raise ValueError(f"the chordal cover reached a clique of {size} vertices, but max_clique is {limit}")


def _perfect_elimination(graph: scipy.sparse.csr_array, limit: int | None) -> _Elimination | None:
    """An elimination that adds no edge, or None: the maximum cardinality search of Tarjan and Yannakakis.

    Always visit a vertex with the most visited neighbours. The graph is chordal exactly when those
    neighbours form a clique every time, and the visits in reverse are then the elimination.
    """
    n = graph.shape[0]
    visited_neighbours: list[list[int]] = [[] for _ in range(n)]  # visited neighbours, the latest last
    # Stacks of vertices by that count. A vertex that moves up leaves a stale entry, met after its visit.
    stacks: list[list[int]] = [list(reversed(range(n)))]
    visited: _Elimination = {}
    while len(visited) < n:
        while not stacks[-1]:
            stacks.pop()
        vertex = stacks[-1].pop()
        if vertex in visited:
            continue
        others = visited_neighbours[vertex]
        visited[vertex] = others
        # The latest one's own visited neighbours are already known to be a clique.
        if len(others) > 1 and not set(others[:-1]).issubset(visited_neighbours[others[-1]]):
            return None
        _check_size(len(others) + 1, limit)
        stacks.append([])
        for other in _neighbours(graph, vertex):
            if other not in visited:
                visited_neighbours[other].append(vertex)
                stacks[len(visited_neighbours[other])].append(other)
    return dict(reversed(visited.items()))


def _minimum_degree(graph: scipy.sparse.csr_array, limit: int | None) -> _Elimination:
    """Always eliminate a vertex with the fewest neighbours.

    As in the quotient graph of George and Liu, the edges that an elimination adds are kept as one list
    of vertices. Degrees are only bounded below, and counted when the bound is the least of all, so a hub
    is not counted again each time it loses a neighbour.
    """
    n = graph.shape[0]
    degree_bounds = np.diff(graph.indptr).tolist()
    stacks: list[list[int]] = [[] for _ in range(n)]  # vertices by bound, and stale entries
    for vertex in reversed(range(n)):
        stacks[degree_bounds[vertex]].append(vertex)
    joined_by: list[list[int]] = [[] for _ in range(n)]  # the eliminations that each vertex was next to
    absorbed: set[int] = set()  # eliminations whose remaining neighbours all lie in a later one's
    eliminated: _Elimination = {}
    least = 0
    while len(eliminated) < n:
        while not stacks[least]:
            least += 1
        vertex = stacks[least].pop()
        if vertex in eliminated or degree_bounds[vertex] != least:
            continue
        joined_by[vertex] = [earlier for earlier in joined_by[vertex] if earlier not in absorbed]
        others = {other for other in _neighbours(graph, vertex) if other not in eliminated}
        others.update(*(eliminated[earlier] for earlier in joined_by[vertex]))
        others.discard(vertex)
        if len(others) > least:
            degree_bounds[vertex] = len(others)
            stacks[len(others)].append(vertex)
            continue

        _check_size(len(others) + 1, limit)
        eliminated[vertex] = sorted(others)
        absorbed.update(joined_by[vertex])
        for other in eliminated[vertex]:
            joined_by[other].append(vertex)
            degree_bounds[other] -= 1
            stacks[degree_bounds[other]].append(other)
        least = max(least - 1, 0)
    return eliminated


def _maximal_cliques(elimination: _Elimination) -> list[np.ndarray]:
    """The maximal cliques. In reverse elimination order, each vertex extends a clique or starts a new one."""
    position = {vertex: index for index, vertex in enumerate(elimination)}
    cliques: list[list[int]] = []
    clique_of: dict[int, list[int]] = {}
    for vertex, others in reversed(elimination.items()):
        # The clique of the neighbour that was eliminated first contains all the other neighbours too.
        clique = clique_of[min(others, key=position.__getitem__)] if others else None
        if clique is None or len(clique) > len(others):
            clique = list(others)
            cliques.append(clique)
        clique.append(vertex)
        clique_of[vertex] = clique
    return [np.array(sorted(clique)) for clique in cliques]


def _fill(graph: scipy.sparse.csr_array, elimination: _Elimination) -> np.ndarray:
    rows = np.repeat(list(elimination), [len(others) for others in elimination.values()])
    columns = np.fromiter(itertools.chain.from_iterable(elimination.values()), int, rows.size)
    added = scipy.sparse.triu(_graph(rows, columns, graph.shape[0]) != graph)
    return np.stack(added.coords, axis=1).astype(int)
