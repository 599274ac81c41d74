"""QAPLIB's files: the size n, then two matrices row by row; and its solutions."""

import os

import numpy as np

from jaxsdp.io import edges, tsplib
from jaxsdp.io.source import check_choice, opened
from jaxsdp.io.text import Line, Text, quote
from jaxsdp.io.words import count
from jaxsdp.model.assignment import Assignment

FORMATS = ("qaplib", "tsplib")


def read_qap(path: str | os.PathLike[str], *, format: str | None = None, limits: bool = True) -> Assignment:
    """Read a quadratic assignment problem, or a travelling salesman's as one.

    Args:
        path: a file, which may be compressed, or "-" for standard input.
        format: "qaplib" or "tsplib". By default the content decides.
        limits: False lifts the limits on size and on how far an archive may expand.

    Raises:
        FormatError: with the file, the line and the cause.
        OSError: if the file cannot be opened.
    """
    check_choice("format", format, FORMATS)
    with opened(path, limits) as source:
        text = Text(source).clean(spaces=b":")
        if format == "tsplib" or (format is None and tsplib.has_header(text)):
            return tsplib.read(text)
        header, n = _size(text)
        # Some copies put the best known cost beside the size. A longer line has begun the matrices.
        extra = header.words[1:] if len(header.words) <= 3 else []
        values = (
            text.numbers(header, "the entry")[0]
            if extra
            else text.numbers(text.above(header), "the entry")[0][1:]
        )
        text.check_count(header, 2 * n * n, values.size, "entries in two matrices")
        A, B = values.reshape(2, n, n)
        return Assignment(A, B, None, (f"ignored after the size: {quote(extra)}",) * bool(extra), "qaplib")


def read_solution(path: str | os.PathLike[str]) -> tuple[float, np.ndarray]:
    """The cost and the permutation, counted from 0, in a .sln file."""
    with opened(path, True) as source:
        text = Text(source).clean(spaces=b",")
        header, n = _size(text)
        values, first = text.numbers(text.above(header), "the entry")
        text.check_count(header, n, max(values.size - 2, 0), "places")
        places = values[2:] + (values[2:].min() == 0)  # a few files count from 0
        wrong = np.ones(n, bool)
        wrong[np.unique(places, return_index=True)[1]] = False
        text.refuse(wrong | edges.not_vertices(places, n), first + 2, "place {} is repeated or out of range")
        return float(values[1]), places.astype(np.int64) - 1


def _size(text: Text) -> tuple[Line, int]:
    header = text.first_numbers("size")
    if not (n := count(header.words[0])):
        raise text.error(
            header.number, f"the size must be a positive whole number, not {quote(header.words[:1])}"
        )
    text.source.check_size(header.number, n, "facilities", tsplib.MAX_CITIES)
    return header, n
