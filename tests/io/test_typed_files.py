"""Files as people type them and spreadsheets save them."""

import numpy as np
import pytest

from jaxsdp.io import FormatError, qubo, read_graph, source, words

UPPER = np.array([[0, 1, 2, 5], [0, 0, 3, 0], [0, 0, 0, 4], [0, 0, 0, 0]])
PATH = [[0, 2, 0], [2, 0, 1], [0, 1, 0]]
GML = "node [ id 1 ] node [ id 2 ] node [ id 3 ] edge [ source 1 target 2 weight 2 ]"


@pytest.mark.parametrize(
    "content",
    [
        "0,1,2,5\n,0,3,\n,,0,4\n,,,0\n",
        "0,,,\n1,0,,\n2,3,0,\n5,,4,0\n",
        "0,1,2,5\n1,0,3,\n2,3,0,4\n5,,4,0\n",
        ",1,2,3,4\n1,,1,2,5\n2,1,,3,\n3,2,3,,4\n4,5,,4,\n",
        "id,7,8,10,20\n7,,1,2,5\n8,1,,3,\n10,2,3,,4\n20,5,,4,\n",
        "Survey 2024\n0 1 2 5\n1 0 3 0\n2 3 0 4\n5 0 4 0\n",
    ],
)
def test_a_matrix_may_have_empty_cells_or_a_title(saved, content):
    np.testing.assert_array_equal(read_graph(saved(content)).adjacency.toarray(), UPPER + UPPER.T)


def test_an_empty_cell_is_no_label(saved):
    graph = read_graph(saved(",1,2,\n1,,3,\n2,3,,4\n,,4,\n"))
    assert graph.adjacency.toarray().tolist() == [[0, 1, 2, 0], [1, 0, 3, 0], [2, 3, 0, 4], [0, 0, 4, 0]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (",5,7,9\n5,,1,2\n7,1,,3\n9,2,3,\n", "line 1: this row could hold labels or entries"),
        (",a,b,c\na,0,1,234.5,2\nb,0,0,3\nc,0,0,0\n", "line 2: this row has more entries"),
        ("0,1,2,5\n1,0,n/a,0\n2,3,0,4\n5,0,4,0\n", "line 2: the entry 'n/a' is not a finite number"),
        ("*Vertices 2\n*Edges\n1 2 NaN c Blue\n", "line 3: weight 'NaN' is not a finite number"),
        ("*Vertices 2\n*Edges\n1 2 NA c Blue\n", "line 3: weight 'NA' is not a finite number"),
    ],
)
def test_a_doubtful_graph_is_refused_at_its_line(saved, content, cause):
    with pytest.raises(FormatError, match=cause):
        read_graph(saved(content))


@pytest.mark.parametrize(
    "content",
    [
        "Survey 2024\n0 2 0\n2 0 1\n0 1 0\n",
        "*Vertices 3\n*Edges % roads\n1 2 2 # heavy\n2 3 % light\n",
        "*Vertices 3\n*Edges\n1 2 2 c Red\n2 3 c Blue\n",
        f"graph [ {GML} Edge [ source 2 target 3 ] ]",
        f"Graph [ {GML} edge [ source 2 target 3 ] ]",
        "a b {'weight': 2} # heavy\nb c {} # light\n",
    ],
)
def test_titles_comments_and_capitals_change_no_edge(saved, content):
    assert read_graph(saved(content)).adjacency.toarray().tolist() == PATH


@pytest.mark.parametrize(
    "content",
    [
        '<graphml><graph><edge source="Zoë" target="Al"/></graph></graphml>',
        '*Vertices 2\n1 "Zoë"\n2 "Al"\n*Edges\n1 2\n',
        ",Zoë,Al\nZoë,0,1\nAl,1,0\n",
    ],
)
def test_a_note_says_that_a_code_page_was_assumed(saved, content):
    graph = read_graph(saved(content.encode("cp1252")))
    assert graph.labels.tolist() == ["Zoë", "Al"]
    assert any("Windows-1252" in note for note in graph.notes)


@pytest.mark.parametrize(
    ("content", "matrix"),
    [
        ("1,2,3\n,5,6\n,,8\n", [[1, 2, 3], [0, 5, 6], [0, 0, 8]]),
        ("1,,,\n2,3,,\n4,5,6,\n7,8,9,1\n", [[1, 0, 0, 0], [2, 3, 0, 0], [4, 5, 6, 0], [7, 8, 9, 1]]),
        (",p,q\np,1,2\nq,3,4\n", [[1, 2], [3, 4]]),
        ("P QUBO 0 2 1 1\nC entries\n0 0 1\n0 1 2\n", [[1, 2], [0, 0]]),
    ],
)
def test_a_typed_qubo_keeps_its_entries(saved, content, matrix):
    assert qubo.read(saved(content)).matrix.toarray().tolist() == matrix


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1,0,0,\n0,2,3,\n0,0,4,\n0,0,0,\n", "expected a square matrix"),
        ("1.5 2 3\n4 5 6\n7 8 9\n1 1 1\n", "expected a square matrix"),
        ("-1 2 3 4\n4 5 6 5\n7 8 9 6\n", "expected a square matrix"),
        ("i,j,value\n1,1,1\n1,2,2\n2,2,3\n", "could be a matrix or a list"),
        ("1,2,3\n4,5,6\n7,x,9\n", "line 3: the entry 'x' is not a finite number"),
    ],
)
def test_a_qubo_loses_no_row_or_column(saved, content, cause):
    with pytest.raises(FormatError, match=cause):
        qubo.read(saved(content))


@pytest.mark.parametrize("limits", [True, False])
def test_a_text_may_be_longer_than_the_largest_index(saved, monkeypatch, limits):
    monkeypatch.setattr(source, "_MAX_INDEX", 10)
    monkeypatch.setattr(words, "_INT32_BYTES", 10)
    assert read_graph(saved("3 2\n1 2 2\n2 3 1\n"), limits=limits).adjacency.toarray().tolist() == PATH


def test_a_gml_edge_with_no_weight_takes_the_default_or_gets_a_note(saved):
    edges = f"{GML} edge [ source 2 target 3 ]"
    graph = read_graph(saved(f"graph [ edge_default [ weight 4.0 ] {edges} ]"))
    assert graph.adjacency.toarray().tolist() == [[0, 2, 0], [2, 0, 4], [0, 4, 0]]
    assert not graph.notes
    graph = read_graph(saved(f"graph [ {edges} ]"))
    assert graph.adjacency.toarray().tolist() == PATH
    assert "were given the weight 1: 1" in graph.notes[0]


def test_a_symmetric_matrix_market_file_with_both_triangles_is_not_doubled(saved):
    content = "%%MatrixMarket matrix coordinate real {}\n3 3 4\n1 2 2\n2 1 2\n2 3 1\n3 2 1\n"
    with pytest.raises(FormatError, match="both triangles"):
        read_graph(saved(content.format("symmetric")))
    assert read_graph(saved(content.format("general"))).adjacency.toarray().tolist() == PATH
