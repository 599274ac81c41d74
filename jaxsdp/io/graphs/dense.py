"""Adjacency matrices written out in full as text or CSV, with or without labels for the rows and columns."""

import copy
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxsdp.io import columns, dialect
from jaxsdp.io.graphs import edges, labels, matrices
from jaxsdp.io.graphs.table import counts_up, filled
from jaxsdp.io.source import FormatError
from jaxsdp.io.text import TOP, Line, Text
from jaxsdp.model.graph import Graph

# A matrix has fewer lines than bytes in a row, but for blank lines and this many titles. Of its last row, at
# most the next number of bytes are looked at.
_SPARE_LINES = 200
_LONGEST_ROW = 2**20
# Up to this order a matrix has the shape of an edge list.
_LIST_WIDTH = 3
_AMBIGUOUS = "this could be a matrix or a list of edges; give --format dense or --format edges"


class Found(NamedTuple):
    text: Text
    cells: np.ndarray  # (n, n): the indices of the entries among the words
    names: list[str] | None


def find(text: Text) -> Found | None:
    """None unless the file is such a matrix. If the user has said so, its entries need not look like one."""
    last = text.raw[-_LONGEST_ROW:].rstrip()
    last = last[last.rfind(b"\n") + 1 :]
    is_long = text.raw.count(b"\n") > 2 * (len(last) + _SPARE_LINES)
    if is_long and not text.source.is_stated:
        return None
    try:
        text = copy.copy(text).clean_cells()
    except FormatError:
        return None
    lines = [line._replace(words=filled(line)) for line in text.head()]
    counts = text.widths(TOP)
    starts = text.words.before[:-1][counts > 0]
    counts = counts[counts > 0]
    if not lines:
        return None
    # The cells in each row up to the last that is not empty.
    ends = np.arange(1, counts.sum() + 1, dtype=starts.dtype) * ~text.are_empty(slice(None))
    widths = np.maximum.reduceat(ends, starts) - starts
    for top, line in enumerate(lines[: _SPARE_LINES // 2]):
        n = counts.size - top
        below = slice(top + 1, None)
        if (found := _under(text, line, starts[below], counts[below])) is not None:
            is_long = widths[below] > found.cells.max(axis=1) + 1 - starts[below]
            text.refuse(is_long, starts[below], "this row has more entries than the matrix has columns")
            return found
        # With no header, the rows may still start with labels.
        for skip in (0, 1) if n >= 2 and counts[top:].min() >= n else ():
            cells = starts[top:, None] + skip + np.arange(n)
            fits = widths[top:].max() == n + skip <= counts[top:].min()
            if fits and _is_adjacency(text, cells, is_bare=not skip):
                names = _spelled(text, starts[top:]) if skip else None
                if names is None or _could_label(text, names):
                    return Found(text, cells, names)
        is_number = [text.number(word) is not None for word in line.words or [""]]
        if is_number[-1] and (is_number[0] or widths[top] >= widths[-1]):
            break  # this is no title
    return None


def _under(text: Text, header: Line, starts: np.ndarray, counts: np.ndarray) -> Found | None:
    """The matrix whose columns this line names."""
    n = starts.size
    names = header.words[-n:]
    has_corner = len(header.words) == n + 1 and text.number(header.words[0]) is None
    if n < 2 or len(set(names) - {""}) < n or not (has_corner or len(header.words) == n) or counts.min() < n:
        return None
    firsts = _spelled(text, starts)
    # R's data frames put an X before names that start with a digit, and V before the numbers of columns.
    for prefix in ("", "X", "V") if counts.min() > n else ():
        if {prefix + first for first in firsts} == set(names):
            place = {name: k for k, name in enumerate(names)}
            order = np.array([place[prefix + first] for first in firsts])
            found = Found(text, starts[:, None] + 1 + order, firsts)
            is_numbered = None not in map(text.number, names) and not counts_up(firsts)
            if is_numbered and not header.words[0] and text.are_empty(found.cells.diagonal()).all():
                cause = (
                    "this row could hold labels or entries; start it with a name if labels, or else with 0"
                )
                raise text.error(header.number, cause)
            return found if _is_no_indexed_list(found) else None
    cells = starts[:, None] + np.arange(n)
    is_plain = n >= _LIST_WIDTH and not has_corner and counts.max() == n and not columns.is_named(names)
    is_matrix = is_plain and _could_label(text, names) and _is_adjacency(text, cells, is_bare=False)
    return Found(text, cells, names) if is_matrix else None


def _could_label(text: Text, names: list[str]) -> bool:
    """For the labels of one side only. Numbers with signs or fractions are more likely entries."""
    numbers = [name for name in names if text.number(name) is not None]
    is_data = 2 * len(numbers) > len(names) and not all(map(str.isdigit, numbers))
    return all(names) and len(set(names)) == len(names) and not is_data


def _entries(text: Text, cells: np.ndarray) -> np.ndarray:
    return np.where(text.are_empty(cells), 0, text.words.values[cells])


def _is_no_indexed_list(found: Found) -> bool:
    """pandas and R number rows and columns alike, so a list of two or three edges has a matrix's labels."""
    text, cells, names = found
    if text.source.is_stated or len(cells) > _LIST_WIDTH or not counts_up(names or []):
        return True
    values = _entries(text, cells)
    if not np.isnan(values).any() and values.diagonal().any():
        raise text.error(None, _AMBIGUOUS)
    return not np.isnan(values).any()


def _is_adjacency(text: Text, cells: np.ndarray, is_bare: bool) -> bool:
    """Whether these numbers are more likely a matrix than a table of edges."""
    values = _entries(text, cells)
    # Too few words for a row or a column of labels are faults, which `values_of` points out.
    may_be_faulty = is_bare and (text.source.is_stated or len(cells) > _LIST_WIDTH)
    if np.isnan(values).sum() > may_be_faulty * (len(cells) - 2):
        return False
    if text.source.is_stated:
        return True
    values = np.where(np.isnan(values), 0, values)
    is_symmetric = np.allclose(values, values.T)
    is_hollow = not values.diagonal().any()
    if len(cells) > _LIST_WIDTH:
        return is_symmetric or is_hollow
    is_one_way = not (values * values.T).any() or np.isin(values, (0, 1)).all()
    is_laplacian = is_symmetric and np.allclose(values.sum(axis=1), 0)
    is_likely = is_laplacian or (is_hollow and (is_symmetric or is_one_way))
    if len(cells) == 2 and is_bare and is_likely and values[0, 1] != 1:
        raise text.error(None, _AMBIGUOUS)
    return bool(is_likely and (len(cells) == _LIST_WIDTH or (is_symmetric and not is_bare)))


def _spelled(text: Text, words: np.ndarray) -> list[str]:
    return [dialect.restore(text.words[word]) for word in words]


def values_of(found: Found) -> tuple[np.ndarray, np.ndarray | None]:
    """The matrix, with zero for an empty cell, and any labels of its rows."""
    text, cells, names = found
    values = _entries(text, cells)
    text.check_numbers(values.ravel(), cells.ravel(), ("the entry",))
    if names is None:
        return values, None
    found_labels, rows = labels.of_names(text.source, names)
    order = np.argsort(rows)
    return values[order][:, order], found_labels


def read(found: Found, merge: str | None) -> Graph:
    values, names = values_of(found)
    graph = matrices.to_graph(found.text.source, scipy.sparse.coo_array(values), merge, names)
    return graph if names is None else edges.noted(graph, *labels.notes(names))
