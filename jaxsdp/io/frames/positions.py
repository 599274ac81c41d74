"""The positions of a scan as a table of text."""

import re
from pathlib import Path

import numpy as np

from jaxsdp.io.source import opened
from jaxsdp.io.text import Text

# A header that names the column before the row, such as "x,y", "# x_px y_px" or "col;row".
_COLUMN_FIRST = re.compile(
    rb"(?i)(?<![a-z])(x|col|columns?)(?![a-z]).*(?<![a-z])(y|rows?)(?![a-z])",
)


def read_positions(path: Path, limits: bool) -> np.ndarray:
    """(L, 2), from lines of a row and a column, or of x and y under a header that says so."""
    with opened(path, limits) as source:
        text = Text(source).clean()
        first = text.first_numbers("row column")
        positions = text.table(text.above(first), ("row", "column"))
        above = text.raw.split(b"\n", first.number)[: first.number - 1]
    header = next((line for line in reversed(above) if re.search(rb"\w", line)), b"")
    return positions[:, ::-1] if _COLUMN_FIRST.search(header) else positions
