"""QAPLIB's files: the size n, then two matrices row by row; and its solutions."""

import os

import numpy as np

from jaxsdp.io import foreign, tsplib
from jaxsdp.io.graphs import edges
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

    Returns:
        An `Assignment` with `A` and `B` (n, n). A permutation p costs Σ A[i, j] · B[p[i], p[j]].

    Raises:
        FormatError: with the file, the line and the cause.
        OSError: if the file cannot be opened.

    Example:
        >>> import pathlib, tempfile
        >>> from jaxsdp.io import read_qap
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "small.dat")
        ...     _ = path.write_text("2\\n0 1\\n1 0\\n0 5\\n5 0\\n")
        ...     assignment = read_qap(path)
        >>> assignment.B.tolist()
        [[0.0, 5.0], [5.0, 0.0]]
    """
    check_choice("format", format, FORMATS)
    with opened(path, limits) as source:
        source.is_stated = format is not None
        foreign.refuse(source)
        text = Text(source).clean(spaces=b":")
        if format == "tsplib" or (format is None and tsplib.has_header(text)):
            return tsplib.read(text)
        header, n = _size(text)
        # Some copies put the best known cost beside the size. A longer line has begun the matrices.
        extra = header.words[1:] if len(header.words) <= 3 else []
        if extra:
            values, _ = text.numbers(header, "the entry")
        else:
            values, _ = text.numbers(text.above(header), "the entry")
            values = values[1:]
        text.check_count(header, 2 * n * n, values.size, "entries in two matrices")
        A, B = values.reshape(2, n, n)
        notes = (f"ignored after the size: {quote(extra)}",) if extra else ()
        return Assignment(A=A, B=B, coordinates=None, notes=notes, format="qaplib")


def read_solution(path: str | os.PathLike[str]) -> tuple[float, np.ndarray]:
    """The cost and the permutation, counted from 0, in a .sln file."""
    with opened(path, True) as source:
        text = Text(source).clean(spaces=b",")
        header, n = _size(text)
        values, first = text.numbers(text.above(header), "the entry")
        text.check_count(header, n, max(values.size - 2, 0), "places")
        places = values[2:] + (values[2:].min() == 0)  # a few files count from 0
        _, first_occurrences = np.unique(places, return_index=True)
        is_repeat = np.ones(n, bool)
        is_repeat[first_occurrences] = False
        text.refuse(
            is_repeat | edges.not_vertices(places, n), first + 2, "place {} is repeated or out of range"
        )
        return float(values[1]), places.astype(np.int64) - 1


def _size(text: Text) -> tuple[Line, int]:
    header = text.first_numbers("size")
    if not (n := count(header.words[0])):
        raise text.error(
            header.number, f"the size must be a positive whole number, not {quote(header.words[:1])}"
        )
    text.source.check_size(header.number, n, "facilities", tsplib.MAX_CITIES)
    return header, n
