"""Matrix Market files, read as adjacency matrices. An entry that is given one way only is an edge."""

import numpy as np

from jaxsdp.io import edges
from jaxsdp.io.text import Line, Text, count, quote
from jaxsdp.model.graph import ConflictingEdge, Graph, from_edges

_KINDS = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "pattern"),
    ("general", "symmetric"),
)


def banner(text: Text) -> list[str] | None:
    """The words after `%%MatrixMarket` at the top of the file, in lower case; None if it is not there."""
    for line in text.data[:4096].lower().decode(errors="replace").split("\n"):
        words = line.replace("%", " ").split()
        if words[:1] == ["matrixmarket"]:
            return words[1:]
    return None


def read(text: Text) -> Graph:
    words = banner(text)
    if words is None or len(words) < len(_KINDS):
        raise text.error(1, "expected a banner such as '%%MatrixMarket matrix coordinate real symmetric'")
    for word, allowed in zip(words, _KINDS, strict=False):
        if word not in allowed:
            raise text.error(1, f"a graph needs {' or '.join(allowed)} in the banner, not {quote([word])}")
    _, layout, values, symmetry = words[:4]

    header = next(text.lines(), None)
    if header is None:
        raise text.error(None, "nothing follows the banner")
    expected = ["rows", "columns", "entries"][: 3 if layout == "coordinate" else 2]
    sizes = [size for size in map(count, header.words) if size is not None]
    if not len(sizes) == len(header.words) == len(expected):
        raise text.error(header.number, f"expected '{' '.join(expected)}', found {quote(header.words)}")
    if sizes[0] != sizes[1] or sizes[0] == 0:
        raise text.error(
            header.number,
            f"the matrix is {sizes[0]:,} by {sizes[1]:,}, but a graph's is square and not empty",
        )

    if layout == "array":
        return _read_array(text, header, sizes[0], symmetry == "symmetric")
    fields = ("i", "j") if values == "pattern" else ("i", "j", "weight")
    table = edges.counted_table(text, header, fields, sizes[2], "entries")
    return edges.to_graph(text, header, table, sizes[0])


def _read_array(text: Text, header: Line, n: int, symmetric: bool) -> Graph:
    """Entries come column by column; a symmetric matrix lists only its lower triangle."""
    table = edges.counted_table(
        text, header, ("weight",), n * (n + 1) // 2 if symmetric else n * n, "entries"
    )
    present = np.flatnonzero(table)
    columns, rows = (part[present] for part in np.triu_indices(n)) if symmetric else np.divmod(present, n)
    try:
        return from_edges(n, rows, columns, table[present, 0])
    except ConflictingEdge as conflict:
        first, second = (text.line_of(present[k], header).number for k in (conflict.first, conflict.second))
        raise text.error(second, f"this weight differs from that of the same edge on line {first}") from None
