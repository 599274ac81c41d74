"""Edge lists and CSV: two labels and perhaps a weight on each line, under any titles and column names."""

import re
import statistics

import numpy as np

from jaxsdp.io import dialect, edges
from jaxsdp.io.text import COMMENT_LINE, Line, Text, quote
from jaxsdp.model.graph import Graph

_FIELDS = ("from", "to", "weight")
_END = r"(node|vertex|id|label|name)*"
_COLUMNS = (
    re.compile(rf"{_END}(source|src|from|start|head|origin){_END}|(node|vertex|id)[1a]"),
    re.compile(rf"{_END}(target|tgt|dst|dest|destination|to|end|tail){_END}|(node|vertex|id)[2b]"),
    re.compile(r"(edge)?(weights?|w|value|cost)"),
)
_NO_END = re.compile(r"(edge)?(weights?|value|cost|id|index)|edge|row|no|unnamed0")
# The limit on the bytes in a label. All labels are padded to the longest, so one long label is costly.
_MAX_LABEL = 1000
# Column names are looked for among this many words of a line.
_MAX_COLUMNS = 100
# Integer labels up to this multiple of their count are ranked by a table, and larger ones by sorting.
_TABLE_RATIO = 4
# Whole numbers as a column of floats is printed: 7.0 or 7.000e+00, but never 007.
_FLOAT_ID = re.compile(r"(0|[1-9]\d{0,14})(\.0+)?|\d\.\d+[eE]\+?(0?\d|1[0-4])", re.ASCII)
_MISSING = re.compile(r"(?i)[-+]?(nan|inf(inity)?)|n/?a|null|none|[-?]|#.*[!?]|#n/a")


def named_columns(line: Line) -> list[int] | None:
    """Where the two ends are and any weight, if this line names its columns in a usual way."""
    names = list(map(_plain, line.words[:_MAX_COLUMNS]))
    found = [next((k for k, name in enumerate(names) if kind.fullmatch(name)), None) for kind in _COLUMNS]
    return None if None in found[:2] else [column for column in found if column is not None]


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def read(text: Text, merge: str | None, stated: bool) -> Graph:
    """`stated` is whether the user gave the format, which settles that a doubtful first line is an edge."""
    skipped, first, fields, columns = _layout(text.clean_cells())
    top = text.above(first)
    words = text.words
    text.check_rows(top, fields)
    rows = np.arange(words.before[top.number], words.starts.size, len(fields), dtype=words.starts.dtype)
    ends = np.stack([rows + columns[0], rows + columns[1]], axis=1).ravel()
    labels, vertices = _vertices(text, ends)
    weights = words.numbers(rows + columns[2]) if len(columns) > 2 else np.ones(rows.size)
    text.check_numbers(weights, rows + columns[-1], ("weight",))

    is_named = bool(skipped) and named_columns(skipped[-1]) is not None
    has_text_labels = labels.dtype.kind == "U"
    if is_named and has_text_labels and np.isin(np.take(fields, columns[:2]), labels).all():
        cause = "names the columns, but also two vertices; start with one header that has other names"
        raise text.error(skipped[-1].number, f"{quote(skipped[-1].words)} {cause}")
    if has_text_labels and not is_named:
        for line in skipped:
            if np.isin(line.words[:2], labels).any():  # a damaged edge, and not a title
                raise text.unexpected(line, " ".join(fields))
    if not (stated or is_named) and len(columns) == 2 and has_text_labels and rows.size > 1:
        # Only a header, or an edge apart from all others, has words that never come again.
        lone = [
            text.number(str(labels[vertex])) is None and vertex not in vertices[2:] for vertex in vertices[:2]
        ]
        if all(lone) or (any(lone) and words.integers(ends[2:]) is not None):
            cause = "could be a header or an edge; put # before a header, or give --format edges"
            raise text.error(first.number, f"{quote(first.words)} {cause}")

    notes = _column_notes(text, skipped, fields, columns, is_named)
    if comments := text.data.count(COMMENT_LINE, first.end):  # a label may have begun with # or %
        notes.append(f"comment lines among the edges: {comments:,}")
    if text.assumed_code_page and has_text_labels:
        notes.append("the file is not UTF-8: its labels were read as Windows-1252")
    listed = (vertices[0::2], vertices[1::2], weights)
    graph = edges.join(text, labels.size, listed, merge, lambda row: text.line_at(rows[row]), labels)
    return edges.noted(graph, *notes)


