"""The errors of a solution on stored data, in NumPy, which has nothing to compile."""

import numpy as np

from jaxsdp.certificate import feasibility
from jaxsdp.certificate.accuracy import Errors
from jaxsdp.certificate.rounding_error import FEW_ROUNDINGS
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.presolve.stored import Data

# Entries of X are summed from this many numbers at a time.
_CHUNK = 2**22


def entries_of(factor: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Of X = factor · factor*."""
    if len(factor) ** 2 <= rows.size * factor.shape[1] and len(factor) ** 2 <= max(_CHUNK, 4 * rows.size):
        return (factor @ factor.conj().T)[rows, columns]
    parts = np.array_split(np.arange(rows.size), 1 + rows.size * factor.shape[1] // _CHUNK)
    return np.concatenate([np.sum(factor[rows[k]] * factor[columns[k]].conj(), axis=1) for k in parts])


@np.errstate(all="ignore")
def errors_on(data: Data, like: Problem, solution: Solution, errors: Errors) -> Errors:
    """`errors` are those on a face, whose dual side still holds. `like` has the offset and the trace."""
    which, rows, columns, values = data.entries
    factor = np.asarray(solution._factor, np.result_type(values, float))
    counts = np.where(rows == columns, 1, 2)
    roots = np.linalg.norm(factor, axis=1)

    def summed(terms: np.ndarray) -> np.ndarray:
        return np.bincount(which, counts * terms, data.m + 1)

    sums = summed((values.conj() * entries_of(factor, rows, columns)).real)
    terms = summed(np.abs(values) * roots[rows] * roots[columns])[:-1].astype(like.real)
    norms = np.sqrt(summed(np.abs(values) ** 2))[:-1]
    nearest = np.clip(sums[:-1], data.lower, data.upper)
    violation = sums[:-1] - nearest
    found = feasibility.Rows(violation, nearest, np.clip(0, data.lower, data.upper), norms, terms)
    # The constraints that exposed the face have huge multipliers, which must not price mere rounding.
    noise = FEW_ROUNDINGS * np.finfo(like.real).eps * terms
    priced = np.asarray(solution.y, float) @ (violation - np.clip(violation, -noise, noise))

    objective = sums[-1] + float(like.offset)
    bound = np.float64(solution.bound)
    moved = abs(objective - errors.objective)
    return errors._replace(
        objective=objective,
        bound=bound,
        distance=abs(objective - bound) if np.isfinite(bound) else errors.distance + moved,
        priced=np.abs(priced),
        primal=np.maximum(errors.primal, feasibility.worst_row(np, found, entry=np.mean(roots**2))),
    )
