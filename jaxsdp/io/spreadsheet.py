"""Writing a table as CSV that a spreadsheet shows unchanged."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from jaxsdp import files

# Rows that are formatted at a time, which bounds the memory for their strings.
_ROWS = 2**16
# Excel refuses a string of over 255 UTF-16 units in a formula, and a character may take two.
_LONGEST = 127


def write(path: Path, columns: Mapping[str, np.ndarray], labels: str) -> None:
    """Write a header and a row for each item. The column `labels`, and any that holds text, stays text.

    Quotes alone do not stop a spreadsheet from reading 007 as 7, 1-2 as a date or =A1 as a formula. So such a
    cell is the formula ="007", whose value is the text.
    """
    shapes = {column.shape for column in columns.values()}
    if labels not in columns or shapes != {(columns[labels].size,)}:
        raise ValueError(f"columns must be vectors of one length, and include {labels!r}")
    with files.replacing(path) as file:
        # Without the byte-order mark, Excel assumes the local code page.
        file.write((",".join(map(_quoted, columns)) + "\r\n").encode("utf-8-sig"))
        for start in range(0, columns[labels].size, _ROWS):
            cells = [
                _cells(column[start : start + _ROWS], name == labels) for name, column in columns.items()
            ]
            rows = map(",".join, zip(*cells, strict=True))
            file.write(("\r\n".join(rows) + "\r\n").encode())


def _cells(column: np.ndarray, is_text: bool) -> Iterable[str]:
    if column.dtype == bool:
        column = column.astype(np.int8)
    words = map(str, column.tolist())
    return map(_as_text, words) if is_text or column.dtype.kind not in "biuf" else words


def _as_text(word: str) -> str:
    if len(word) <= _LONGEST and '"' not in word:
        return f'"=""{word}"""'
    parts = (word[start : start + _LONGEST].replace('"', '""') for start in range(0, len(word), _LONGEST))
    return _quoted("=" + "&".join(f'"{part}"' for part in parts))


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if any(mark in cell for mark in '",\r\n') else cell
