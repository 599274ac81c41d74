"""pandas, networkx and SciPy write a random graph. It is read back equal, or refused; never different."""

import functools
import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from jaxsdp import io

LABELS = {
    "from 0": lambda k: k,
    "ids": lambda k: 100 * k + 7,
    "words": lambda k: f"n{k}",
    "awkward": lambda k: (
        ["New York", 'the "Al"', "Ng, Al", "é;è", "007", "#rain", "two\nlines"][k % 7] + "x" * (k // 7)
    ),
}


def draw(labels, is_weighted, rng):
    n = int(rng.integers(6, 12))
    graph = nx.Graph()
    order = rng.permutation(n).tolist()
    pairs = [*itertools.pairwise(order), *rng.integers(n, size=(n, 2)).tolist()]
    weights = rng.integers(1, 9, len(pairs)) if rng.random() < 0.5 else rng.normal(size=len(pairs))
    for (i, j), weight in zip(pairs, weights.tolist(), strict=True):
        if i != j:
            graph.add_edge(LABELS[labels](i), LABELS[labels](j), **{"weight": weight} if is_weighted else {})
    return graph


def table(names=("source", "target", "weight"), extra=False, **options):
    def write(graph, path):
        frame = nx.to_pandas_edgelist(graph)
        frame.columns = names[: frame.shape[1]]
        if extra:
            frame["note"] = [None, "a,\nb"] + [None] * (len(frame) - 2)
        if path.suffix == ".xlsx":
            frame.to_excel(path, **options)
        else:
            frame.to_csv(path, **options)

    return write


def by_r(graph, path):
    """As write.table does: text is quoted, and the column of row names has no name."""
    frame = nx.to_pandas_edgelist(graph, "from", "to")
    frame.index = pd.Index(map(str, range(1, len(frame) + 1)))
    frame.to_csv(path, sep=" ", index_label=False, quoting=2)


def matrix(**options):
    return lambda graph, path: nx.to_pandas_adjacency(graph).to_csv(path, **options)


# These must be read.
WRITERS = {
    "default.csv": table(),
    "plain.csv": table(index=False),
    "tabs.tsv": table(sep="\t"),
    "german.csv": table(sep=";", decimal=","),
    "quoted.csv": table(quoting=1),
    "uv.csv": table(("u", "v", "w")),
    "buses.csv": table(("bus0", "bus1", "strength")),
    "notes.csv": table(extra=True),
    "indexed.csv": table(index_label="id", extra=True),
    "book.xlsx": table(),
    "offset.xlsx": table(index=False, startrow=2, startcol=1),
    "r.txt": by_r,
    "matrix.csv": matrix(),
    "matrix.tsv": matrix(sep="\t"),
    "columns.csv": matrix(index=False),
    "a.graphml": nx.write_graphml,
    "a.gexf": nx.write_gexf,
    "a.gml": nx.write_gml,
}
# These may be refused: their files are ambiguous for some graphs, or cannot hold some labels.
DOUBTFUL = {
    "bare.csv": table(index=False, header=False),
    "counted.csv": table(header=False),
    "numbers.csv": table((0, 1, 2)),
    "spaces.txt": table(sep=" "),
    "short.txt": table(sep=" ", index_label=False),
    "rows.csv": matrix(header=False),
    "a.edgelist": nx.write_edgelist,
    "commas.edgelist": functools.partial(nx.write_edgelist, delimiter=","),
    "weighted.edgelist": nx.write_weighted_edgelist,
    "a.net": nx.write_pajek,
    "a.adjlist": nx.write_adjlist,
}


def edges_of(graph):
    upper = scipy.sparse.triu(graph.adjacency).tocoo()
    labels = graph.labels.astype(str).tolist()
    return {frozenset((labels[i], labels[j])): w for i, j, w in zip(*upper.coords, upper.data, strict=True)}


@pytest.mark.parametrize("name", [*WRITERS, *DOUBTFUL])
def test_a_graph_is_read_back_or_refused(tmp_path, name):
    rng = np.random.default_rng(0)
    for labels in [*LABELS] * 3:
        for is_weighted in (True, False):
            graph = draw(labels, is_weighted, rng)
            if labels == "awkward" and name not in WRITERS:
                # With no header, a line that starts with # is a comment.
                graph = nx.relabel_nodes(graph, lambda label: label.replace("#", "").replace("\n", " "))
            (WRITERS | DOUBTFUL)[name](graph, tmp_path / name)
            try:
                found = io.read_graph(tmp_path / name)
            except io.FormatError:
                assert name in DOUBTFUL, (labels, is_weighted)
                continue
            expected = {frozenset(map(str, ends)): w for *ends, w in graph.edges(data="weight", default=1)}
            assert edges_of(found) == pytest.approx(expected, rel=1e-14), (labels, is_weighted)
            assert found.vertices == len(graph)


@pytest.mark.parametrize("n", [3, 4, 9])
def test_a_matrix_without_labels_is_read_back(tmp_path, n):
    upper = np.triu(np.random.default_rng(n).integers(0, 4, (n, n)) + np.eye(n, k=1), 1)
    dense = upper + upper.T
    np.save(tmp_path / "a.npy", np.asfortranarray(dense, np.float32))
    np.savetxt(tmp_path / "a.txt", dense)
    np.savetxt(tmp_path / "a.csv", dense, "%d", ",")
    scipy.io.mmwrite(tmp_path / "a.mtx", scipy.sparse.coo_array(dense.astype(np.uint32)))
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(io.read_graph(path).adjacency.toarray(), dense)


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
def test_repeated_and_zero_entries_mean_what_they_mean_to_scipy(saved, symmetry):
    path = saved(
        f"%%MatrixMarket matrix coordinate real {symmetry}\n3 3 4\n2 1 1\n2 1 1.5\n1 2 0\n3 2 2\n", "a.mtx"
    )
    expected = np.tril(scipy.io.mmread(path, spmatrix=False).toarray())
    np.testing.assert_array_equal(io.read_graph(path).adjacency.toarray(), expected + expected.T)
