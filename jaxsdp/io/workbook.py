"""Excel's .xlsx, through openpyxl. A sheet is turned into CSV, and then read like any table."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxsdp.io.source import FormatError, Source
from jaxsdp.io.text import quote

_EXCEL_ROWS = 2**20
_TITLE_ROWS = 100
# openpyxl fills in the empty cells before a far one. There may be so many, or the next number for each byte.
_ALWAYS_EMPTY = 2**22
_EMPTY_PER_BYTE = 200


class _Sheet(NamedTuple):
    text: bytes
    width: int  # the most cells that are filled in one row
    uncalculated: str | None  # the first cell whose formula has no stored value


def to_csv(source: Source) -> list[str]:
    """Replace the source's data by the sheet called Edges, or by its only table. Returns notes."""
    openpyxl = source.library("openpyxl", "xlsx", "an Excel workbook")
    try:
        with warnings.catch_warnings(action="ignore"):
            sheets = dict(_sheets(source, openpyxl))
    except (FormatError, MemoryError):
        raise
    except Exception:  # a damaged file can raise nearly anything
        raise source.error(
            None, "this is not an Excel workbook, or it is damaged; save the table as CSV"
        ) from None
    named = [title for title in sheets if title.strip().lower() == "edges"]
    chosen = named or [title for title, sheet in sheets.items() if sheet.width > 1] or list(sheets)
    if len(chosen) != 1:
        found = quote(chosen) if chosen else "none"
        raise source.error(None, f"expected one sheet with a table, or one called Edges, but found {found}")
    sheet = sheets[chosen[0]]
    if sheet.uncalculated:
        cause = f"there are formulas with no stored value, first in {sheet.uncalculated}"
        raise source.error(None, f"{cause}; recalculate the workbook in a spreadsheet program, and save it")
    source.data = sheet.text
    return [f"read the sheet {quote(chosen)}, of {len(sheets)}"] if len(sheets) > 1 else []


def _sheets(source: Source, openpyxl: Any) -> Iterator[tuple[str, _Sheet]]:
    def worksheets(data_only: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, data_only=data_only).worksheets

    for sheet, calculated in zip(worksheets(False), worksheets(True), strict=True):
        cells = dict(_rows(source, sheet))
        formulas = [cell for row in cells.values() for cell in row if cell.data_type == "f"]
        if formulas:
            cells = dict(_rows(source, calculated))
        stored = {(cell.row, cell.column): cell for row in cells.values() for cell in row} if formulas else {}
        results = [stored.get((cell.row, cell.column)) for cell in formulas]
        lacking = [cell for cell, result in zip(formulas, results, strict=True) if result is None]
        if all(result is None or result.value == 0 for result in results) and _asks_to_calculate(source):
            lacking = formulas  # XlsxWriter stores a zero for every formula
        if cells or lacking:
            width = max(map(len, cells.values()), default=0) + bool(lacking)
            yield (
                sheet.title,
                _Sheet(_as_csv(source, cells), width, lacking[0].coordinate if lacking else None),
            )


def _asks_to_calculate(source: Source) -> bool:
    with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        return re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")) is not None


def _rows(source: Source, sheet: Any) -> Iterator[tuple[int, list[Any]]]:
    """The number of each row that holds anything, and those of its cells that do."""
    sheet.reset_dimensions()
    most_empty = max(_ALWAYS_EMPTY, _EMPTY_PER_BYTE * len(source.data))
    empty = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        if number > _EXCEL_ROWS:
            raise source.error(None, f"a cell lies beyond the {_EXCEL_ROWS:,} rows that a sheet can have")
        if not row:
            continue
        # A formula whose result is an empty text has the type "str".
        filled = [cell for cell in row if cell.value is not None or cell.data_type == "str"]
        empty += len(row) - len(filled)
        source.check_size(None, empty, "empty cells before the ends of the rows", most_empty)
        if filled:
            yield number, filled


def _as_csv(source: Source, cells: dict[int, list[Any]]) -> bytes:
    """One shared string can make a small file a huge table. It counts as unpacked."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    width = max((row[-1].column for row in cells.values()), default=0)
    last = 0
    for number, row in cells.items():
        # A matrix needs the empty cells at the ends of its rows, and a long list has no use for them.
        values: list[Any] = [""] * (width if len(cells) <= width + _TITLE_ROWS else row[-1].column)
        for cell in row:
            values[cell.column - 1] = "" if cell.value is None else cell.value
        source.count_unpacked(len(values) + sum(len(str(cell.value)) for cell in row))
        text.write("\n" * (number - last - 1))
        writer.writerow(values if any(value != "" for value in values) else [])
        last = number
    return text.getvalue().encode(errors="replace")
