import itertools
import tracemalloc

import networkx as nx
import numpy as np
import pytest
import scipy.sparse

from jaxsdp.linalg.chordal.cover import chordal_cover

pytestmark = pytest.mark.inner


def pattern_of(graph):
    return nx.to_scipy_sparse_array(graph, nodelist=range(len(graph)), format="csr")


def random_graph(seed):
    rng = np.random.default_rng(seed)
    return nx.gnp_random_graph(int(rng.integers(2, 30)), rng.choice([0.05, 0.1, 0.2, 0.5]), seed=seed)


def checked_cover(graph):
    cover = chordal_cover(pattern_of(graph))
    assert cover.fill.shape[1:] == (2,) and cover.fill.dtype.kind == "i"
    assert np.all(cover.fill[:, 0] < cover.fill[:, 1])
    filled = graph.copy()
    filled.add_edges_from(cover.fill.tolist())
    assert filled.number_of_edges() == graph.number_of_edges() + len(cover.fill)
    assert nx.is_chordal(filled)
    expected = sorted(map(sorted, nx.chordal_graph_cliques(filled)))
    assert sorted(clique.tolist() for clique in cover.cliques) == expected

    cliques = [set(clique.tolist()) for clique in cover.cliques]
    for place in range(1, len(cliques)):
        shared = cliques[place] & set().union(*cliques[:place])
        assert any(shared <= earlier for earlier in cliques[:place])
    return cover


@pytest.mark.parametrize("seed", range(40))
def test_random_graphs_are_covered_and_chordal_ones_get_no_fill(seed):
    graph = random_graph(seed)
    assert (len(checked_cover(graph).fill) == 0) == nx.is_chordal(graph)
    assert len(checked_cover(nx.complete_to_chordal_graph(graph)[0]).fill) == 0


@pytest.mark.parametrize(
    ("graph", "fill", "largest"),
    [
        (nx.empty_graph(1), 0, 1),
        (nx.empty_graph(5), 0, 1),
        (nx.complete_graph(6), 0, 6),
        (nx.barbell_graph(5, 1), 0, 5),  # minimum degree would start in the middle, and add an edge
        (nx.cycle_graph(12), 9, 3),
        (nx.wheel_graph(13), 9, 4),
        (nx.complete_bipartite_graph(3, 20), 3, 4),
        (nx.disjoint_union_all([nx.cycle_graph(4), nx.empty_graph(2), nx.cycle_graph(5)]), 3, 3),
    ],
)
def test_graphs_whose_least_fill_is_known(graph, fill, largest):
    cover = checked_cover(graph)
    assert (len(cover.fill), max(map(len, cover.cliques))) == (fill, largest)
    assert len(chordal_cover(pattern_of(graph), max_clique=largest).fill) == fill
    with pytest.raises(ValueError, match=f"clique of {largest} vertices, but max_clique is {largest - 1}"):
        chordal_cover(pattern_of(graph), max_clique=largest - 1)


def test_a_grid_gets_far_less_fill_than_its_band():
    side = 30
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side))
    assert len(chordal_cover(pattern_of(grid)).fill) < 0.4 * side**3


def test_only_the_places_of_off_diagonal_entries_matter():
    # The path 0 - 1 - 2, stored unsorted, with zeros, a diagonal and repeats that cancel.
    values, columns = [0.0, 7.0, 1.0, 0.0, -1.0, 2.0, 3.0], [1, 0, 2, 0, 2, 1, 3]
    pattern = scipy.sparse.csr_array((values, columns, [0, 2, 5, 6, 7]), shape=(4, 4))
    assert sorted(clique.tolist() for clique in chordal_cover(pattern).cliques) == [[0, 1], [1, 2], [3]]
    assert (pattern.data.tolist(), pattern.indices.tolist()) == (values, columns)


def test_a_pattern_must_be_square():
    with pytest.raises(ValueError, match="pattern must be square"):
        chordal_cover(scipy.sparse.csr_array((2, 3)))


def test_a_long_band_with_a_hub_keeps_small_cliques():
    n = 20_000
    band = scipy.sparse.diags_array([1.0] * 4, offsets=[-3, -1, 1, 3], shape=(n, n))
    hub = scipy.sparse.csr_array(np.ones((1, n)))
    cover = chordal_cover(scipy.sparse.block_array([[None, hub], [hub.T, band]], format="csr"), max_clique=5)
    pairs = {pair for clique in cover.cliques for pair in itertools.combinations(clique.tolist(), 2)}
    assert len(pairs) == band.nnz // 2 + n + len(cover.fill)


def test_a_hopeless_graph_is_refused_in_little_memory():
    pattern = pattern_of(nx.random_regular_graph(6, 5000, seed=0))  # its cover has over a million edges
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="max_clique is 30"):
            chordal_cover(pattern, max_clique=30)
        assert tracemalloc.get_traced_memory()[1] < 8e6
    finally:
        tracemalloc.stop()
