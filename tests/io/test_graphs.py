import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jaxsdp import io
from tests import reference

GSET = "5 3\n1 2 1.5\n4 2 -2\n3 4 0\n"
BANNER = "%%MatrixMarket matrix coordinate real general\n"
MTX = BANNER + "% a comment\n5 5 3\n1 2 1.5\n4 2 -2\n3 4 0\n"
EXPECTED = np.zeros((5, 5))
EXPECTED[[0, 1, 1, 3], [1, 0, 3, 1]] = 1.5, 1.5, -2, -2


@pytest.fixture
def read(saved):
    return lambda content, name="graph", **options: io.read_graph(saved(content, name), **options)


@pytest.mark.parametrize(("text", "format", "edges"), [(GSET, "gset", 3), (MTX, "mtx", 2)])
def test_isolated_vertices_count_and_a_zero_is_an_edge_but_no_entry(read, text, format, edges):
    graph = read(text)
    np.testing.assert_array_equal(graph.adjacency.toarray(), EXPECTED)
    assert (graph.vertices, graph.edges, graph.notes, graph.format) == (5, edges, (), format)
    assert list(graph.labels) == [1, 2, 3, 4, 5]


def test_headers_with_a_stray_token_and_no_header(read):
    np.testing.assert_array_equal(read(GSET.replace("5 3", "5 3 J")).adjacency.toarray(), EXPECTED)
    bare = read(GSET[4:])
    np.testing.assert_array_equal(bare.adjacency.toarray(), EXPECTED[:4, :4])
    assert "no header" in bare.notes[0]
    complete = "".join(f"{i} {j} 1\n" for i in range(1, 5) for j in range(1, i))
    assert read("4 6 1\n" + complete).vertices == 4
    assert read("1 2 7\n").adjacency[0, 1] == 7
    assert read("3 0\n").vertices == 3


def test_loops_and_repeats_are_reported(read):
    graph = read("3 4\n1 2 5\n2 1 5\n3 3 1\n2 3 1\n")
    assert (graph.edges, graph.adjacency[0, 1], graph.adjacency[2, 2]) == (2, 5, 0)
    assert graph.notes == ("self-loops dropped: 1", "edges listed again, counted once: 1")


@pytest.mark.parametrize("seed", range(8))
def test_what_scipy_writes_as_matrix_market_is_read_back(tmp_path, seed):
    dense = reference.signed(9, np.random.default_rng(seed))
    written = scipy.sparse.coo_array(dense) if seed % 2 else dense
    pattern = seed in (5, 7)
    options = {"symmetry": "general" if seed & 2 else "symmetric", "field": "pattern" if pattern else "real"}
    scipy.io.mmwrite(tmp_path / "a.mtx", written, **options)
    graph = io.read_graph(tmp_path / "a.mtx")
    np.testing.assert_allclose(graph.adjacency.toarray(), dense != 0 if pattern else dense, rtol=1e-15)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "graph: the file is empty"),
        (b"\x1f\x8b\x08\x00\x00", "graph: this gzip archive is damaged"),
        (b"\xff\xfe1\x00 ", "graph: this UTF-16 text is damaged"),
        ("from to\n", "line 1: expected edges"),
        ("3 2\n1 2\n2 3\n", "line 1: this could be a header or an edge; give --format gset"),
        ("3 2\n1 2 1\n", "line 1: the header promises 2 edges, but only 1"),
        ("3 1\n1 2 1\n\n2 3 1\n", "line 4: the header promises 1"),
        ("3 2\n1 2 1\n2 3", "line 3: the header promises 2 edges, but the file breaks off"),
        ("3 1\n# note\n1 4 1\n", "line 3: vertex 4 is not"),
        ("3 1\n0 1 1\n", "line 2: vertex 0 is not"),
        ("3 1\n1.5 2 1\n", "line 2: vertex 1.5 is not"),
        ("3 1\n1 2 nan\n", "line 2: weight 'nan' is not a finite"),
        ("3 1\n1 2 1e999\n", "line 2: weight '1e999' is not a finite"),
        ("3 1\n1 2 1,5\n", "line 2: .* with a point"),
        ("3 2\n1 2 1\n2 1 3\n", "line 3: the edge 2 1 has weight 3 here, but 1 on line 2"),
        ("3 2 1\n1 2 1\n1 3 1\n", "line 1: this could be a header or an edge"),
        ("9 5 1\n1 2 1\n1 3 1\n", "line 1: this could be a header or an edge"),
        ("0 0\n", "line 1: a graph needs at least one"),
        ("1000000000000 0\n", "line 1: .* over the limit"),
        ("3;2\n1;2;0,5\n2;3;1.234\n", "line 3: the point in '1.234' may mark thousands"),
        ("9 5\n1 2\n2 3\n", "line 1: this could be a header or an edge"),
        ("3 3\n2 3\n1 3\n1 2\n", "line 1: .*--format metis or --format edges"),
        ("who,whom\nann,bob\nbob,cy\n", "line 1: 'who whom' could be a header or an edge"),
        ("3,2,NA\n1,2,5\n2,3,7\n", "line 1: .*NA"),
        ("id,p,q\n1,10,20\n2,20,30\n", "line 1: .*does not seem to start with the two ends"),
        ("weight,p,q\n5,1,2\n7,2,3\n", "line 1: .*does not seem to start with the two ends"),
        ("a,b,NA\nb,c,1\nc,a,2\n", "line 1: expected 'from to weight'"),
        ("New York Boston\nBoston Salem\nSalem York\n", "line 1: expected 'from to'"),
        ("a b 1,5\nb c 2,5\n", "line 1: .*with a point"),
        ("1,2\n2,NaN\n3,1\n", "line 2: .*'NaN' marks a missing one"),
        ("start,end\nend,a\na,start\n", "line 1: 'start end' names the columns, but also"),
        ("a,b,1\nb,,1\n", "line 2: a vertex has no label"),
        ('a,b\nb,"c\n', "line 2: a quote is not closed"),
        ("a,b,1,2\nb,c,1,2\n", "line 1: .*name them source, target"),
        ("a,b,1\nb,a,2\n", "line 2: the edge b a has weight 2 here, but 1 on line 1; .*--merge"),
        ("4 4\n2 3 4\n1 3\n1 2\n2\n", "line 2: vertex '4' does not list"),
        ("5 4\n2 3 4 5\n1\n1\n", "line 1: the header promises 5 vertex lines"),
        (BANNER, "nothing follows"),
        (BANNER + "2 3 0\n", "line 2: the matrix is 2 by 3"),
        (BANNER + "2 2\n", "line 2: expected 'rows columns entries'"),
        (BANNER.replace("real", "complex") + "2 2 0\n", "line 1: .*not 'complex'"),
        (BANNER.replace("general", "skew-symmetric") + "2 2 0\n", "line 1: .*not 'skew-symmetric'"),
        (BANNER.replace("coordinate", "array") + "2 2\n0\n1\n2\n0\n", "line 5: .*on line 4"),
    ],
)
def test_faults_name_the_line_and_the_cause(read, content, message):
    with pytest.raises(io.FormatError, match=message):
        read(content)


