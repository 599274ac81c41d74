"""DIMACS CNF and WCNF: clauses of literals that each end with 0, and in WCNF start with a weight.

The older WCNF has a header `p wcnf variables clauses [top]`. That of 2022 has none, and marks a hard clause
with `h`.
"""

import os
import re
from typing import NamedTuple

import numpy as np

from jaxsdp.io import foreign
from jaxsdp.io.source import check_choice, opened
from jaxsdp.io.text import Line, Text
from jaxsdp.io.words import LOWER_CASE_BIT, count
from jaxsdp.model.formula import Formula

FORMATS = ("cnf", "wcnf")

# SATLIB's closing lines are looked for in this many bytes at the end.
_CLOSING_BYTES = 256
# Stands for the `h` of a hard clause among the numbers. It is neither a literal nor the 0 that ends a clause.
_HARD_MARK = 0.5
_EXACT_LIMIT = 2**53


class _Header(NamedTuple):
    format: str
    variables: int | None = None
    clauses: int | None = None
    top: float = np.inf
    exact_top: int | None = None  # if it is written as an integer


def read_formula(path: str | os.PathLike[str], *, format: str | None = None, limits: bool = True) -> Formula:
    """Read a formula with at most two different literals in a clause.

    Args:
        path: a file, which may be compressed, or "-" for standard input.
        format: "cnf" or "wcnf". By default the header decides; without one, the name or a hard clause.
        limits: False lifts the limits on size and on how far an archive may expand.

    Returns:
        A `Formula` with `clauses` (k, 2) and `weights` (k,), which are infinite for hard clauses.

    Raises:
        FormatError: with the file, the line and the cause.
        OSError: if the file cannot be opened.

    Example:
        >>> import pathlib, tempfile
        >>> from jaxsdp.io import read_formula
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "small.cnf")
        ...     _ = path.write_text("p cnf 2 2\\n1 -2 0\\n2 0\\n")
        ...     formula = read_formula(path)
        >>> formula.clauses.tolist()
        [[1, -2], [2, 2]]
    """
    check_choice("format", format, FORMATS)
    with opened(path, limits) as source:
        source.is_stated = format is not None
        foreign.refuse(source)
        text = Text(source)
        # SATLIB closes its files with a percent sign and a zero.
        if closing := re.search(rb"\n[ \t]*%\s*\n[ \t]*0\s*\Z", text.raw[-_CLOSING_BYTES:]):
            text.raw = text.raw[: -len(closing[0])]
        return _read(text.clean(initials=b"cC"), format)


def _header(text: Text, format: str | None) -> tuple[Line, _Header]:
    """The header, and the line after which the clauses start."""
    starts = (
        line
        for line in text.head()
        if line.words[0].lower() in ("p", "h") or text.number(line.words[0]) is not None
    )
    line = next(starts, None) or text.first_numbers("p cnf variables clauses")
    if line.words[0].lower() != "p":
        has_hard = re.search(rb"(?i)h\s", text.data[text.above(line).end :]) is not None
        format = format or ("wcnf" if has_hard or text.source.ending == ".wcnf" else None)
        if format is None:
            cause = "with no line 'p cnf', a first number could be a weight or a literal; give --format"
            raise text.error(line.number, cause)
        return text.above(line), _Header(format)
    kind, *sizes = [word.lower() for word in line.words[1:]] or [""]
    variables, clauses = map(count, [*sizes, "", ""][:2])
    top = text.number(sizes[2]) if len(sizes) > 2 else np.inf
    if kind not in ([format] if format else FORMATS) or variables is None or clauses is None:
        raise text.unexpected(line, f"p {format or 'cnf'} variables clauses")
    if top is None or not top > 0 or len(sizes) > 2 + (kind == "wcnf"):
        raise text.unexpected(line, f"p {kind} variables clauses" + " [top above 0]" * (kind == "wcnf"))
    text.source.check_size(line.number, variables, "variables")
    return line, _Header(
        format=kind,
        variables=variables,
        clauses=clauses,
        top=top,
        exact_top=_integer([*sizes, "", "", ""][2]),
    )


def _integer(word: str) -> int | None:
    return int(word) if re.fullmatch(r"\d{1,308}", word, re.ASCII) else None


def _clause_ends(values: np.ndarray, weighted: bool) -> np.ndarray:
    """The positions of the zeros that end a clause. In WCNF a zero may also be a weight."""
    ends = np.flatnonzero(values == 0)
    if not weighted:
        return ends
    # In a run of zeros, ends and weights alternate. The file starts as if after an end.
    zeros = np.append([-1], ends)
    starts_run = np.diff(zeros, prepend=-3) > 1
    run_start = np.maximum.accumulate(np.where(starts_run, zeros, -1))
    is_end = (zeros - run_start) % 2 == 0
    return zeros[is_end][1:]


def _read(text: Text, format: str | None) -> Formula:
    line, header = _header(text, format)
    words = text.words
    weighted = header.format == "wcnf"
    first = int(words.before[line.number])
    initials = words.chars[words.starts[first:]] | LOWER_CASE_BIT
    hard = weighted & (words.lengths[first:] == 1) & (initials == ord("h"))
    values = np.where(hard, _HARD_MARK, words.values[first:])
    text.check_numbers(values, first, ("the entry",))

    ends = _clause_ends(values, weighted)
    if values.size and (not ends.size or ends[-1] != values.size - 1):
        last = text.line_at(first + values.size - 1)
        raise text.error(last.number, "the last clause does not end with 0; is the file cut short?")
    starts = np.append([0], ends + 1)[:-1]

    is_literal = values != 0
    is_literal[starts] &= not weighted
    places = np.flatnonzero(is_literal)
    literals = values[places]
    text.refuse(literals != np.floor(literals), first + places, "literal {} is not a whole number")
    variables = header.variables
    if variables is None:
        variables = int(np.abs(literals).max(initial=0))
        at = text.line_at(first + places[np.argmax(np.abs(literals))]).number if variables else None
        text.source.check_size(at, variables, "variables")
    text.refuse(
        np.abs(literals) > variables, first + places, f"literal {{}} is beyond {variables:,} variables"
    )
    if not variables:
        raise text.error(line.number, "a formula needs at least one variable")

    # A clause starts as its first literal twice. Any different literal then takes the second place.
    clause_of = np.repeat(np.arange(ends.size), ends - starts - weighted)
    first_literals = values[starts + weighted].astype(np.int32)
    clauses = np.repeat(first_literals[:, None], 2, axis=1)
    is_different = literals != clauses[clause_of, 0]
    clauses[clause_of[is_different], 1] = literals[is_different]
    is_third = is_different & (literals != clauses[clause_of, 1])
    cause = "this clause has more than two literals, which MAX-2-SAT forbids"
    text.refuse(is_third, first + starts[clause_of], cause)
    if header.clauses is not None:
        text.check_count(line, header.clauses, ends.size, "clauses")

    weights = values[starts] if weighted else np.ones(ends.size)
    is_hard = hard[starts] | (weights >= header.top)
    # From 2⁵³ on, different integers round to one float.
    rounded = 0
    for k in np.flatnonzero((weights >= _EXACT_LIMIT) & ~hard[starts]):
        exact = _integer(words[first + starts[k]].decode(errors="replace"))
        if exact is not None and header.exact_top is not None:
            is_hard[k] = exact >= header.exact_top
        rounded += not is_hard[k] and exact not in (None, int(weights[k]))
    weights[is_hard] = np.inf
    notes = (f"soft weights above 2^53, rounded to 16 digits: {rounded:,}",) if rounded else ()
    return Formula(variables, clauses, weights, notes=notes, format=header.format)
