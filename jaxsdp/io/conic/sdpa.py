"""SDPA's format, sparse and dense: maximise tr(F₀ Y) over block diagonal Y ⪰ 0 with tr(Fᵢ Y) = cᵢ.

The file gives m, the number of blocks, their orders and c. Lines `matrix block row column value` follow, or
in the dense form every entry in turn. A block of order −k is diagonal.
"""

import itertools
import os
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse

from jaxsdp.io import foreign, matlab
from jaxsdp.io.source import Source, opened
from jaxsdp.io.text import Line, Text, quote
from jaxsdp.io.words import count

if TYPE_CHECKING:
    from jaxsdp.model.problem import Problem

# A problem takes some hundred bytes for each row. Beyond this many, the file needs a byte for each.
_UNNAMED_ROWS = 2**19
_FIELDS = ("matrix", "block", "row", "column", "value")
# A star starts a comment, unless a run of them stands where a number should, as Fortran writes an overflow.
_COMMENT = re.compile(rb'["=*](?:(?<!\*)|(?<!\*\*)(?!\*\*)).*')
_COMMENT_LINE = re.compile(rb"\n[ \t]*\*.*")
# How many lines are looked at to tell the sparse form from the dense.
_SAMPLE_LINES = 20
# A dense block that was computed may be asymmetric by this share of its largest entry.
_ASYMMETRY = 8 * np.finfo(float).eps


class Entries(NamedTuple):
    """A file's content. Rows and columns count from 0 across all blocks, with row ≤ column."""

    blocks: tuple[int, ...]
    c: np.ndarray
    matrix: np.ndarray  # 0 for the objective
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def read_sdpa(path: str | os.PathLike[str], *, limits: bool = True) -> "Problem":
    """Read an SDPA file, sparse (.dat-s) or dense (.dat), as the problem: maximise tr(F₀ Y).

    Y ⪰ 0 is block diagonal, and must satisfy tr(Fᵢ Y) = cᵢ for i = 1, …, m.

    Args:
        path: a file, which may be compressed, or "-" for standard input.
        limits: False lifts the limits on size and on how far an archive may expand.

    Raises:
        FormatError: with the file, the line and the cause.
        OSError: if the file cannot be opened.

    Example:
        >>> import pathlib, tempfile
        >>> from jaxsdp.io import read_sdpa
        >>> lines = ["1", "1", "2", "1.0", "0 1 1 2 1.0", "1 1 1 1 1.0", "1 1 2 2 1.0"]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "small.dat-s")
        ...     _ = path.write_text("\\n".join(lines))
        ...     problem = read_sdpa(path)
        >>> problem.n
        2
    """
    return to_problem(parse(path, limits))


def to_problem(entries: Entries) -> "Problem":
    from jaxsdp.model.operators.base import Coordinates
    from jaxsdp.problems._sdp import builder

    terms = Coordinates(entries.matrix - 1, entries.rows, entries.columns, entries.values)
    cost = terms.where(entries.matrix == 0)
    constraints = terms.where(entries.matrix > 0)
    n = sum(map(abs, entries.blocks))
    upper = scipy.sparse.csr_array((cost.values, (cost.rows, cost.columns)), (n, n))
    return builder.from_entries(upper, constraints, entries.c, entries.blocks, maximize=True)


def parse(path: str | os.PathLike[str], limits: bool = True) -> Entries:
    with opened(path, limits) as source:
        return parse_source(source)


def parse_source(source: Source) -> Entries:
    foreign.refuse(source)
    if matlab.has_header(source):
        raise source.error(None, "this is a MATLAB file, and not SDPA; read SeDuMi's format with read_sedumi")
    return _parse(Text(source))


def _parse(text: Text) -> Entries:
    data = b"\n" + text.raw
    if found := re.search(rb"(?m)\n[ \t]*\*[ \t]*(INTEGERS?\b|(?i:integers?)[ \t]*$)", data):
        at = data.count(b"\n", 0, found.start()) + 1
        raise text.error(
            at, "integer variables are not supported; remove this section to solve the relaxation"
        )
    text.raw = _COMMENT.sub(b"", _COMMENT_LINE.sub(b"\n", data))[1:]
    text.clean(spaces=b"{}(),")

    first = text.first_numbers("the number of constraints")
    lines = text.lines(text.above(first))
    m = _size(text, lines, "constraints")
    number_of_blocks = _size(text, lines, "blocks")
    orders, line = _numbers(text, lines, number_of_blocks, "block orders")
    if np.any(orders != np.round(orders)) or not orders.all():
        raise text.error(line.number, "block orders must be whole, and not 0")
    n = sum(abs(int(order)) for order in orders)
    text.source.check_size(line.number, n, "rows in all blocks", text.source.most_items(_UNNAMED_ROWS))
    c, line = _numbers(text, lines, m, "right-hand sides")
    blocks = tuple(map(int, orders))
    read = _dense if _is_dense(text, line, m, blocks) else _sparse
    matrix, rows, columns, values = read(text, line, m, blocks)
    nonzero = values != 0
    return Entries(
        blocks=blocks,
        c=c,
        matrix=matrix[nonzero],
        rows=rows[nonzero],
        columns=columns[nonzero],
        values=values[nonzero],
    )


