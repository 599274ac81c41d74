"""Each writer draws a problem and returns its file, its reader, and what that must find."""

import bz2
import gzip
import lzma
import re
import sys
import types
import zipfile
from io import BytesIO

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jaxsdp import io
from jaxsdp.io.conic import sdpa


def lines(*rows):
    return "".join((row if isinstance(row, str) else " ".join(map(str, row))) + "\n" for row in rows)


def weights(rng, *shape):
    return rng.choice([-3, -0.25, 1, 1.5, 2, 12345.125], shape)


def draw_graph(rng):
    """A path through all vertices, and further edges: the matrix, and its rows (i, j, weight) from 1."""
    n = int(rng.integers(6, 12))
    upper = np.triu(weights(rng, n, n) * ((rng.random((n, n)) < 0.4) | np.eye(n, k=1, dtype=bool)), 1)
    return upper + upper.T, [(i + 1, j + 1, upper[i, j]) for i, j in np.argwhere(upper)]


def graph_in(format):
    def read(path):
        graph = io.read_graph(path)
        order = np.argsort(graph.labels)
        return graph.format, graph.adjacency.toarray()[order][:, order]

    def decorate(write):
        def case(rng):
            matrix, edges = draw_graph(rng)
            return write(matrix, edges, rng), read, (format, matrix)

        return case

    return decorate


@graph_in("gset")
def gset(matrix, edges, rng):
    return lines((len(matrix), len(edges)), *edges)


@graph_in("edges")
def numbered(matrix, edges, rng):
    return lines(*((7 * i - 7, 7 * j - 7, w) for i, j, w in edges))


@graph_in("edges")
def labelled(matrix, edges, rng):
    return lines("source target weight", *((f"É{i:02}", f"É{j:02}", w) for i, j, w in edges))


@graph_in("metis")
def metis(matrix, edges, rng):
    rows = ([x for j in np.flatnonzero(row) for x in (j + 1, row[j])] for row in matrix)
    return lines((len(matrix), len(edges), 11), *([5, *row] for row in rows))


@graph_in("mtx")
def mtx(matrix, edges, rng):
    return lines("%%MatrixMarket matrix coordinate real general", (*matrix.shape, len(edges)), *edges)


@graph_in("dimacs")
def dimacs(matrix, edges, rng):
    return lines("c drawn", ("p edge", len(matrix), len(edges)), *(("e", *edge) for edge in edges))


@graph_in("npz")
def npz(matrix, edges, rng):
    kind, file = rng.choice(["csr", "csc", "coo", "dia", "bsr"]), BytesIO()
    scipy.sparse.save_npz(file, scipy.sparse.coo_array(matrix).asformat(kind), compressed=rng.random() < 0.5)
    return file.getvalue()


@graph_in("mat")
def mat(matrix, edges, rng):
    stored, file = scipy.sparse.csc_array(matrix) if rng.random() < 0.7 else matrix, BytesIO()
    variables = {"Problem": {"name": "drawn", "id": 3, "A": stored}} if rng.random() < 0.5 else {"W": stored}
    scipy.io.savemat(file, variables, do_compression=rng.random() < 0.4)
    return b"MATLAB 5.0".ljust(116) + file.getvalue()[116:]  # without the time of writing


def formula_in(form):
    def read(path):
        formula = io.read_formula(path)
        return formula.variables, formula.clauses, formula.weights

    def case(rng):
        clauses = np.vstack([rng.integers(1, 6, (9, 2)) * rng.choice([-1, 1], (9, 2)), [5, -5]])
        soft, hard = rng.choice([0, -2, 1.5, 7], 10), np.arange(10) % 4 == 1
        header, marks = {
            "cnf": (["p cnf 5 10"], [[]] * 10),
            "wcnf": (["p wcnf 5 10 7.5"], np.where(hard, 8, soft)[:, None]),
            "2022": ([], np.where(hard, "h", soft.astype(str))[:, None]),
        }[form]
        rows = ([*mark, *dict.fromkeys(clause), 0] for mark, clause in zip(marks, clauses, strict=True))
        return (
            lines(*header, *rows),
            read,
            (5, clauses, np.ones(10) if form == "cnf" else np.where(hard, np.inf, soft)),
        )

    return case


def read_matrices(path):
    problem = io.read_qap(path)
    return problem.A, problem.B


def qaplib(rng):
    A, B = weights(rng, 2, 5, 5)
    return lines("5", *A, *B), read_matrices, (A, B)


def tsplib(rng):
    points = rng.integers(400, size=(7, 2)) / 4
    header = ("NAME: drawn", "TYPE : TSP", "DIMENSION: 7", "EDGE_WEIGHT_TYPE: EUC_2D", "NODE_COORD_SECTION")
    distances = np.floor(np.linalg.norm(points[:, None] - points, axis=2) + 0.5)
    content = lines(*header, *((k + 1, *points[k]) for k in rng.permutation(7)), "EOF")
    return content, read_matrices, (np.roll(np.eye(7), 1, axis=1), distances)


