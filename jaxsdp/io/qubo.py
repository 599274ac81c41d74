"""Files that hold the matrix Q of xᵀ Q x: lists of Biq Mac and the OR-Library, qbsolv's, and matrices."""

import os
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxsdp.formats import QUBO_FORMATS
from jaxsdp.io import foreign, matlab, workbook
from jaxsdp.io.columns import is_weight
from jaxsdp.io.graphs import dense, edges, matrices, matrix_market
from jaxsdp.io.graphs import reader as graphs
from jaxsdp.io.graphs.table import counts_up
from jaxsdp.io.source import Source, check_choice, opened
from jaxsdp.io.text import TOP, Line, Text, quote
from jaxsdp.io.words import count

_FIELDS = ("i", "j", "value")
_ONCE = "each entry off the diagonal counts once"
_TWICE = "each entry off the diagonal counts twice, as Q[i, j] and as Q[j, i]"
_AMBIGUOUS = "this could be a matrix or a list of entries with no header; give --format dense for a matrix"


class Qubo(NamedTuple):
    matrix: scipy.sparse.csr_array
    format: str
    notes: tuple[str, ...]  # the convention first
    labels: np.ndarray  # the file's own name for each variable
    is_maximum: bool = False  # whether the format says so


def read(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    limits: bool = True,
    instance: int | None = None,
    off_diagonal: str | None = None,
) -> Qubo:
    """`instance` counts from 1. `off_diagonal` is "once" or "twice", in place of the format's convention."""
    check_choice("format", format, QUBO_FORMATS)
    with opened(path, limits) as source:
        source.is_stated = format is not None
        foreign.refuse(source, but=foreign.QBSOLV)
        notes = workbook.to_csv(source) if source.is_workbook else []
        found = _read(source, format, instance)
        if instance not in (None, 1) and found.format != "orlib":
            raise source.error(None, f"there is no instance {instance}: the file holds one")
        matrix = found.matrix
        is_one_way = not scipy.sparse.triu((matrix != 0).multiply(matrix.T != 0), 1).count_nonzero()
        is_twice = found.format in ("biqmac", "orlib") and is_one_way
        if is_twice if off_diagonal is None else off_diagonal == "twice":
            matrix = matrix + matrix.T - scipy.sparse.diags_array(matrix.diagonal())
            notes = [_TWICE, *notes]
        else:
            notes = [_ONCE if is_one_way else f"{_ONCE}, and both triangles are given", *notes]
        if not np.isfinite(matrix.data).all():
            raise source.error(None, "an entry is not a finite number")
    return found._replace(matrix=scipy.sparse.csr_array(matrix), notes=(*notes, *found.notes))


def _read(source: Source, format: str | None, instance: int | None) -> Qubo:
    format = format or graphs.binary_format(source)
    if format == "mat":
        matrix, notes = matlab.read(source)
        return _of_matrix(matrix, format, first=1)._replace(notes=notes)
    if format in ("npz", "npy"):
        return _of_matrix(
            (matrices.read_npz if format == "npz" else matrices.read_npy)(source), format, first=0
        )

    text = Text(source)
    if format == "mtx" or (format is None and matrix_market.banner(text)):
        n, (rows, columns, values), _, is_symmetric = matrix_market.entries(text.clean())
        matrix = scipy.sparse.coo_array((values, (rows, columns)), (n, n))
        return _of_matrix(
            matrix + scipy.sparse.tril(matrix, -1).T if is_symmetric else matrix, "mtx", first=1
        )
    if format != "dense":
        lines = text.clean(initials=b"cC").head()
        header = next((line for line in lines if " ".join(line.words[:2]).lower() == "p qubo"), None)
        if format == "qbsolv" or (format is None and header is not None):
            return _of_qbsolv(text, header)
        if format is not None or _has_counts(text):
            return _of_lists(text, instance)

    was_stated, source.is_stated = source.is_stated, True  # any square table is a Q
    if (found := dense.find(Text(source))) is None:
        raise source.error(
            None, "expected a square matrix, or a line 'variables entries' and then 'i j value'"
        )
    values, names = dense.values_of(found)
    if names is not None and names.dtype.kind in "iu" and not counts_up(list(map(str, names))):
        raise source.error(None, "the matrix is not square, or has a cell that is no number in its first row")
    ends = values[:, :2]
    could_be_list = names is None or is_weight(str(names[-1]))
    if not was_stated and could_be_list and len(values) == len(_FIELDS) and not (values == values.T).all():
        is_numbered = np.isin(ends, np.arange(len(_FIELDS) + 1)).all() and (ends[:, 0] <= ends[:, 1]).all()
        if is_numbered and np.tril(values, -1).any():
            raise source.error(None, _AMBIGUOUS)
    qubo = _of_matrix(values, "dense", first=1)
    return qubo if names is None else qubo._replace(labels=names)


