"""Edge lists and tables: two labels and perhaps a weight in each row, under any titles and column names."""

import dataclasses
import re

import numpy as np

from jaxsdp.io import columns
from jaxsdp.io.columns import OPTION
from jaxsdp.io.graphs import attributes, edges, labels, table
from jaxsdp.io.graphs.table import Choice, Layout, filled
from jaxsdp.io.text import COMMENT_LINE, Text, quote
from jaxsdp.model.graph import Graph

_FIELDS = ("from", "to", "weight")


def read(text: Text, merge: str | None, choice: Choice = None) -> Graph:
    has_dictionaries = attributes.has_dictionaries(text)
    notes = attributes.to_columns(text) if has_dictionaries else []
    layout = table.layout(text.clean_cells(), choice)
    rows = _rows(text, layout)
    ends = np.stack([rows + column for column in layout.columns[:2]], axis=1).ravel()
    names, vertices = labels.of_words(text, ends)
    weights = _weights(text, layout, rows)
    if has_dictionaries and (layout.header or layout.titles):  # networkx writes neither
        raise text.unexpected(layout.header or layout.titles[0], "from to {…}, with no spaces in a label")
    if not has_dictionaries:
        _check_top(text, layout, names, vertices)
    if choice is None and not text.source.is_stated:
        _check_kind(text, layout, rows, vertices)

    kind, _ = table.konect_kinds(text)
    if kind == "bip" and not text.source.is_stated:
        names, vertices = _two_sides(names, vertices)
        notes.append("the file is bipartite: its two columns number separate sets of vertices")
    elif kind == "bip":
        notes.append("the file says that it is bipartite, but --format joins its two sets of vertices")
    notes += _notes(text, layout, weights, choice is None)

    listed = (vertices[0::2], vertices[1::2], weights)
    is_guess = choice is None and not columns.is_weight(layout.names[layout.columns[-1]])
    hint = f"; if that column is a time, {_without_weight(layout)}" if is_guess else ""
    graph = edges.join(text, names.size, listed, merge, lambda row: text.line_at(rows[row]), names, hint)
    reading = _reading(layout, [str(names[vertex]) for vertex in vertices[:2]], weights[0])
    return dataclasses.replace(edges.noted(graph, *notes, *labels.notes(names)), reading=reading)


def _rows(text: Text, layout: Layout) -> np.ndarray:
    """The first word of each row. Raises unless every row fits the columns."""
    words = text.words
    top = text.above(layout.first)
    width = len(layout.names)
    fields = tuple(filter(None, layout.names)) if layout.is_named else (*_FIELDS, *["…"] * width)[:width]
    if text.separator == b" ":
        text.check_rows(top, fields if len(fields) == width else ("…", *fields))
    widths = text.widths(top)
    rows = words.before[top.number : -1][widths > 0]
    widths = widths[widths > 0]
    text.refuse(widths <= max(layout.columns[:2]), rows, "a vertex has no label")
    text.refuse(widths <= layout.columns[-1], rows, "the weight is missing")
    if widths.max() > width:
        is_full = np.append([0], np.cumsum(~text.are_empty(slice(None))))
        is_long = is_full[rows + widths] > is_full[rows + np.minimum(widths, width)]
        if is_long.any():
            raise text.unexpected(text.line_at(rows[np.argmax(is_long)]), " ".join(fields))
    return rows


def _weights(text: Text, layout: Layout, rows: np.ndarray) -> np.ndarray:
    if len(layout.columns) == 2:
        return np.ones(rows.size)
    words = text.words
    cells = rows + layout.columns[2]
    weights = words.numbers(cells)
    if np.isnan(weights).any():
        text.refuse(text.are_empty(cells), cells, "the weight is missing")
        if np.isnan(weights).all() and not re.search(rb"\d,\d", words[cells[0]]):
            text.refuse(
                np.isnan(weights), cells, f"weight {{}} is not a number; {OPTION} chooses the columns"
            )
    text.check_numbers(weights, cells, ("weight",))
    return weights


