"""Files of which a library would change something in silence, and small files that would cost much."""

import gzip
import io as streams
import re
import zipfile

import numpy as np
import openpyxl
import pytest
import tifffile

from jaxsdp import io
from jaxsdp.io import source
from jaxsdp.io.frames import tiff


def weights(graph):
    upper = np.triu(graph.adjacency.toarray())
    return {f"{graph.labels[i]}{graph.labels[j]}": upper[i, j] for i, j in zip(*upper.nonzero(), strict=True)}


def graphml(keys, *edges):
    listed = "".join(f'<edge id="e" source="{a}" target="{b}">{data}</edge>' for a, b, data in edges)
    return f"<graphml>{keys}<graph>{listed}</graph></graphml>"


def gexf(namespace, *edges):
    declared = '<attributes class="edge"><attribute id="0" title="weight"><default>3</default></attribute>'
    graph = f"<graph>{declared}</attributes><edges>{''.join(edges)}</edges></graph>"
    return f'<gexf xmlns="{namespace}">{graph}</gexf>'


FIVE, NINE = (f'<data key="w">{value}</data>' for value in (5, 9))
NODES = 'graph [ node [ id 1 label "a" ] node [ id 2 label "b&#38;" ] '


@pytest.mark.parametrize("weight", ["5e-05", "1E+20", "-.5", "7", '"2.5"', "+3.e2"])
def test_a_gml_weight_keeps_its_value(saved, weight):
    graph = io.read_graph(
        saved(f"{NODES} # ]\nedge [ source 1 target 2 weight {weight} graphics [ w 1 ] ] ]")
    )
    assert weights(graph) == {"ab&": float(weight.strip('"'))}


@pytest.mark.parametrize(
    ("scope", "default"), [('for="all"', 7), ('for="edge"', 7), ("", 7), ('for="node"', 1)]
)
def test_a_graphml_default_holds_where_its_key_does(saved, scope, default):
    key = f'<key id="d" {scope} attr.name="weight"><default>7</default></key><key id="w" attr.name="weight"/>'
    assert weights(io.read_graph(saved(graphml(key, ("a", "b", FIVE), ("b", "c", ""))))) == {
        "ab": 5,
        "bc": default,
    }


@pytest.mark.parametrize(
    "namespace", ["http://www.gexf.net/1.1draft", "http://www.gexf.net/1.3", "http://gexf.net/1.3"]
)
def test_gexf_in_any_namespace_lists_a_mutual_edge_once(saved, namespace):
    edges = '<edge source="a" target="b" weight="2" type="mutual"/>', '<edge source="b" target="c"/>'
    assert weights(io.read_graph(saved(gexf(namespace, *edges)), merge="sum")) == {"ab": 2, "bc": 3}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (
            graphml('<key id="w" attr.name="weight"/>', ("a", "b", FIVE), ("a", "b", NINE)),
            "is 5, but .* is 9",
        ),
        (graphml('<key id="w" attr.name="weight"/>', ("a", "b", FIVE + NINE)), "several values"),
        (graphml("", ("a", "b", ""))[:-5], "damaged"),
        ("<graphml><graph><hyperedge/></graph></graphml>", "hyperedge"),
        ('<graphml><graph><edge source="a"/></graph></graphml>', "lacks its 'target'"),
        (NODES + "edge [ source 1 target 3 ] ]", "id of no node"),
        (NODES + "edge [ source 1 target 2 weight 1,5 ] ]", "not a number"),
        (NODES + "edge [ source 1 target 2 ]", "cut short"),
    ],
)
def test_a_network_that_has_no_one_meaning_is_refused(saved, content, cause):
    with pytest.raises(io.FormatError, match=cause):
        io.read_graph(saved(content))


SHEET = "xl/worksheets/sheet1.xml"


def workbook(rows, old=b"", new=b"", remarks=()):
    book, plain, edited = openpyxl.Workbook(), streams.BytesIO(), streams.BytesIO()
    for row in rows:
        book.active.append(row)
    for remark in remarks:
        book.create_sheet().append([remark])
    book.save(plain)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(edited, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new) if name == SHEET else source.read(name))
    return edited.getvalue()


def test_a_formula_is_read_only_if_its_value_is_stored(saved):
    rows = [["source", "target", "weight"], ["a", "b", "=3*2"], ["b", "c", 1]]
    empty = re.search(rb"</f>(.*?)</c>", zipfile.ZipFile(saved(workbook(rows))).read(SHEET))[1]
    calculated = workbook(rows, b"</f>" + empty, b"</f><v>6</v>", remarks=["Exported today"])
    assert weights(io.read_graph(saved(calculated))) == {"ab": 6, "bc": 1}
    for stored in (empty, b"<v>0</v>"):
        with pytest.raises(io.FormatError, match="no stored value, first in C2"):
            io.read_graph(saved(workbook(rows, b"</f>" + empty, b"</f>" + stored)))


def test_a_small_file_that_would_cost_much_is_refused(saved):
    far = b'<row r="2000000000"><c r="A2000000000"><v>1</v></c></row>'
    wide = b"".join(b'<row r="%d"><c r="XFD%d"/></row>' % (k, k) for k in range(2, 10_000))
    for read, content, cause in (
        (io.read_graph, workbook([[1, 2]], b"</sheetData>", far + b"</sheetData>"), "beyond"),
        (io.read_graph, workbook([[1, 2]], b"</sheetData>", wide + b"</sheetData>"), "empty cells"),
        (io.read_graph, gzip.compress(b"<graphml>" + b"<a/>" * 10**6), "tags"),
        (io.read_graph, gzip.compress(b"1 2\n" * 10**7, 6), "bytes of text"),
        (io.read_graph, "100000000 1\n1 2 1\n", "vertices"),
        (io.read_sdpa, "1\n1\n100000000\n1\n1 1 1 1 1\n", "rows"),
    ):
        with pytest.raises(io.FormatError, match=cause):
            read(saved(content))


FRAMES = np.arange(1, 9, dtype=np.uint16)[:, None, None] * np.ones((16, 16), np.uint16)


def read_tiff(path):
    with source.opened(path, True) as opened:
        return tiff.read(opened)


def test_pages_that_are_stored_differently_keep_their_order(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for index, frame in enumerate(FRAMES):
            file.write(frame, compression="zlib" if index % 2 else None, metadata=None)
    np.testing.assert_array_equal(read_tiff(tmp_path / "a.tif"), FRAMES)


def test_a_stack_that_is_not_all_there_or_has_channels_is_refused(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, FRAMES, imagej=True, truncate=True)
    np.testing.assert_array_equal(read_tiff(path), FRAMES)
    path.write_bytes(path.read_bytes()[:-600])
    with pytest.raises(io.FormatError, match="cut short"):
        read_tiff(path)
    tifffile.imwrite(path, FRAMES.reshape(4, 2, 16, 16), imagej=True, metadata={"axes": "TCYX"})
    with pytest.raises(io.FormatError, match="2 channels"):
        read_tiff(path)
    parts = '<OME><UUID FileName="a.tif"/><UUID FileName="b.tif"/></OME>'
    tifffile.imwrite(path, FRAMES, description=f'<?xml version="1.0"?>{parts}', metadata=None)
    with pytest.raises(io.FormatError, match=r"b\.tif"):
        read_tiff(path)
