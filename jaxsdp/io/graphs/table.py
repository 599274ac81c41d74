"""The layout of a table of edges: its titles, its header, and which columns to read.

Where two readings are plausible the file is refused, with the option that settles it.
"""

import re
import statistics
from typing import NamedTuple

import numpy as np

from jaxsdp.io import columns
from jaxsdp.io.columns import OPTION
from jaxsdp.io.text import HEADER_BYTES, Line, Text, quote

Choice = list[str] | list[int] | None

_KONECT = re.compile(rb'(?im)^[ \t"]*%[ \t",;]*(sym|asym|bip)[ \t",;]+([a-z]+)')
# A first column that counts this many rows may be an index.
_FEWEST_COUNTED = 3
# Whole numbers from this one on are probably times. It is 1973 in Unix seconds.
_EARLIEST_TIME = 1e8


class Layout(NamedTuple):
    titles: list[Line]
    header: Line | None
    names: list[str]  # of all columns; empty strings where there are none
    first: Line
    columns: list[int]  # the two ends, and perhaps the weight
    is_named: bool  # whether the header names the ends


def konect_kinds(text: Text) -> tuple[str, str]:
    """The kinds of network and of weights that head a KONECT file. Both are empty for any other."""
    found = _KONECT.search(text.raw, 0, HEADER_BYTES)
    return (found[1].decode().lower(), found[2].decode().lower()) if found else ("", "")


def filled(line: Line) -> list[str]:
    """Without the empty cells at the end, with which spreadsheets pad a row."""
    cells = list(line.words)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def counts_up(cells: list[str]) -> bool:
    """Whether these are the numbers that pandas or R gives to rows or columns."""
    return any(cells == [str(k + first) for k in range(len(cells))] for first in (0, 1))


def looks_like_index(table: np.ndarray) -> bool:
    """Whether rows of three numbers could be a row number and two vertices, and are no path or cycle."""
    counts, heads, tails = table.T
    is_counting = len(table) >= _FEWEST_COUNTED and counts[0] in (0, 1) and np.all(np.diff(counts) == 1)
    if not (is_counting and np.all(table == np.abs(np.floor(table)))):
        return False
    return bool(np.ptp(tails) > 0 and np.all(heads != tails) and not np.all(heads[:-1] == counts[1:]))


def looks_like_times(weights: np.ndarray) -> bool:
    return bool(weights.min() >= _EARLIEST_TIME and not np.any(weights % 1))


def layout(text: Text, choice: Choice) -> Layout:
    head = text.head()
    if not head:
        raise text.error(None, "the file holds nothing but comments")
    table = _Table(text, head, choice)
    start = table.first_edge()
    above, rows = head[:start], head[start:]
    header = above[-1] if above and table.could_head(above[-1]) else None
    names = table.names(header, rows) if header else None
    if names is None:
        header, names = None, [""] * table.width
    try:
        chosen, is_named = table.choose(names, header is not None, rows)
    except ValueError as doubt:
        line = header or rows[0]
        raise text.error(
            line.number, f"{quote(filled(line))} {doubt}; {OPTION} chooses the columns"
        ) from None
    return Layout(above[:-1] if header else above, header, names, rows[0], chosen, is_named)