def test_format_overrides_what_the_file_looks_like(read):
    with pytest.raises(io.FormatError, match="expected a banner"):
        read(GSET, format="mtx")
    with pytest.raises(ValueError, match="format must be"):
        read(GSET, format="csv")


def test_odd_copies_of_public_graphs(data):
    odd = data / "gset-other"
    copies = {
        "G1.mtx": "G1",
        "as-found/G1_no_header.txt": "G1",
        "as-found/G1_header_extra_token.txt": "G1",
        "as-found/G14_utf16.txt": "G14",
    }
    for copy, original in copies.items():
        assert (
            io.read_graph(odd / copy).adjacency != io.read_graph(data / "gset" / original).adjacency
        ).nnz == 0
    with pytest.raises(io.FormatError, match="promises 29,570 edges"):
        io.read_graph(odd / "as-found" / "G59_truncated.txt")


def test_public_matrix_market_files_agree_with_scipy(data):
    paths = sorted((data / "graphs" / "mtx").glob("*.mtx"))
    assert paths
    for path in paths:
        matrix = scipy.io.mmread(path, spmatrix=False).toarray()
        np.fill_diagonal(matrix, 0)
        if np.any((matrix != matrix.T) & (matrix * matrix.T != 0)):
            with pytest.raises(io.FormatError, match="has weight"):
                io.read_graph(path)
        else:
            np.testing.assert_array_equal(
                io.read_graph(path).adjacency.toarray(), np.where(matrix, matrix, matrix.T)
            )


def test_dimacs_edges_may_be_listed_and_counted_twice(tmp_path):
    path = tmp_path / "g.col"
    for header in ("p edge 4 4", "P COL 4 2"):
        path.write_text(f"c a title\n{header}\nn 1 5\ne 1 2\ne 2 1\nc more\ne 2 3\ne 3 2\n")
        graph = io.read_graph(path)
        assert (graph.vertices, graph.edges, graph.adjacency[2, 1]) == (4, 2, 1)
        assert "vertex weights ignored: 1" in graph.notes
    for content, message in (
        ("p edge 4 3\ne 1 2\n", "cut short"),
        ("p cnf 4 1\n1 2 0\n", "expected 'p edge"),
    ):
        path.write_text(content)
        with pytest.raises(io.FormatError, match=message):
            io.read_graph(path)


def edges_of(graph):
    upper, labels = scipy.sparse.triu(graph.adjacency).tocoo(), graph.labels.tolist()
    return {(labels[i], labels[j]): w for i, j, w in zip(upper.row, upper.col, upper.data, strict=True)}