def _column_notes(
    text: Text, skipped: list[Line], fields: tuple[str, ...], columns: list[int], is_named: bool
) -> list[str]:
    """Notes on the lines skipped and the columns used. Raises if a header puts the two ends elsewhere."""
    titles = skipped[:-1] if is_named else skipped
    notes = [f"line {line.number} skipped as a title or header: {quote(line.words)}" for line in titles]
    names = skipped[-1].words if skipped and len(skipped[-1].words) == len(fields) else None
    if names and not is_named and len(names) == 3 and any(_NO_END.fullmatch(_plain(n)) for n in names[:2]):
        cause = "does not seem to start with the two ends; name the columns source, target and weight"
        raise text.error(skipped[-1].number, f"{quote(names)} {cause}")
    if names and len(columns) == 3 and not _COLUMNS[2].fullmatch(_plain(names[columns[2]])):
        notes.append(f"weights are from the column {quote([names[columns[2]]])}")
    if len(columns) < len(fields):
        ignored = [name for column, name in enumerate(fields) if column not in columns]
        notes.append(f"columns ignored: {quote(ignored)}")
    return notes


def _layout(text: Text) -> tuple[list[Line], Line, tuple[str, ...], list[int]]:
    """The lines above the edges, the first edge, the names of all columns, and the columns to read."""
    head = text.head()
    if not head:
        raise text.error(None, "the file holds nothing but comments")
    body = head[len(head) // 2 :]
    width = statistics.mode(len(line.words) for line in reversed(body))

    def is_number(line: Line, column: int) -> bool:
        return column < len(line.words) and text.number(line.words[column]) is not None

    numbered = all(is_number(line, 0) and is_number(line, 1) for line in body)
    weighted = width == 3 and is_number(head[-1], 2)

    def is_above_edges(k: int) -> bool:
        line = head[k]
        if is_number(line, 0):
            return False
        # A title may have as many words as an edge, and stand above the names.
        if len(line.words) != width or any(map(named_columns, head[k + 1 : k + 2])):
            return True
        return not is_number(line, 2) if weighted else numbered and not is_number(line, 1)

    for k, line in enumerate(head):
        if len(line.words) == width and (columns := named_columns(line)) is not None:
            if k + 1 == len(head):
                break
            if width == 3 and columns == [0, 1] and is_number(head[k + 1], 2):
                columns = [0, 1, 2]
            return head[: k + 1], head[k + 1], tuple(line.words), columns
        if not is_above_edges(k):
            if width not in (2, 3):
                cause = "to choose among more columns, name them source, target and weight"
                raise text.error(
                    line.number, f"expected 'from to [weight]', found {quote(line.words)}; {cause}"
                )
            return head[:k], line, _FIELDS[:width], list(range(width))
    raise text.error(head[-1].number, f"expected edges 'from to [weight]', found {quote(head[-1].words)}")


def _vertices(text: Text, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The labels, and the row of each of these words. Integers are sorted; text keeps the file's order."""
    words = text.words
    if (keys := words.integers(ends)) is not None:
        if keys.max() > _TABLE_RATIO * keys.size:
            return np.unique(keys, return_inverse=True)
        return _ranks(keys)
    text.refuse(words.chars[words.starts[ends]] == dialect.EMPTY[0], ends, "a vertex has no label")
    lengths = words.lengths[ends]
    longest_line = text.line_at(ends[np.argmax(lengths)])
    text.source.check_size(longest_line.number, int(lengths.max()), "bytes in a label", _MAX_LABEL)
    firsts, vertices = _ranks(words.first_equal(ends))
    spelled = words.spelled(ends[firsts]).tolist()
    labels = dialect.restore(b"\n".join(spelled)).split("\n")
    if all(map(_FLOAT_ID.fullmatch, labels)) and not np.any((ids := np.array(labels, float)) % 1):
        unique, rows = np.unique(ids.astype(np.int64), return_inverse=True)
        return unique, rows[vertices]
    if all(_FLOAT_ID.fullmatch(label) or _MISSING.fullmatch(label) for label in labels):
        missing = np.array([_MISSING.fullmatch(label) is not None for label in labels])
        text.refuse(missing, ends[firsts], "the vertices are numbers, but {} marks a missing one")
    return np.array(labels), vertices


def _ranks(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What `numpy.unique` gives with the inverse, for small keys and without sorting."""
    used = np.zeros(keys.max() + 1, bool)
    used[keys] = True
    return np.flatnonzero(used), (np.cumsum(used, dtype=np.int32) - 1)[keys]
