"""Writing a problem in SDPA's sparse format, which knows only real data, equalities and a maximum."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse

from jaxsdp import files
from jaxsdp.io.conic.sdpa import Entries

if TYPE_CHECKING:
    from jaxsdp.model.operators.base import Coordinates
    from jaxsdp.model.problem import Problem


def write_sdpa(path: str | os.PathLike[str], problem: "Problem") -> None:
    """Write a real problem with stored matrices, and equalities or intervals, as a sparse SDPA file.

    The file always states a maximum, so the value of a minimum changes sign. A trace becomes a further
    constraint. Inequalities and an offset take scalars in a further block.

    Example:
        >>> import pathlib, tempfile
        >>> import numpy as np
        >>> from jaxsdp.io import read_sdpa, write_sdpa
        >>> from jaxsdp.problems import maxcut
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "triangle.dat-s")
        ...     write_sdpa(path, maxcut(1 - np.eye(3)))
        ...     read_sdpa(path).n
        3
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
    is_linear = standard_form.exists(problem) and not problem.target.has_loss
    if not (is_linear and problem.matrices.operator.has_entries) or problem.cost.dtype.kind == "c":
        raise ValueError(
            "an SDPA file holds only real, stored matrices with equalities or intervals, "
            "and no loss, pattern or max_eigenvalue"
        )
    domain = problem.matrices
    n = problem.n
    lower, upper = np.array(problem.target.endpoints(), float)
    cost = scipy.sparse.triu(domain.cost.to_scipy()).tocoo()
    # Among the coordinates, the objective is constraint −1.
    objective = Coordinates(np.full(cost.nnz, -1), cost.row, cost.col, problem.sign * cost.data)
    parts = [objective, domain.operator.coordinates()]
    if domain.trace is not None:
        parts.append(Coordinates(np.full(n, lower.size), np.arange(n), np.arange(n), np.ones(n)))
        lower = np.append(lower, [-np.inf if domain.trace_is_bound else domain.trace])
        upper = np.append(upper, [domain.trace])

    c, slack_terms, scalars = _with_slacks(lower, upper, n)
    parts += slack_terms
    if float(problem.offset) or not c.size:
        # One more scalar, held at 1, carries the offset. It also gives the file at least one constraint.
        place = np.full(2, n + scalars)
        coefficients = np.array([problem.sign * float(problem.offset), 1])
        parts.append(Coordinates(np.array([-1, c.size]), place, place, coefficients))
        c = np.append(c, [1])
        scalars += 1

    terms = Coordinates.joined(parts)
    which, rows, columns, values = terms.where(terms.values != 0)
    blocks = problem.blocks or (n,)
    if scalars:
        blocks += (-scalars,)
    return Entries(blocks=blocks, c=c, matrix=which + 1, rows=rows, columns=columns, values=values)


def _with_slacks(lower: np.ndarray, upper: np.ndarray, n: int) -> tuple[np.ndarray, list["Coordinates"], int]:
    """Intervals as equalities: the right-hand sides, the slacks' terms from row n on, and their number.

    An inequality's slack is measured from the end nearer zero, which loses the fewest digits. A range gets a
    second slack and a constraint that the two add up to its width. A free row gets a slack of each sign.
    """
    from jaxsdp.model.operators.base import Coordinates

    is_inequality = lower < upper
    is_free = np.isinf(lower) & np.isinf(upper)
    from_above = np.abs(upper) < np.abs(lower)
    inequalities = np.flatnonzero(is_inequality)
    ranges = np.flatnonzero(is_inequality & np.isfinite(lower) & np.isfinite(upper))
    nearer_end = np.where(from_above, upper, lower)
    c = np.append(np.where(is_free, 0, nearer_end), (upper - lower)[ranges])

    width_constraints = lower.size + np.arange(ranges.size)
    which = np.concatenate([inequalities, np.flatnonzero(is_free), width_constraints])
    signs = np.append(np.where(from_above[inequalities], 1.0, -1.0), np.ones(which.size - inequalities.size))
    slacks = n + np.arange(which.size)
    range_slacks = n + np.searchsorted(inequalities, ranges)
    terms = [
        Coordinates(which, slacks, slacks, signs),
        Coordinates(width_constraints, range_slacks, range_slacks, np.ones(ranges.size)),
    ]
    return c, terms, which.size
