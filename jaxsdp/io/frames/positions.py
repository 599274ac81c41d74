"""The positions of a scan as a table of text."""

import re
from pathlib import Path

import numpy as np

from jaxsdp.io.source import opened
from jaxsdp.io.text import Text

# A name for either axis, such as "x", "y_px", "posX", "ypos", "dx" or "cols". Without "py", "px" is the unit.
_AFFIX = "(?:pos(?:itions?)?|scan|sample|stage|shift|offset|coord|index|idx|pix(?:els?)?)"
_AXIS = re.compile(
    rf"(?i)(?<![a-z])(?:{_AFFIX}|d)?(?:(?P<row>p?y|rows?|vertical)|x|px(?=\W+py\b)|col(?:umn)?s?|horizontal)"
    rf"(?:{_AFFIX}|px)?(?![a-z])"
)
# Words that name no column, as in "10 x 10", "5 rows", "steps of 2 um" or "columns: y x".
_PROSE = re.compile(r"(?i)\b\d+ *(?:x *\d+|(?:rows|columns|cols|[nuµμmc]m|microns?)\b)|columns(?::| are)")
# Metres are left out, since "m" may name an index. Positions in metres are refused with the operator.
_LENGTH = re.compile(r"(?i)(?<![a-z])(?:[nuµμmc]m|microns?)(?![a-z])")


def read_positions(path: Path, limits: bool) -> np.ndarray:
    """(L, 2), from lines of a row and a column, or from the two columns that a header names."""
    with opened(path, limits) as source:
        text = Text(source).clean()
        first = text.first_numbers("row column")
        above = text.raw.split(b"\n", first.number)[: first.number - 1]
        lines = [_PROSE.sub("", line.decode()) for line in above if re.search(rb"\w", line)] or [""]
        # The header is the last line that names both axes. Units or comments may follow it.
        at = max((k for k, line in enumerate(lines) if len(set(_axes(line))) == 2), default=-1)
        notes = " ".join(lines[at:])
        if (unit := _LENGTH.search(notes)) and not re.search("(?i)pix|px", notes):
            raise text.error(None, f"positions are in {unit[0]}, but must be in pixels of the object")

        cells = lines[at].lstrip("#% ").rstrip(",;\t ").split(text.separator.decode().strip(" ") or None)
        names = ["".join(_axes(cell)) for cell in cells]
        if len(names) != len(first.words) or sorted(filter(None, names)) != ["column", "row"]:
            axes = list(dict.fromkeys(_axes(lines[at])))
            names = axes if len(axes) == 2 else ["row", "column"]
        table = text.table(text.above(first), tuple(name or "other" for name in names))
    return table[:, [names.index("row"), names.index("column")]]


def _axes(header: str) -> list[str]:
    """The axes that are named, in their order."""
    return ["row" if found["row"] else "column" for found in _AXIS.finditer(header)]
