"""DIMACS CNF and WCNF: clauses of literals that each end with 0, and in WCNF start with a weight.

The older WCNF has a header `p wcnf variables clauses [top]`. That of 2022 has none, and marks a hard clause
with `h`.
"""

import os
import re
from typing import NamedTuple

import numpy as np

from jaxsdp.io.source import check_choice, opened
from jaxsdp.io.text import Line, Text
from jaxsdp.io.words import count
from jaxsdp.model.formula import Formula

FORMATS = ("cnf", "wcnf")


class _Header(NamedTuple):
    format: str
    variables: int | None = None
    clauses: int | None = None
    top: float = np.inf


def read_formula(path: str | os.PathLike[str], *, format: str | None = None, limits: bool = True) -> Formula:
    """Read a formula with at most two different literals in a clause.

    Args:
        path: a file, which may be compressed, or "-" for standard input.
        format: "cnf" or "wcnf". By default the header decides; without one, the name or a hard clause.
        limits: False lifts the limits on size and on how far an archive may expand.

    Raises:
        FormatError: with the file, the line and the cause.
        OSError: if the file cannot be opened.
    """
    check_choice("format", format, FORMATS)
    with opened(path, limits) as source:
        text = Text(source)
        # SATLIB closes its files with a percent sign and a zero.
        if closing := re.search(rb"\n[ \t]*%\s*\n[ \t]*0\s*\Z", text.raw[-256:]):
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
    return line, _Header(kind, variables, clauses, top)


def _read(text: Text, format: str | None) -> Formula:
    line, header = _header(text, format)
    words, weighted = text.words, header.format == "wcnf"
    first = int(words.before[line.number])
    hard = weighted & (words.lengths[first:] == 1) & (words.chars[words.starts[first:]] | 32 == ord("h"))
    values = np.where(hard, 0.5, words.values[first:])  # which no literal can be
    text.check_numbers(values, first, ("the entry",))

    ends = np.flatnonzero(values == 0)
    if weighted:
        # In a run of zeros, ends and weights take turns. The file starts as if after an end.
        zeros = np.append(-1, ends)
        run_start = np.maximum.accumulate(np.where(np.diff(zeros, prepend=-3) > 1, zeros, -1))
        ends = zeros[(zeros - run_start) % 2 == 0][1:]
    if values.size and (not ends.size or ends[-1] != values.size - 1):
        last = text.line_at(first + values.size - 1)
        raise text.error(last.number, "the last clause does not end with 0; is the file cut short?")
    starts = np.append(0, ends + 1)[:-1]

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

    owner = np.repeat(np.arange(ends.size), ends - starts - weighted)
    clauses = np.repeat(values[starts + weighted].astype(np.int32)[:, None], 2, axis=1)
    other = literals != clauses[owner, 0]
    clauses[owner[other], 1] = literals[other]
    longer = other & (literals != clauses[owner, 1])
    text.refuse(
        longer, first + starts[owner], "this clause has more than two literals, which MAX-2-SAT forbids"
    )
    if header.clauses is not None:
        text.check_count(line, header.clauses, ends.size, "clauses")

    weights = values[starts] if weighted else np.ones(ends.size)
    weights[hard[starts] | (weights >= header.top)] = np.inf
    return Formula(variables, clauses, weights, format=header.format)
