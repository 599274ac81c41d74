"""The text layer under every reader: comments, titles, lines, and tables of numbers."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsdp.io import columns, dialect
from jaxsdp.io.source import FormatError as FormatError
from jaxsdp.io.source import Source
from jaxsdp.io.words import Words, number

# What is left of a line that held only a comment. It counts as space, but METIS must tell it from a blank.
COMMENT_LINE = b"\f"
_CONTENT = re.compile(rb"\S.*")
# At most this many lines of titles may stand above the data.
_MAX_TITLES = 100
# A format is recognised by a header within this many bytes of the start.
HEADER_BYTES = 2**16
# A message shows at most this many characters from a file.
_MAX_QUOTED = 40


class Line(NamedTuple):
    number: int  # from 1
    words: list[str]
    end: int  # the offset of the next line


TOP = Line(0, [], 0)


class Text:
    """A file as words between spaces. `raw` is the decoded file, and `data` has the same lines, cleaned."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.error = source.error
        source.check_text_size()
        self.raw, self.assumed_code_page = dialect.decode(source)
        self.data = b""
        self.separator = b" "
        self._words: Words | None = None

    def clean(self, *, initials: bytes = b"", spaces: bytes = b"") -> "Text":
        """Prepare for numbers. `#` and `%` start a comment anywhere, and `initials` at the start of a line.

        Quotes, the separator and `spaces` count as space.
        """
        data = _without_comment_lines(self.raw, b"#%" + initials)
        for mark in (b"#", b"%"):
            data = re.sub(mark + b".*", b"", data) if mark in data else data
        self.separator = dialect.separator(data)
        spaces = (spaces + b'";' + self.separator).replace(self._decimal.encode(), b"")
        if any(mark in data for mark in spaces.strip()):
            data = data.translate(bytes.maketrans(spaces, b" " * len(spaces)))
        self.data = data
        return self

    def clean_cells(self) -> "Text":
        """Prepare for labels, which may hold spaces and comment signs: each cell becomes one word."""
        data = _without_comment_lines(self.raw, b"#%")
        self.separator = dialect.separator(data)
        if self.separator == b" " and (b"#" in data or b"%" in data):
            data = re.sub(rb'(?m)[ \t][#%](?:[ \t][^"\n]*)?$', b"", data)
        if self.separator != b" " or b'"' in data:
            data = dialect.cells_to_words(self.source, data, self.separator)
        self.data = data
        return self.clean_cells() if self._quote_marked_labels() else self

    def _quote_marked_labels(self) -> bool:
        """Quote the first cells of rows that start with # or %, if they are labels, such as hashtags.

        They are if one is also in another cell; or if, under a header, none is a known label struck out.
        """
        first = next(self.lines(), None)
        if first is None or self.separator == b" " or COMMENT_LINE not in self.data:
            return False
        cell = rb'(?:"(?:[^"]|"")*+"|[^\n"%b]*+)' % self.separator
        row = rb'\n([#%%][^\s"%b][^\n"%b]*+)(?=(?:%b%b){%d}(?![^\n]))'
        pattern = re.compile(row % (*[self.separator] * 3, cell, max(len(first.words) - 1, 1)))
        cut = sum(map(len, self.raw[:HEADER_BYTES].split(b"\n")[: first.number - 1])) + first.number - 1
        above = (b"\n" + self.raw[:cut])[:-1]
        if self.data.find(COMMENT_LINE, first.end) < 0 and not pattern.search(above):
            return False
        below = b"\n" + self.raw[cut:]
        labels = {label.strip().replace(b" ", dialect.SPACE) for label in pattern.findall(below)}
        leading = set(pattern.findall(above))
        cells = set(self.data.split()) if labels or leading else set()
        is_struck_out = any(label[1:] in cells or label[1:].isdigit() for label in labels)
        if cells & leading:
            above = pattern.sub(rb'\n"\1"', above)
        elif not (cells & labels or (labels and columns.pairs(first.words) and not is_struck_out)):
            return False
        self.raw = (above + pattern.sub(rb'\n"\1"', below))[1:]
        return True

    def are_empty(self, cells: np.ndarray | slice) -> np.ndarray:
        """Which of these words stand for an empty cell."""
        return self.words.chars[self.words.starts[cells]] == dialect.EMPTY[0]

    def raw_line(self, line: Line) -> bytes:
        """One of the first lines, as it is in the file."""
        return [*self.raw[:HEADER_BYTES].split(b"\n")[line.number - 1 : line.number], b""][0]

    def drop(self, tag: bytes, rest: bytes = b"") -> int:
        """Remove a first word, in either case, and the pattern `rest`, from each line. Returns how often."""
        data = b"\n" + self.data
        if not rest:  # the usual spelling, without a list of millions of pieces
            data = data.replace(b"\n" + tag + b" ", b"\n ")
        data, found = re.subn(rb"\n[ \t]*(?i:" + tag + rb")(?=[ \t])" + rest, b"\n", data)
        self.data = data[1:]
        return found

    @property
    def _decimal(self) -> str:
        return "," if self.separator == b";" else "."

    @property
    def words(self) -> Words:
        if self._words is None or self._words.data != self.data:
            self._words = Words(self.data, self._decimal)
        self.data = self._words.data  # the same object compares at once
        return self._words

    def number(self, word: str) -> float | None:
        return number(word, self._decimal)

    def lines(self, after: Line = TOP) -> Iterator[Line]:
        """The lines that hold something, one at a time. For headers and for locating errors."""
        at = after.end
        line = after.number
        for found in _CONTENT.finditer(self.data, at):
            line += 1 + self.data.count(b"\n", at, found.start())
            at = found.end() + 1
            yield Line(line, [dialect.restore(word) for word in found[0].split()], at)

    def head(self, after: Line = TOP) -> list[Line]:
        """Enough lines to see past any titles."""
        return list(itertools.islice(self.lines(after), 2 * _MAX_TITLES))

    def first_numbers(self, expected: str) -> Line:
        """The first line that starts with a number. Those before it are titles."""
        first = None
        for line in itertools.islice(self.lines(), _MAX_TITLES):
            if self.number(line.words[0]) is not None:
                return line
            first = first or line
        if first is None:
            raise self.error(None, "the file holds nothing but comments")
        raise self.unexpected(first, expected)

    def above(self, line: Line) -> Line:
        """The place from which `line` is the next."""
        return Line(line.number - 1, [], self.data.rfind(b"\n", 0, line.end - 1) + 1)

    def unexpected(self, line: Line, expected: str) -> FormatError:
        return self.error(line.number, f"expected '{expected}', found {quote(line.words)}")

    def widths(self, after: Line) -> np.ndarray:
        """The number of words in each further line, blank ones included."""
        return np.diff(self.words.before[after.number :])

    def line_at(self, word: int) -> Line:
        """The line that holds this one of `words`."""
        line = int(np.searchsorted(self.words.before, word, "right"))
        line_start = self.data.rfind(b"\n", 0, self.words.starts[word]) + 1
        return next(self.lines(Line(number=line - 1, words=[], end=line_start)))

    def line_of(self, row: int, after: Line) -> Line:
        """The line that became this row of `table(after, ...)`."""
        lines_skipped = np.flatnonzero(self.widths(after))[row]
        return self.line_at(self.words.before[after.number + lines_skipped])

    def refuse(self, wrong: np.ndarray, words: np.ndarray | int, cause: str) -> None:
        """Raise at the first word that is wrong. `words` are their indices, or that of the first of a run.

        In the cause, `{}` stands for the word.
        """
        if wrong.any():
            at = int(np.argmax(wrong))
            word = int(words[at] if isinstance(words, np.ndarray) else words + at)
            shown = quote([dialect.restore(self.words[word])])
            raise self.error(self.line_at(word).number, cause.replace("{}", shown))

    def check_numbers(self, values: np.ndarray, words: np.ndarray | int, fields: tuple[str, ...]) -> None:
        """Raise unless the values of these words are finite and can be read in one way only."""
        if (wrong := ~np.isfinite(values)).any():
            at = int(np.argmax(wrong))
            word = self.words[words[at] if isinstance(words, np.ndarray) else words + at]
            hint = "; write decimals with a point, and no thousands marks" if b"," in word else ""
            self.refuse(wrong, words, f"{fields[at % len(fields)]} {{}} is not a finite number{hint}")
        if self._decimal == "," and b"." in self.data and re.search(rb",(?<=\d,)\d", self.data):
            starts = self.words.starts[words if isinstance(words, np.ndarray) else slice(words, None)]
            grouped = [found.start() for found in re.finditer(rb"(?<!\S)-?[1-9]\d{0,2}\.\d{3}\b", self.data)]
            cause = "the point in {} may mark thousands, as other numbers have a decimal comma; remove it"
            self.refuse(np.isin(starts[: values.size], grouped), words, cause)

    def numbers(self, after: Line, what: str, last_line: int = -1) -> tuple[np.ndarray, int]:
        """All further words as finite numbers, however they wrap; and the index of the first."""
        first = int(self.words.before[after.number])
        end = int(self.words.before[last_line])
        values = self.words.values[first:end]
        self.check_numbers(values, first, (what,))
        return values, first

    def check_rows(self, after: Line, fields: tuple[str, ...], promise: str = "") -> None:
        """Raise unless each further line that holds anything has one word for each field."""
        widths = self.widths(after)
        widths = widths[widths > 0]
        if (wrong := widths != len(fields)).any():
            row = int(np.argmax(wrong))
            line = self.line_of(row, after)
            if promise and 0 < row == widths.size - 1 and widths[row] < len(fields):
                raise self.error(line.number, f"{promise}, but the file breaks off mid-line after {row:,}")
            raise self.unexpected(line, " ".join(fields))

    def table(self, after: Line, fields: tuple[str, ...], promise: str = "") -> np.ndarray:
        """The rest of the file as finite numbers, one line to a row and one column to a field.

        `promise` is what the header says, for the message if the file breaks off.
        """
        self.check_rows(after, fields, promise)
        first = int(self.words.before[after.number])
        self.check_numbers(self.words.values[first:], first, fields)
        return self.words.values[first:].reshape(-1, len(fields))

    def check_count(self, header: Line, promised: int, found: int, what: str, excess: int = 0) -> None:
        """Raise unless the header told the truth. `excess` is the line to blame if there are too many."""
        promise = f"the header promises {promised:,} {what}"
        if found < promised:
            raise self.error(header.number, f"{promise}, but only {found:,} follow; is the file cut short?")
        if found > promised:
            raise self.error(excess or header.number, f"{promise}, but there are {found:,}")

    def counted_table(self, header: Line, fields: tuple[str, ...], promised: int, what: str) -> np.ndarray:
        """The table after a header, which must have as many rows as that promises."""
        table = self.table(header, fields, f"the header promises {promised:,} {what}")
        excess = self.line_of(promised, header).number if len(table) > promised else 0
        self.check_count(header, promised, len(table), what, excess)
        return table


def _without_comment_lines(data: bytes, initials: bytes) -> bytes:
    last = max(data.rfind(initial) for initial in initials)
    if last < 0:
        return data
    # Comments are mostly at the top, so the search ends with the last that there may be.
    end = data.find(b"\n", last) + 1 or len(data)
    # A spreadsheet quotes a comment that holds its separator, and then the row has no other cell.
    pattern = rb'\n[ \t]*(?:[%b].*|"[%b](?:[^"\n]|"")*"[,;\t ]*(?![^\n]))' % (initials, initials)
    return re.sub(pattern, b"\n" + COMMENT_LINE, b"\n" + data[:end])[1:] + memoryview(data)[end:]


def quote(words: list[str]) -> str:
    """Some words, short and safe enough for a one-line message."""
    return repr(shortened(" ".join(words)))


def shortened(text: str) -> str:
    return text if len(text) <= _MAX_QUOTED else text[:_MAX_QUOTED] + "…"