def sparse_sdpa(rng):
    matrix, rows, columns = np.nonzero(np.triu(np.ones((3, 3, 3))) * (rng.random((3, 3, 3)) < 0.7))
    c, values = weights(rng, 2), weights(rng, rows.size)
    entries = zip(matrix, [1] * rows.size, rows + 1, columns + 1, values, strict=True)
    return lines("2", "1", "3", c, *entries), sdpa.parse, ((3,), c, matrix, rows, columns, values)


def zipped(content):
    file = BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo("problem"), content)
    return file.getvalue()


TEXTS = {
    **{
        "gset": gset,
        "numbered": numbered,
        "labelled": labelled,
        "metis": metis,
        "mtx": mtx,
        "dimacs": dimacs,
    },
    **{form: formula_in(form) for form in ("cnf", "wcnf", "2022")},
    **{"qaplib": qaplib, "tsplib": tsplib, "sdpa": sparse_sdpa},
}
CASES = {**TEXTS, "npz": npz, "mat": mat}
SPELLINGS = {
    "plain": str,
    "tabs": lambda text: text.replace(" ", "\t"),
    "commas": lambda text: text.replace(" ", ","),
    "semicolons": lambda text: text.replace(" ", ";").replace(".", ","),
    "padding": lambda text: text.replace(" ", "   ").replace("\n", " \n "),
    "quotes": lambda text: re.sub(r"\S+", r'"\g<0>"', text).replace(" ", ","),
    "Fortran": lambda text: re.sub(r"\d+\.\d+", lambda x: f"{float(x[0]):.9E}".replace("E", "D"), text),
    "upper case": str.upper,
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \n"),
    "a title": lambda text: "Données of the second run\n" + text,
    "comments": lambda text: "# café\n" + text + "% done\n",
    "no final newline": str.rstrip,
}
ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
PACKERS = (bytes, lambda content: gzip.compress(content, mtime=0), bz2.compress, lzma.compress)


@pytest.mark.parametrize("name", TEXTS)
def test_a_restyled_file_reads_as_the_clean_one(saved, name):
    rng = np.random.default_rng(0)
    for spelling in [*SPELLINGS] * 3:
        if (name, spelling) == ("sdpa", "quotes"):  # where a quote starts a comment
            continue
        text, read, expected = TEXTS[name](rng)
        text = SPELLINGS[spelling](text).replace("\n", rng.choice(["\n", "\r\n", "\r"]))
        content = rng.choice([*PACKERS, zipped])(text.encode(rng.choice(ENCODINGS)))
        np.testing.assert_equal(tuple(read(saved(content))), expected, err_msg=spelling)


@pytest.mark.parametrize("name", ["npz", "mat"])
def test_a_binary_file_reads_back(saved, name):
    rng = np.random.default_rng(0)
    for _ in range(30):
        content, read, expected = CASES[name](rng)
        np.testing.assert_equal(read(saved(rng.choice(PACKERS)(content))), expected)


@pytest.mark.parametrize("name", CASES)
def test_standard_input_is_a_file(monkeypatch, name):
    content, read, expected = CASES[name](np.random.default_rng(1))
    stream = BytesIO(gzip.compress(content.encode() if name in TEXTS else content))
    monkeypatch.setattr(sys, "stdin", types.SimpleNamespace(buffer=stream))
    np.testing.assert_equal(tuple(read("-")), expected)


DAMAGE = [
    *(bytes([byte]) for byte in b'0019  \n\n\t.,;-eh%#"*x\0\xff\x85\f'),
    b"",
    b"nan",
    b"e999",
    b"9" * 25,
]


@pytest.mark.parametrize("name", CASES)
def test_a_mutated_file_loads_or_gives_the_readers_own_error(saved, name):
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(150):
        content, read, _ = CASES[name](rng)
        if name in TEXTS:
            content = SPELLINGS[rng.choice([*SPELLINGS])](content).encode()
        content = bytearray(rng.choice(PACKERS[:3])(content) if rng.random() < 0.1 else content)
        for _ in range(rng.integers(1, 3)):
            at, damage = rng.integers(len(content)), DAMAGE[rng.integers(len(DAMAGE))]
            content[at : at + (rng.integers(3) if name in TEXTS else len(damage))] = damage
        path = saved(content[: rng.integers(len(content))] if rng.random() < 0.1 else content)
        try:
            # A damaged count of vertices may be too large for the dense copy that `read` makes.
            io.read_graph(path) if read.__qualname__.startswith("graph") else read(path)
            outcomes.add("loaded")
        except io.FormatError as error:
            assert str(error).startswith(str(path)) and len(str(error).splitlines()) == 1
            outcomes.add("refused")
    assert outcomes == {"loaded", "refused"}