def _size(text: Text, lines: Iterator[Line], what: str) -> int:
    values, line = _numbers(text, lines, 1, f"the number of {what}")
    if not (size := count(line.words[0])):
        raise text.error(
            line.number, f"the number of {what} must be a positive whole number, not {values[0]:g}"
        )
    text.source.check_size(line.number, size, what)
    return size


def _numbers(text: Text, lines: Iterator[Line], wanted: int, what: str) -> tuple[np.ndarray, Line]:
    """So many numbers, from one line or several. Words after the last are a comment."""
    values: list[float] = []
    expected = what if wanted == 1 and what.startswith("the") else f"{wanted:,} {what}"
    for line in lines:
        found = list(map(text.number, line.words[: wanted - len(values) + 1]))
        if len(values) + len(found) > wanted and found.pop() is not None:
            raise text.error(line.number, f"expected {expected}, but there are more numbers")
        for word, value in zip(line.words, found, strict=False):
            if value is None or not np.isfinite(value):
                raise text.error(
                    line.number, f"expected {expected}, but {quote([word])} is not a finite number"
                )
            values.append(value)
        if len(values) == wanted:
            return np.array(values), line
    raise text.error(None, f"the file ends before {expected}")


def _is_dense(text: Text, header: Line, m: int, blocks: tuple[int, ...]) -> bool:
    """Whether the entries are in the dense form. If the lines would suit either, the file's name decides."""
    size = (m + 1) * sum(order**2 if order > 0 else -order for order in blocks)
    if text.widths(header).sum() != size:
        return text.source.ending == ".dat" and not _has_rows(text, header)
    return not _has_rows(text, header) or text.source.ending != ".dat-s"


def _has_rows(text: Text, header: Line) -> bool:
    """Whether the first lines could be entries of the sparse form."""
    first = [line.words for line in itertools.islice(text.lines(header), _SAMPLE_LINES)]
    return all(
        len(words) == 5 and count(words[0]) is not None and all(map(count, words[1:4])) for words in first
    )


def _sparse(text: Text, header: Line, m: int, blocks: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    table = text.table(header, _FIELDS)
    orders = np.array(blocks)
    if not len(table):
        raise text.error(None, "the file has no entries; is it cut short?")

    def refuse(wrong: np.ndarray, cause: str) -> None:
        if wrong.any():
            line = text.line_of(int(np.argmax(wrong)), header)
            raise text.error(line.number, f"{cause}, in {quote(line.words)}")

    refuse((table[:, :4] != np.floor(table[:, :4])).any(axis=1), "an index is not a whole number")
    refuse((table[:, 0] < 0) | (table[:, 0] > m), f"the matrix must be from 0 to {m:,}")
    refuse((table[:, 1] < 1) | (table[:, 1] > orders.size), f"the block must be from 1 to {orders.size:,}")
    matrix = table[:, 0].astype(np.int64)
    block = table[:, 1].astype(np.int64) - 1
    low = table[:, 2:4].min(axis=1)
    high = table[:, 2:4].max(axis=1)
    refuse(
        (low < 1) | (high > np.abs(orders)[block]), "the row and column must be from 1 to the block's order"
    )
    refuse((orders[block] < 0) & (low != high), "a diagonal block has an entry off its diagonal")

    starts = (np.cumsum(np.abs(orders)) - np.abs(orders))[block] - 1
    rows = starts + low.astype(np.int64)
    columns = starts + high.astype(np.int64)
    order = np.lexsort((columns, rows, matrix))
    differs_from_next = np.diff(np.stack([matrix, rows, columns])[:, order]).any(axis=0)
    repeats = np.flatnonzero(~differs_from_next)
    if repeats.size:
        first, second = (text.line_of(int(order[repeats[0] + k]), header).number for k in (0, 1))
        raise text.error(second, f"this entry, or its mirror image, is on line {first} already")
    return matrix[order], rows[order], columns[order], table[order, 4]


def _dense(text: Text, header: Line, m: int, blocks: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    sizes = [order**2 if order > 0 else -order for order in blocks]
    values, _ = text.numbers(header, "the entry")
    text.check_count(header, (m + 1) * sum(sizes), values.size, "entries of dense matrices")
    table = values.reshape(m + 1, -1)
    parts = np.split(table, np.cumsum(sizes[:-1], dtype=int), axis=1)
    found = []
    start = 0
    for index, (order, part) in enumerate(zip(blocks, parts, strict=True)):
        if order < 0:
            matrix, rows = np.nonzero(part)
            found.append((matrix, start + rows, start + rows, part[matrix, rows]))
        else:
            part = part.reshape(m + 1, order, order)
            asymmetric = np.flatnonzero(
                np.abs(part / 2 - part.mT / 2).max(axis=(1, 2)) > _ASYMMETRY * np.abs(part).max(axis=(1, 2))
            )
            if asymmetric.size:
                raise text.error(None, f"block {index + 1} of matrix {asymmetric[0]} is not symmetric")
            matrix, rows, columns = np.nonzero(np.triu(part))
            found.append((matrix, start + rows, start + columns, part[matrix, rows, columns]))
        start += abs(order)
    return tuple(map(np.concatenate, zip(*found, strict=True)))
