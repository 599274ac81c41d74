"""Formats that are known and not read. Each is refused by its name, and not taken for another."""

import re

from jaxsdp.io.source import Source

_SEARCHED_BYTES = 2**12
_AS_CSV = "save the table as CSV"
_AS_EDGES = "write the graph as an edge list or as GraphML"
_AS_SDPA = "convert it to SDPA's format, or state it in CVXPY"
QBSOLV = "a QUBO in qbsolv's format"
_COMMENTS = rb"(?:(?:[#*]|c\b|//)[^\n]*\n|\s)*+"
# The name, what the file starts with, the endings that tell it too, and what to do.
_FORMATS = (
    ("a CBF file (the Conic Benchmark Format)", _COMMENTS + rb"VER\s+\d\s", (".cbf",), _AS_SDPA),
    ("an MPS file", _COMMENTS + rb"NAME\b[^\n]*\n(?s:.*?)^ROWS\s*$", (".mps",), _AS_SDPA),
    (
        "a file in the LP or PTF format",
        rb"(?:\\[^\n]*\s+)*(?i:m(?:in|ax)imize)\s*\n|Task '",
        (".lp", ".ptf"),
        _AS_SDPA,
    ),
    (QBSOLV, _COMMENTS + rb"p\s+qubo\b", (".qubo",), "give it to jaxsdp qubo"),
    ("a graph in igraph's LGL format", rb"(?:# \S+\r?\n(?:[^#\s]+(?: \S+)?\r?\n)+){3}", (".lgl",), _AS_EDGES),
    ("an adjacency list of networkx", rb"#[^\n]*\n# GMT ", (".adjlist",), _AS_EDGES),
    (
        "a Graphviz DOT file",
        _COMMENTS + rb"(?:strict\s+)?(?:di)?graph\b[^\n\[{,;]*\s*\{\s*[^'}]",
        (".dot", ".gv"),
        _AS_EDGES,
    ),
    ("a graph6 or sparse6 file", rb">>(?:graph|sparse|digraph)6<<", (".g6", ".s6"), _AS_EDGES),
    ("a LEDA graph", _COMMENTS + rb"LEDA\.GRAPH", (".gw", ".leda"), _AS_EDGES),
    ("a UCINET DL file", rb"(?i:dl\s+n\s*=)", (), _AS_EDGES),
    ("a Harwell-Boeing file", None, (".rb", ".hb", ".rsa", ".rua"), "write it as Matrix Market"),
    (
        "a JSON file",
        rb'\s*(?:\{\s*"[^"\n]*"\s*:|\[\s*\{\s*")',
        (".json",),
        "write it in one of the formats that are read",
    ),
    ("a Parquet or Arrow file", rb"PAR1\x15|ARROW1\0", (".parquet", ".feather"), _AS_CSV),
    ("an HDF5 file", rb"\x89HDF", (), "write it in one of the formats that are read"),
    ("a Python pickle", rb"\x80[\x02-\x05]", (), "write it in one of the formats that are read"),
    ("an R data file", rb"RD[XA]\d\n|X\n\0\0\0", (), _AS_CSV),
    ("an Excel 97 workbook (.xls)", rb"\xd0\xcf\x11\xe0", (), "save it as .xlsx or CSV"),
    ("an OpenDocument file", rb"PK(?s:.{28})mimetype", (".ods",), "save it as .xlsx or CSV"),
    ("a 7z, RAR or Zstandard archive", rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd", (), "unpack it first"),
)


def refuse(source: Source, but: str | None = None) -> None:
    """Raise if the file is in such a format, unless the user has named another."""
    start = source.data[:_SEARCHED_BYTES]
    for name, pattern, endings, advice in () if source.is_stated else _FORMATS:
        if name != but and (source.ending in endings or (pattern and re.match(pattern, start, re.MULTILINE))):
            raise source.error(
                None, f"this is {name}, which is not read{' here' * (name == QBSOLV)}; {advice}"
            )