def _of_matrix(matrix: np.ndarray | scipy.sparse.sparray, format: str, first: int) -> Qubo:
    matrix = scipy.sparse.csr_array(matrix)
    return Qubo(matrix, format, notes=(), labels=first + np.arange(matrix.shape[0]))


def _has_counts(text: Text) -> bool:
    """Whether the first line of numbers is shorter than the rows of three that follow."""
    lines = [line for line in text.head() if text.number(line.words[0]) is not None][:4]
    widths = [len(line.words) for line in lines]
    if widths == [1, 2, 3, 4]:  # a lower triangle
        return False
    return widths[:2] in ([2, 3], [1, 2]) or (widths == [2] and lines[0].words[1] == "0")


def _of_lists(text: Text, instance: int | None) -> Qubo:
    """The OR-Library has the number of instances first, and then each in the form of Biq Mac."""
    header = text.first_numbers("variables entries")
    if len(header.words) != 1:
        n, promised = _counts(text, header)
        return _of_table(text, header, text.counted_table(header, _FIELDS, promised, "entries"), n, "biqmac")

    widths = text.widths(header)
    starts = np.flatnonzero(widths == 2)
    text.check_count(header, count(header.words[0]) or 0, starts.size, "instances")
    if not 1 <= (instance or 1) <= starts.size:
        raise text.error(None, f"there is no instance {instance}: the file holds {starts.size:,}")
    start, end = np.append(starts, [widths.size])[(instance or 1) - 1 :][:2]
    own = text.line_at(text.words.before[header.number + start])
    n, promised = _counts(text, own)
    lines = widths[start + 1 : end]
    if (is_wrong := (lines != 0) & (lines != len(_FIELDS))).any():
        raise text.unexpected(
            text.line_at(text.words.before[own.number + np.argmax(is_wrong)]), " ".join(_FIELDS)
        )
    text.check_count(own, promised, int(np.count_nonzero(lines)), "entries")
    table = text.numbers(own, "the number", last_line=header.number + end)[0].reshape(-1, len(_FIELDS))
    note = f"instance {instance or 1} of {starts.size:,}; --instance chooses another"
    return _of_table(text, own, table, n, "orlib")._replace(
        notes=(note,) * (starts.size > 1), is_maximum=True
    )


def _counts(text: Text, header: Line) -> tuple[int, int]:
    n, promised = (count(word) for word in [*header.words, ""][:2])
    if not n or promised is None or len(header.words) != 2:
        raise text.unexpected(header, "variables entries")
    return n, promised


def _of_qbsolv(text: Text, header: Line | None) -> Qubo:
    expected = "p qubo topology variables diagonals couplers"
    if header is None:
        raise text.error(None, f"expected a line '{expected}'")
    n, diagonals, couplers = (count(word) for word in [*header.words, *[""] * 6][3:6])
    if not n or diagonals is None or couplers is None:
        raise text.unexpected(header, expected)
    if any(text.number(line.words[0]) is not None for line in text.head(TOP) if line.number < header.number):
        raise text.error(header.number, f"entries come before {quote(header.words)}")
    return _of_table(
        text, header, text.counted_table(header, _FIELDS, diagonals + couplers, "entries"), n, "qbsolv"
    )


def _of_table(text: Text, header: Line, table: np.ndarray, n: int, format: str) -> Qubo:
    """Repeated entries add up."""
    text.source.check_size(header.number, n, "variables")
    first = int(format != "qbsolv")
    if (wrong := edges.not_vertices(table[:, :2] + 1 - first, n)).any():
        row, column = np.unravel_index(np.argmax(wrong), wrong.shape)
        line = text.line_of(int(row), header)
        cause = f"variable {line.words[column]} is not a whole number from {first} to {n - 1 + first:,}"
        raise text.error(line.number, cause)
    rows, columns = table[:, :2].astype(np.int64).T - first
    return _of_matrix(scipy.sparse.coo_array((table[:, 2], (rows, columns)), (n, n)), format, first)
