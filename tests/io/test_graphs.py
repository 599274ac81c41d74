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

STYLES = {
    "plain": str.encode,
    "CRLF": lambda text: text.replace("\n", " \r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "no final newline": lambda text: text.rstrip().encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "upper case": lambda text: text.upper().encode(),
    "a comment in a code page": lambda text: (text + "# café\n").encode("cp1252"),
    **{
        name: lambda text, name=name: text.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")
    },
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "graph"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return io.read_graph(path, **options)

    return read


@pytest.mark.parametrize("text", [GSET, MTX])
@pytest.mark.parametrize("style", STYLES)
def test_styles_read_alike(read, text, style):
    graph = read(STYLES[style](text))
    np.testing.assert_array_equal(graph.adjacency.toarray(), EXPECTED)
    assert (graph.vertices, graph.edges, graph.notes) == (5, 3, ())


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
        (b"\xff\xfe1\x00 ", "graph: the file starts as UTF-16"),
        ("from to\n1 2\n", "line 1: expected 'vertices edges'"),
        ("3 2\n1 2\n2 3\n", "line 2: expected 'i j weight'"),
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
        ("0 0\n", "line 1: a graph needs 1 to"),
        ("1000000000000 0\n", "line 1: a graph needs 1 to"),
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


@pytest.mark.parametrize("text", [GSET, MTX])
def test_damaged_files_load_or_raise_the_readers_own_error(read, text):
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(500):
        content = bytearray(text.encode())
        for position in rng.integers(len(content), size=2):
            content[position] = rng.choice(list(b"019 \n\t.-e%#x\0\xff\x85\x0c"))
        try:
            adjacency = read(bytes(content)).adjacency
            assert (adjacency != adjacency.T).nnz == 0
            outcomes.add("loaded")
        except io.FormatError as error:
            assert "\n" not in str(error)
            outcomes.add("refused")
    assert outcomes == {"loaded", "refused"}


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
