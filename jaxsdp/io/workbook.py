"""Excel's .xlsx, through openpyxl. A sheet is turned into CSV, and then read like any table."""

import csv
import io
import warnings
from typing import Any

from jaxsdp.io.source import FormatError, Source
from jaxsdp.io.text import quote


def to_csv(source: Source) -> list[str]:
    """Replace the source's data by its only sheet, or by the one called Edges. Returns notes."""
    openpyxl = source.library("openpyxl", "xlsx", "an Excel workbook")
    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, data_only=True)
            sheets = {
                sheet.title: table for sheet in book.worksheets if (table := _table(source, sheet)).strip()
            }
    except (FormatError, MemoryError):
        raise
    except Exception:  # a damaged file can raise nearly anything
        raise source.error(
            None, "this is not an Excel workbook, or it is damaged; save the table as CSV"
        ) from None
    chosen = [title for title in sheets if title.strip().lower() == "edges"] or list(sheets)
    if len(chosen) != 1:
        found = quote(chosen) if chosen else "none"
        raise source.error(None, f"expected one sheet with data, or one called Edges, but found {found}")
    source.data = sheets[chosen[0]]
    return [f"read the sheet {quote(chosen)}, of {len(sheets)}"] if len(sheets) > 1 else []


def _table(source: Source, sheet: Any) -> bytes:
    """One shared string, or one far cell, can make a small file a huge table. It counts as unpacked."""
    sheet.reset_dimensions()
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    for row in sheet.iter_rows(values_only=True):
        cells = ["" if cell is None else cell for cell in row]
        source.count_unpacked(sum(len(str(cell)) + 1 for cell in cells) + 1)
        writer.writerow(cells if any(cell != "" for cell in cells) else [])
    return text.getvalue().encode(errors="replace")
