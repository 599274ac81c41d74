"""Writing a problem in SDPA's sparse format, which knows only real data, equalities and a maximum."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse

from jaxsdp import files
from jaxsdp.io.sdpa import Entries

if TYPE_CHECKING:
    from jaxsdp.model.problem import Problem


def write_sdpa(path: str | os.PathLike[str], problem: "Problem") -> None:
    """Write a real problem with stored matrices, and equalities or intervals, as a sparse SDPA file.

    The file always states a maximum, so the value of a minimum changes sign. A trace becomes a further
    constraint. Inequalities and an offset take scalars in a further block.
    """
    blocks, c, matrix, rows, columns, values = _entries(problem)
    ends = np.cumsum(np.abs(blocks))
    block = np.searchsorted(ends, rows, side="right")
    start = (ends - np.abs(blocks))[block] - 1
    order = np.lexsort((columns, rows, matrix))
    fields = (part[order].tolist() for part in (matrix, block + 1, rows - start, columns - start, values))
    with files.replacing(Path(path)) as file:
        header = (c.size, len(blocks), " ".join(map(str, blocks)), " ".join(map(repr, c.tolist())))
        file.write("".join(f"{line}\n" for line in header).encode())
        file.writelines("{} {} {} {} {!r}\n".format(*entry).encode() for entry in zip(*fields, strict=True))


def _entries(problem: "Problem") -> Entries:
    from jaxsdp.driver.arguments import check_problem
    from jaxsdp.model.operators.base import Coordinates
    from jaxsdp.solvers.interior_point import standard_form

    check_problem(problem)
    if (
        not (standard_form.exists(problem) and problem.matrices.operator.has_entries)
        or problem.cost.dtype.kind == "c"
    ):
        raise ValueError(
            "an SDPA file holds only real, stored matrices with equalities or intervals, "
            "and no pattern or max_eigenvalue"
        )
    domain, n = problem.matrices, problem.n
    (lower, upper), terms = np.array(problem.target.endpoints(), float), domain.operator.coordinates()
    if domain.trace is not None:
        terms = Coordinates.joined(
            [terms, Coordinates(np.full(n, lower.size), np.arange(n), np.arange(n), np.ones(n))]
        )
        lower, upper = (
            np.append(lower, -np.inf if domain.trace_is_bound else domain.trace),
            np.append(upper, domain.trace),
        )
    cost = scipy.sparse.triu(domain.cost.to_scipy()).tocoo()
    parts = [Coordinates(np.full(cost.nnz, -1), cost.row, cost.col, problem.sign * cost.data), terms]

    # A scalar leads from the end nearer zero, which keeps its digits. Another holds it short of a second end.
    is_open, from_above = lower < upper, np.abs(upper) < np.abs(lower)
    free = np.isinf(lower) & np.isinf(upper)
    ranged = np.flatnonzero(is_open & np.isfinite(lower) & np.isfinite(upper))
    led = np.flatnonzero(is_open)
    c = np.where(free, 0, np.where(from_above, upper, lower))
    c, limits = np.append(c, (upper - lower)[ranged]), lower.size + np.arange(ranged.size)
    which = np.concatenate([led, np.flatnonzero(free), limits])
    signs = np.append(np.where(from_above[led], 1.0, -1.0), np.ones(which.size - led.size))
    scalars, limited = n + np.arange(which.size), n + np.searchsorted(led, ranged)
    parts += [
        Coordinates(which, scalars, scalars, signs),
        Coordinates(limits, limited, limited, np.ones(ranged.size)),
    ]
    extra = which.size
    if float(problem.offset) or not c.size:
        place = np.full(2, n + extra)
        parts.append(
            Coordinates(
                np.array([-1, c.size]), place, place, np.array([problem.sign * float(problem.offset), 1])
            )
        )
        c, extra = np.append(c, 1), extra + 1
    every = Coordinates.joined(parts)
    which, *rest = every.where(every.values != 0)
    return Entries((problem.blocks or (n,)) + (-extra,) * (extra > 0), c, which + 1, *rest)