def _check_top(text: Text, layout: Layout, names: np.ndarray, vertices: np.ndarray) -> None:
    """Raise if what was skipped could be an edge, or if the first edge could be a header."""
    header, first = layout.header, layout.first
    has_text = names.dtype.kind == "U"
    if header and layout.is_named and has_text:
        if np.isin(np.take(layout.names, layout.columns[:2]), names).all():
            cause = "names the columns, but also two vertices; start with one header that has other names"
            if not columns.is_named(header.words):
                raise text.unexpected(header, " ".join(_FIELDS[: len(layout.columns)]))
            raise text.error(header.number, f"{quote(header.words)} {cause}")
    elif has_text:
        for line in [*layout.titles, *filter(None, [header])]:
            if np.isin(line.words[:2], names).any():  # a damaged edge, and not a title
                raise text.unexpected(line, " ".join(_FIELDS[: len(layout.columns)]))
    if header or text.source.is_stated or vertices.size == 2:
        return

    # Only a header, or an edge apart from all others, has words that never come again.
    is_lone = [vertex not in vertices[2:] for vertex in vertices[:2]]
    cells = filled(first)
    if text.separator != b" " and cells in (["0", "1"], ["0", "1", "2"]) and first.number == 1:
        is_doubtful = all(is_lone) or len(cells) == 3
    else:
        is_word = [
            lone and text.number(str(names[vertex])) is None
            for lone, vertex in zip(is_lone, vertices, strict=False)
        ]
        has_numbers = has_text and np.count_nonzero(~np.strings.isdigit(names)) == 1
        is_doubtful = len(layout.columns) == 2 and (all(is_word) or (any(is_word) and has_numbers))
    if is_doubtful:
        cause = "could be a header or an edge; name the columns in --columns, or give --format edges"
        raise text.error(first.number, f"{quote(cells)} {cause}")


def _check_kind(text: Text, layout: Layout, rows: np.ndarray, vertices: np.ndarray) -> None:
    """Raise if the table may describe another graph."""
    if table.konect_kinds(text)[1] == "dynamic":
        raise text.error(
            1, "this KONECT file adds and removes edges over time; --columns 1,2 reads all that occur"
        )
    ends = [layout.names[column] for column in layout.columns[:2]]
    if layout.header and columns.are_two_kinds(*ends) and np.isin(vertices[0::2], vertices[1::2]).any():
        remedy = "give them different labels, or give --format edges if they are one set"
        raise text.error(
            layout.header.number,
            f"{quote(ends)} may be the two sides of a bipartite graph, and share labels; {remedy}",
        )
    if (
        layout.header is None
        and len(layout.columns) == 3
        and layout.first.words[layout.columns[0]] in ("0", "1")
    ):
        counts = text.words.numbers(rows + layout.columns[0])
        others = (text.words.numbers(rows + column) for column in layout.columns[1:])
        if counts[-1] - counts[0] == rows.size - 1 and table.looks_like_index(
            np.stack([counts, *others], axis=1)
        ):
            remedy = "give --columns 2,3 if it is an index, and --columns 1,2,3 if not"
            raise text.error(layout.first.number, f"the first column counts the rows; {remedy}")


def _two_sides(names: np.ndarray, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    keys, rows = np.unique(vertices + names.size * (np.arange(vertices.size) % 2), return_inverse=True)
    sides, which = np.divmod(keys, names.size)
    return np.strings.add(np.where(sides, "right ", "left "), names[which].astype(str)), rows


def _notes(text: Text, layout: Layout, weights: np.ndarray, is_guess: bool) -> list[str]:
    skipped = layout.titles if layout.is_named or not layout.header else [*layout.titles, layout.header]
    notes = [f"line {line.number} skipped as a title or header: {quote(filled(line))}" for line in skipped]
    if not layout.header and text.separator != b" " and filled(layout.first) == ["0", "1"]:
        notes.append(
            f"line {layout.first.number} was read as an edge; if it is pandas's header, give --columns 0,1"
        )
    if is_guess and len(layout.columns) == 3:
        name = layout.names[layout.columns[2]]
        if name and not columns.is_weight(name):
            notes.append(f"weights are from the column {quote([name])}")
        if not columns.is_weight(name) and table.looks_like_times(weights):
            notes.append(
                f"the third column was taken as weights, but looks like times; {_without_weight(layout)}"
            )
    unused = [k for k in range(len(layout.names)) if k not in layout.columns]
    if ignored := [
        layout.names[k] or f"(column {k + 1})"
        for k in unused
        if layout.names[k] or any(layout.first.words[k : k + 1])
    ]:
        notes.append(f"columns ignored: {quote(ignored)}")
    if comments := text.data.count(COMMENT_LINE, (layout.header or layout.first).end):  # a label may start so
        notes.append(f"comment lines among the edges: {comments:,}")
    return notes


def _without_weight(layout: Layout) -> str:
    return f"--columns {layout.columns[0] + 1},{layout.columns[1] + 1} leaves it out"


def _reading(layout: Layout, ends: list[str], weight: float) -> str:
    """Which columns were used, and the first edge as it was understood."""
    used = (quote([layout.names[k]]) if layout.names[k] else f"column {k + 1}" for k in layout.columns)
    roles = ", ".join(f"{role} {name}" for role, name in zip(_FIELDS, used, strict=False))
    return f"columns: {roles}; first edge: {quote(ends[:1])} to {quote(ends[1:])}, weight {weight:.12g}"