@pytest.mark.parametrize(
    ("content", "edges"),
    [
        ("30 7\n7 9000000000\n", {(7, 30): 1, (7, 9000000000): 1}),
        ("from,to\n10.0,2.0e+01\n20,7\n", {(10, 20): 1, (7, 20): 1}),
        ("Zoë,b\n".encode() + "b,é\n".encode("cp1252"), {("Zoë", "b"): 1, ("b", "é"): 1}),
        ("0 1 2.5\n1 2 1\n", {(0, 1): 2.5, (1, 2): 1}),
        ("007 7 2\n7 8 3\n", {("007", "7"): 2, ("7", "8"): 3}),
        ("from to\n3 2\n1 2\n2 3\n", {(1, 2): 1, (2, 3): 1}),
        ("A title\nu,v,strength\n1,5,2\n5,9,3\n", {(1, 5): 2, (5, 9): 3}),
        (",Weight,Source,Target\n0,2,a,b\n1,3,b,c\n", {("a", "b"): 2, ("b", "c"): 3}),
        ('"Ng, ""Al""", New York\nNew York,C#\n', {('Ng, "Al"', "New York"): 1, ("New York", "C#"): 1}),
        ("San José\tp q\t2\np q\t50%\t3\n", {("San José", "p q"): 2, ("p q", "50%"): 3}),
        ('p q # a remark\nq "r s"\n', {("p", "q"): 1, ("q", "r s"): 1}),
        ("a,b;c;0,5;;\n;;;;\nc;d;2;;\n", {("a,b", "c"): 0.5, ("c", "d"): 2}),
        ("Zoë,Šárka\nŠárka,b\n".encode("cp1252"), {("Zoë", "Šárka"): 1, ("Šárka", "b"): 1}),
    ],
)
def test_edge_lists_keep_their_labels(read, content, edges):
    graph = read(content)
    assert (graph.format, edges_of(graph)) == ("edges", edges)


def test_what_an_edge_list_loses_is_noted(read):
    graph = read("My friends\nsource,target,since\na,b,x\n#c,a,y\nb,c,z\n")
    assert graph.notes == (
        "line 1 skipped as a title or header: 'My friends'",
        "columns ignored: 'since'",
        "comment lines among the edges: 1",
    )


def test_format_settles_what_is_ambiguous(read):
    pairs = "3 3\n2 3\n1 3\n1 2\n"
    assert [read(pairs, format=name).notes for name in ("gset", "metis", "edges")] == [
        (),
        (),
        ("self-loops dropped: 1",),
    ]
    assert read("a b\nc d\n", format="edges").vertices == 4


@pytest.mark.parametrize(("merge", "weight"), [("sum", 9), ("max", 5), ("mean", 3)])
def test_merging(read, merge, weight):
    assert edges_of(read("a b 1\nb a 5\nb c 7\na b 3\n", merge=merge)) == {("a", "b"): weight, ("b", "c"): 7}


def test_a_blank_line_is_a_vertex_in_metis_and_a_comment_is_not(read):
    graph = read("% about\n5 1\n\n% more\n4\n\n2\n\n\n")
    assert (graph.format, graph.vertices, edges_of(graph)) == ("metis", 5, {(2, 4): 1})


def test_many_labels_of_many_lengths_stay_apart(read):
    rng = np.random.default_rng(0)
    pairs = [[f"{'x' * (k % 23)}v{k}" for k in pair] for pair in rng.integers(20_000, size=(40_000, 2))]
    graph = read("source,target\n" + "".join(f"{a},{b}\n" for a, b in pairs))
    assert graph.labels.tolist() == list(dict.fromkeys(label for pair in pairs for label in pair))
    assert set(map(frozenset, edges_of(graph))) == {frozenset(pair) for pair in pairs if pair[0] != pair[1]}


def test_binary_matrices_that_are_no_graph_are_refused(tmp_path):
    for variables, message in (
        ({"A": np.ones((2, 3))}, "is 2 by 3"),
        ({"A": 1j * np.ones((2, 2))}, "real weights"),
        ({"A": [[0, np.nan], [0, 0]]}, r"entry \(1, 2\) is nan"),
        ({"A": [[0, 1], [2, 0]]}, r"entry \(1, 2\) is 1, but entry \(2, 1\) is 2; .*--merge"),
        ({"P": np.eye(2), "Q": np.eye(2)}, "found 'P Q'"),
    ):
        scipy.io.savemat(tmp_path / "g.mat", variables)
        with pytest.raises(io.FormatError, match=message):
            io.read_graph(tmp_path / "g.mat")
    np.savez(tmp_path / "g.npz", A=np.eye(2))
    with pytest.raises(io.FormatError, match="save_npz"):
        io.read_graph(tmp_path / "g.npz")
