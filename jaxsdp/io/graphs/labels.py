"""From the labels in a file to the rows of a graph. Integers are sorted, and text keeps the file's order."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from jaxsdp.io import dialect
from jaxsdp.io.source import Source
from jaxsdp.io.text import Text, quote

# The limit on the bytes in a label. All labels are padded to the longest, so one long label is costly.
_MAX_LABEL = 1000
# Integer labels up to this multiple of their count are ranked by a table, and larger ones by sorting.
_TABLE_RATIO = 4
# Whole numbers as a column of floats is printed: 7.0, 7.000e+00 or R's 1e+05, but never 007.
_FLOAT_ID = re.compile(r"(0|[1-9]\d{0,14})(\.0+)?|\d(\.\d+[eE]\+?|[eE]\+)(0?\d|1[0-4])", re.ASCII)
_INTEGER = re.compile(r"0|[1-9]\d{0,17}", re.ASCII)
_NUMBER = re.compile(r"(?m)^[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,2})?$")
_MISSING = re.compile(r"(?i)[-+]?(nan|inf(inity)?)|n/?a|null|none|[-?]|#.*[!?]|#n/a")
_R_AND_NUMPY_MISSING = ("NA", "NaN", "nan")
# Longer numbers would be rounded, and then seem equal.
_EXACT_DIGITS = 15


def of_words(text: Text, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The labels, and the row of each of these words."""
    words = text.words
    if (keys := words.integers(ends)) is not None:
        if keys.max() > _TABLE_RATIO * keys.size:
            return np.unique(keys, return_inverse=True)
        return _ranks(keys)
    text.refuse(text.are_empty(ends), ends, "a vertex has no label")
    lengths = words.lengths[ends]
    longest_line = text.line_at(ends[np.argmax(lengths)])
    text.source.check_size(longest_line.number, int(lengths.max()), "bytes in a label", _MAX_LABEL)
    firsts, vertices = _ranks(words.first_equal(ends))
    spelled = words.spelled(ends[firsts]).tolist()
    labels = dialect.restore(b"\0".join(spelled)).split("\0")
    if all(map(_FLOAT_ID.fullmatch, labels)) and not np.any((ids := np.array(labels, float)) % 1):
        unique, rows = np.unique(ids.astype(np.int64), return_inverse=True)
        return unique, rows[vertices]
    if all(_FLOAT_ID.fullmatch(label) or _MISSING.fullmatch(label) for label in labels):
        missing = np.array([_MISSING.fullmatch(label) is not None for label in labels])
        text.refuse(missing, ends[firsts], "the vertices are numbers, but {} marks a missing one")
    return np.array(labels), vertices


def of_names(source: Source, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The labels, and the row of each of these distinct names."""
    if not names:
        raise source.error(None, "a graph needs at least one vertex")
    source.check_size(
        None, max(len(name.encode(errors="replace")) for name in names), "bytes in a label", _MAX_LABEL
    )
    if all(map(_INTEGER.fullmatch, names)):
        return np.unique(np.array(names, np.int64), return_inverse=True)
    return np.array(names), np.arange(len(names))


def notes(labels: np.ndarray) -> list[str]:
    """On labels that are separate vertices, but may have been meant as one."""
    if labels.dtype.kind != "U":
        return []
    names = labels.tolist()
    joined = "\n".join(names)
    found: list[tuple[str, list[str], Sequence[object]]] = []
    for what, convert in (
        ("Unicode form", lambda each: unicodedata.normalize("NFKC", each)),
        ("case", str.casefold),
    ):
        if convert(joined) != joined:
            found.append((what, names, list(map(convert, names))))
    numbers = [name for name in set(_NUMBER.findall(joined.lower())) if len(name) <= _EXACT_DIGITS]
    found.append(("the spelling of a number", sorted(numbers), list(map(float, sorted(numbers)))))
    missing = [
        f"{quote([name])} was read as a vertex, but may mark a missing one"
        for name in _R_AND_NUMPY_MISSING
        if name in names
    ]
    return [note for kind in found if (note := _twins(*kind))] + missing


def _twins(what: str, names: list[str], keys: Sequence[object]) -> str | None:
    last = dict(zip(keys, names, strict=True))
    if len(last) == len(names):
        return None
    name, twin = next((name, last[key]) for name, key in zip(names, keys, strict=True) if last[key] != name)
    count = len(names) - len(last)
    example = f"{quote([name])} and {quote([twin])}"
    return f"labels that differ only in {what} are separate vertices: {count:,}, such as {example}"


def _ranks(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What `numpy.unique` gives with the inverse, for small keys and without sorting."""
    used = np.zeros(keys.max() + 1, bool)
    used[keys] = True
    return np.flatnonzero(used), (np.cumsum(used, dtype=np.int32) - 1)[keys]