class _Table:
    """The first lines of a file, of which the later half are taken to be edges."""

    def __init__(self, text: Text, head: list[Line], choice: Choice) -> None:
        self.text = text
        self.head = head
        self.positions = [each for each in choice or () if isinstance(each, int)]
        self.wanted = [each for each in choice or () if isinstance(each, str)]
        self.is_delimited = text.separator != b" "
        self.body = body = head[len(head) // 2 :]
        widths = [len(filled(line)) for line in reversed(body)]
        self.width = max(widths) if self.is_delimited else statistics.mode(widths)
        self.used = [k for k in range(self.width) if any(self._cell(line, k) for line in body)]

    def first_edge(self) -> int:
        """Its place among the first lines."""
        head = self.head
        for k, line in enumerate(head[:-1]):
            if self.wanted and columns.find(line.words, self.wanted):
                return k + 1
        if self.wanted:
            raise self.text.error(None, f"no line names the columns {quote(self.wanted)}")
        for k, line in enumerate(head):
            is_named = self.could_head(line) and columns.is_named(line.words)
            if k + 1 < len(head) and (is_named or self._is_unusual_header(k)):
                return k + 1
            if not (is_named or self._is_above_edges(k)):
                return k
        raise self.text.error(
            head[-1].number, f"expected edges 'from to [weight]', found {quote(head[-1].words)}"
        )

    def could_head(self, line: Line) -> bool:
        """R leaves out the name of the first column, and a delimited row may end early."""
        size = len(filled(line))
        return size >= 2 and (
            size in (self.width - 1, self.width) or (self.is_delimited and size > self.width)
        )

    def names(self, header: Line, rows: list[Line]) -> list[str] | None:
        """One for each column; or None if the line is only a title."""
        names = filled(header)
        width = max(len(filled(row)) for row in rows) if self.is_delimited else self.width
        if len(names) >= width:
            return names
        keys = [row.words[0] for row in rows]
        top, row = (self.text.raw_line(line).strip() for line in (header, rows[0]))
        ends_in_number = self._is_number(rows[0], width - 1)
        is_quoted = top.startswith(b'"') and row.startswith(b'"')
        is_all_quoted = row.endswith(b'"') and ends_in_number  # which R never does
        is_counting = len(keys) >= _FEWEST_COUNTED and counts_up(keys)
        is_header = bool(self.wanted or columns.pairs(names))
        if len(set(keys)) < len(keys) or not (is_header or is_counting):
            return [*names, ""] if is_header else None
        is_by_r = is_quoted and all(key.isdigit() for key in keys) and (is_header or not is_all_quoted)
        is_too_wide = width > 3 or not ends_in_number
        if is_by_r or (is_counting and is_too_wide) or self.wanted:
            return ["", *names]
        if self.positions or self.text.source.is_stated or not (is_too_wide or self._are_alike(rows)):
            return [*names, ""] if is_header else None
        cause = f"is one name short: the first column could name the rows, as R writes them; give {OPTION}"
        raise self.text.error(header.number, f"{quote(names)} {cause}")

    def choose(self, names: list[str], has_header: bool, rows: list[Line]) -> tuple[list[int], bool]:
        """The columns to read, and whether names chose them. Raises ValueError with what is in doubt."""
        if self.wanted:
            return columns.find(names, self.wanted) or [], True
        if self.positions:
            if max(self.positions) >= len(names):
                raise ValueError(f"has no column {max(self.positions) + 1}")
            return self.positions, has_header and columns.is_named(names)
        present = [k for k, name in enumerate(names) if name or any(self._cell(row, k) for row in rows)]
        if not has_header:
            if len(present) == 4 and any(konect_kinds(self.text)):  # the last is a time
                return present[:3], False
            if len(present) not in (2, 3):
                raise ValueError(
                    "is not 'from to [weight]'; quote labels that hold spaces. Of more columns, "
                    "name them source, target and weight"
                )
            return present, False

        ends = columns.ends(names)
        weight = columns.weight(names)
        if ends is None and self._is_cross_table(names, rows):
            raise ValueError(
                "may head a matrix whose rows and columns have different labels, which is not read"
            )
        while len(present) > 2 and present[0] not in (ends or ()) and columns.is_index(names[present[0]]):
            if ends is None and not re.fullmatch(r"|unnamed\d+|index", columns.plain(names[present[0]])):
                raise ValueError("does not seem to start with the two ends")
            present.pop(0)
        is_named = ends is not None
        if ends is None:
            if len(present) > 3 or weight in present[:2]:
                raise ValueError(
                    "does not seem to start with the two ends; name them source, target and weight"
                )
            ends = present[0], present[1]
        if weight is None and len(present) == 3 and set(ends) == set(present[:2]):
            weight = present[2] if self._holds_weights(present[2], names, rows, is_named) else None
        return [*ends] if weight is None else [*ends, weight], is_named

    def _holds_weights(self, column: int, names: list[str], rows: list[Line], may_be_text: bool) -> bool:
        """For a third and last column. Beside two ends with no usual names, text in it is a fault."""
        cells = [cell for row in rows if (cell := self._cell(row, column))]
        is_index = not names[column] and len(cells) >= _FEWEST_COUNTED and counts_up(cells)
        if not cells or is_index or columns.is_no_weight(names[column]):
            return False
        return not may_be_text or 2 * sum(self.text.number(cell) is not None for cell in cells) > len(cells)

    def _is_above_edges(self, k: int) -> bool:
        line = self.head[k]
        used = self.positions or self.used
        if self._is_number(line, used[0]):
            return False
        # A title may have as many words as an edge, and stand above the names.
        if any(columns.is_named(after.words) for after in self.head[k + 1 : k + 2]):
            return True
        size = len(filled(line))
        fits = len(line.words) == self.width or (self.is_delimited and len(line.words) > self.width)
        if size < 2 or not fits:
            return not (self.is_delimited and self.positions and size > max(used))
        numeric = [column for column in used if all(self._is_number(row, column) for row in self.body)]
        # Text over a column of numbers is a name. Among the ends it may be a label, unless both are text.
        texts = [
            column for column in numeric if self._cell(line, column) and not self._is_number(line, column)
        ]
        return (
            bool(set(texts) & set(used[2:])) or texts[:2] == used[:2] or (len(used) > 2 and texts == used[:1])
        )

    def _is_unusual_header(self, k: int) -> bool:
        """One that starts with the empty name of an index, or has pandas's numbers, or u and v."""
        cells = filled(self.head[k])
        rows = self.head[k + 1 :]
        if len(cells) < max(self.width, 2):
            return False
        keys = [row.words[0] for row in rows]
        if not cells[0] and len(cells) > 2 and all(keys) and len(set(keys)) == len(keys):
            return True
        if len(cells) > 2 and columns.is_index(cells[0]) and counts_up(cells[1:]) and cells[1] == "0":
            return True
        if cells == [str(column) for column in range(len(cells))]:
            return not any(self._is_number(row, column) for row in rows for column in (0, 1))
        is_lone = not any(cell in row.words for row in rows for cell in cells)
        has_number = any(self.text.number(cell) is not None for cell in cells)
        found = [pair for pair in columns.pairs(cells) if len(cells) > 2 or pair.stems == "u v"]
        return (
            bool(found) and is_lone and not has_number and (len(cells) > 2 or not self.text.source.is_stated)
        )

    def _is_cross_table(self, names: list[str], rows: list[Line]) -> bool:
        """Whether all but the first column are numbers, and the header or the first column holds labels."""
        if (
            len(names) < 3
            or self.text.source.is_stated
            or not all(self._is_number(row, 1) and self._is_number(row, 2) for row in rows)
        ):
            return False
        keys = [row.words[0] for row in rows]
        if names[1] in ("0", "1") and counts_up(names[1:]) and (not names[0] or columns.is_index(names[0])):
            return not all(map(str.isdigit, keys))
        has_text_index = not names[0] and not all(map(str.isdigit, keys))
        return has_text_index or bool(set(names[1:]) & set(keys)) or all(map(str.isdigit, names[1:]))

    def _are_alike(self, rows: list[Line]) -> bool:
        """Whether the last two columns could hold the same kind of label."""
        return all(row.words[-1].isdigit() == row.words[-2].isdigit() for row in rows if len(row.words) > 1)

    def _cell(self, line: Line, column: int) -> str:
        return line.words[column] if column < len(line.words) else ""

    def _is_number(self, line: Line, column: int) -> bool:
        return self.text.number(self._cell(line, column)) is not None
