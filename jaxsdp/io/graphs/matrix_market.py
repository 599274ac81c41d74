"""Matrix Market files, read as adjacency matrices. An entry that is given one way only is an edge."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsdp.io.graphs import edges, matrices
from jaxsdp.io.text import Line, Text, quote
from jaxsdp.io.words import count
from jaxsdp.model.graph import Graph

# The banner is looked for in this many bytes at the start.
_BANNER_BYTES = 4096
# The choices for each word of the banner.
_KINDS = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer", "pattern"),
    ("general", "symmetric"),
)


def banner(text: Text) -> list[str] | None:
    """The words after `%%MatrixMarket` at the top of the file, in lower case; None if it is not there."""
    start = text.raw[:_BANNER_BYTES].lower().decode(errors="replace")
    for line in start.split("\n"):
        words = re.sub('[%",;]', " ", line).split()
        if words[:1] == ["matrixmarket"]:
            return words[1:]
    return None


class Entries(NamedTuple):
    n: int
    listed: tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, columns and values
    line_of: Callable[[int], Line]
    is_symmetric: bool  # then only the lower triangle is listed


def read(text: Text, merge: str | None) -> Graph:
    n, listed, line_of, _ = entries(text)
    return edges.join(text, n, listed, merge, line_of)


def entries(text: Text) -> Entries:
    words = banner(text)
    if words is None or len(words) < len(_KINDS):
        raise text.error(1, "expected a banner such as '%%MatrixMarket matrix coordinate real symmetric'")
    for word, allowed in zip(words, _KINDS, strict=False):
        if word not in allowed:
            raise text.error(1, f"a graph needs {' or '.join(allowed)} in the banner, not {quote([word])}")
    _, layout, values, symmetry = words[:4]

    if not text.head():
        raise text.error(None, "nothing follows the banner")
    header = text.first_numbers("rows columns")
    expected = ["rows", "columns", "entries"] if layout == "coordinate" else ["rows", "columns"]
    sizes = [size for size in map(count, header.words) if size is not None]
    if not len(sizes) == len(header.words) == len(expected):
        cause = f"expected '{' '.join(expected)}', found {quote(header.words)}"
        raise text.error(header.number, f"{cause}; if there is no line of sizes, give --format edges")
    matrices.check_shape(text.source, header.number, sizes[0], sizes[1])

    if layout == "array":
        return _read_array(text, header, sizes[0], symmetry == "symmetric")
    fields = ("i", "j") if values == "pattern" else ("i", "j", "weight")
    table = text.counted_table(header, fields, sizes[2], "entries")
    rows, columns, weights = edges.listed(text, header, table, sizes[0])
    if symmetry == "symmetric":
        _refuse_mirrored(text, header, rows, columns, sizes[0])
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
    places, weights = _summed(rows, columns, weights, sizes[0])
    if not np.isfinite(weights).all():
        raise text.error(None, "the sum of a repeated entry is not finite")
    listed = (rows[places], columns[places], weights)
    return Entries(sizes[0], listed, lambda k: text.line_of(places[k], header), symmetry == "symmetric")


def _refuse_mirrored(text: Text, header: Line, rows: np.ndarray, columns: np.ndarray, n: int) -> None:
    """Some writers list the whole of a symmetric matrix, whose entries would then count twice."""
    below, above = rows > columns, rows < columns
    if not (below.any() and above.any()):
        return
    lower = np.unique(rows[below].astype(np.int64) * n + columns[below])
    upper = np.unique(columns[above].astype(np.int64) * n + rows[above])
    if np.array_equal(lower, upper):
        cause = "the banner says symmetric, but both triangles are listed; change it to general"
        raise text.error(header.number, cause)


def _summed(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """Where each entry is first listed, and its value. As in SciPy, repeats add up and zeros vanish."""
    keys = rows.astype(np.int64) * n + columns
    places = np.arange(keys.size)
    if not np.diff(np.sort(keys)).all():
        _, places, which = np.unique(keys, return_index=True, return_inverse=True)
        values = np.bincount(which, values)
    return places[values != 0], values[values != 0]


def _read_array(text: Text, header: Line, n: int, symmetric: bool) -> Entries:
    """Entries come column by column; a symmetric matrix lists only its lower triangle."""
    size = n * (n + 1) // 2 if symmetric else n * n
    table = text.counted_table(header, ("weight",), size, "entries")
    present = np.flatnonzero(table)
    columns, rows = (part[present] for part in np.triu_indices(n)) if symmetric else np.divmod(present, n)
    listed = (rows, columns, table[present, 0])
    return Entries(n, listed, lambda k: text.line_of(present[k], header), symmetric)
