import lzma
import re

import pytest

from jaxsdp import io
from jaxsdp.io import qaplib
from jaxsdp.io.conic import sdpa

REFUSED = {
    "G59_truncated.txt": "promises 29,570 edges",
    "Hamrle1.mtx": "--merge",
    "Ragusa16.mtx": "--merge",
    "sherman4.mtx": "--merge",
    "randu1.cnf": "more than two literals",
    "clq1-cv160c800l2g1.wcnf": "more than two literals",
    "qkd_fortran_overflow_INVALID.dat-s": "not a finite number",
    "scipsdp_example_TT.dat-s.gz": "integer variables",
    "scipsdp_example_small.dat-s": "integer variables",
}
# Where neither reference.tsv nor the file's header has the sizes, or the header counts something else.
SIZES = {
    "auctions_wt-cat_sched_60_70_0003.txt.wcnf": (86, 2345),
    "small.wcnf": (4, 7),
    "homer.col": (561, 1628),
    "queen5_5.col": (25, 160),
    "ca-GrQc.txt": (5242, 14484),
    "wiki-Vote.txt": (7115, 100762),
    "G14_utf16.txt": (800, 4694),
    "G1_no_header.txt": (800, 19176),
    "clrs_example.dat-s": (3, 4),
    "moi_issue_1541.dat-s": (3, 6),
    "ncpol2sdpa_repo_example.dat-s": (22, 16),
    "sdpa_example1.dat": (3, 2),
    "sdpa_example1.dat-s": (3, 2),
    "sdpa_example2.dat": (5, 7),
    "smcp_mtxnorm_p400_q10_r200_d1.dat-s.bz2": (201, 410),
    "trto1.dat-s": (36, 61),
    "trto3.dat-s": (544, 865),
    "tru3.dat-s": (36, 85),
    "vib3.dat-s": (36, 97),
}
GRAPH_FORMATS = {"dimacs": "dimacs", "complement": "dimacs", "metis": "metis", "mtx": "mtx", "snap": "edges"}


def sizes_read(path):
    folder = path.parent.name
    if folder.startswith("sdp"):
        entries = sdpa.parse(path)
        return entries.c.size, sum(map(abs, entries.blocks))
    if folder == "cnf":
        formula = io.read_formula(path)
        return formula.variables, len(formula.clauses)
    if folder in ("qaplib", "tsplib"):
        return (len(qaplib.read_solution(path)[1] if path.suffix == ".sln" else io.read_qap(path).B),)
    graph = io.read_graph(path)
    assert graph.format == GRAPH_FORMATS.get(folder, "mtx" if path.suffix == ".mtx" else "gset"), path
    return graph.vertices, graph.edges


def sizes_stated(path):
    table = path.with_name("reference.tsv")
    if path.name in SIZES:
        return SIZES[path.name]
    if table.exists() and path.parent.name != "cnf":
        rows = {name: sizes for name, *sizes in map(str.split, table.read_text().splitlines())}
        row = rows.get(path.name) or rows[path.stem]
        return tuple(map(int, row[: 1 if path.parent.name in ("qaplib", "tsplib") else 2]))
    content = lzma.decompress(path.read_bytes()) if path.suffix == ".xz" else path.read_bytes()
    pattern = rb"(?m)^\d+ (\d+) (\d+)" if path.suffix == ".mtx" else rb"(?m)^(?:p \w+)? *(\d+) +(\d+)"
    return tuple(map(int, re.search(pattern, content).groups()))


def test_every_file_has_its_sizes_or_is_refused_for_its_reason(data):
    paths = [
        path for path in sorted(data.rglob("*")) if path.is_file() and path.suffix not in (".md", ".tsv")
    ]
    assert {path.name for path in paths} >= {*REFUSED, *SIZES}
    for path in paths:
        if path.name in REFUSED:
            with pytest.raises(io.FormatError, match=REFUSED[path.name]):
                sizes_read(path)
        else:
            assert sizes_read(path) == sizes_stated(path), path
