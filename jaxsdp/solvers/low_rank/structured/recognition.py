"""Finding, on the host, the constraints that a manifold can keep and those that are linear in the factor."""

import dataclasses
import weakref
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse.csgraph import connected_components

from jaxsdp.linalg.arrays import is_traced, unsigned
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.operators.base import Coordinates, Operator
from jaxsdp.model.operators.composite import Stack
from jaxsdp.model.operators.explicit import LowRankTerms, Sparse
from jaxsdp.model.problem import Problem
from jaxsdp.model.targets import Equality, Interval
from jaxsdp.solvers.low_rank.structured.manifold import Manifold

# The largest block. A step passes over the factor this many times.
_LARGEST_BLOCK = 6
# A sparse Aᵢ is tested for definiteness if it has up to this many entries. So many are tested at most.
_TESTED_ENTRIES = 256
_MOST_TESTED = 1000


class Structure(NamedTuple):
    manifold: Manifold
    # (m,): 1 or −1 where ±Aᵢ ⪰ 0 and bᵢ = 0, which says that Aᵢ U = 0; otherwise 0. None if there is none.
    semidefinite: Array | None
    others: Array | None  # (m,): whether a constraint is of neither kind. None if there is none.


_KNOWN: "weakref.WeakKeyDictionary[Problem, Structure | None]" = weakref.WeakKeyDictionary()


def structure_of(problem: Problem) -> Structure | None:
    """None unless the data are real and concrete, and they fix the lengths of at least half of U's rows."""
    domain = problem.domain
    if type(domain) is not Semidefinite or type(problem.target) not in (Equality, Interval):
        return None
    if is_traced(problem) or domain.trace is not None or np.dtype(domain.dtype).kind == "c":
        return None
    if problem not in _KNOWN:
        with jax.ensure_compile_time_eval():
            _KNOWN[problem] = _found(problem)
    return _KNOWN[problem]


def _found(problem: Problem) -> Structure | None:
    ends = problem.target.endpoints()
    assert ends is not None
    m, n = problem.matrices.operator.shape
    lower, upper = (np.broadcast_to(np.asarray(end), m) for end in ends)
    entries, signs, is_listed = _read(problem.matrices.operator)
    sizes = np.bincount(entries.which, minlength=m)
    is_single = (sizes == 1) & is_listed & (lower == upper)
    is_candidate = is_single[entries.which] & (
        (entries.rows == entries.columns) | (lower[entries.which] == 0)
    )
    manifold = _manifold(n, entries.where(is_candidate), lower, problem.real)
    if 2 * np.count_nonzero(manifold.squares) < n:
        return None

    is_open = np.ones(m, bool)
    is_open[np.asarray(manifold.constraints)] = False
    is_zero = is_open & (lower == 0) & (upper == 0)
    has_diagonal = np.bincount(entries.which[entries.rows == entries.columns], minlength=m) > 0
    tested = np.flatnonzero(is_zero & is_listed & has_diagonal & (sizes <= _TESTED_ENTRIES))[:_MOST_TESTED]
    few = entries.where(np.isin(entries.which, tested))
    signs[tested] = [_sign(few.where(few.which == index)) for index in tested]
    signs = np.where(is_zero, signs, 0).astype(problem.real)
    others = is_open & (signs == 0)
    return jax.device_put(
        Structure(manifold, signs if signs.any() else None, others if others.any() else None)
    )


def _read(operator: Operator) -> tuple[Coordinates, np.ndarray, np.ndarray]:
    """The entries that are listed; the sign of each Aᵢ that is plainly semidefinite; and which are listed."""
    m = operator.shape[0]
    if isinstance(operator, Stack):
        lists, signs, listed = zip(*map(_read, operator.parts), strict=True)
        starts = np.cumsum([0, *map(len, signs)])
        moved = (each._replace(which=each.which + start) for each, start in zip(lists, starts, strict=False))
        return Coordinates.joined(moved), np.concatenate(signs), np.concatenate(listed)
    if not operator.has_entries:
        signs = np.zeros(m)
        if isinstance(operator, LowRankTerms):
            weights = np.asarray(operator.weights)
            signs = (weights >= 0).all(axis=1).astype(float) - (weights <= 0).all(axis=1)
        return Coordinates(*np.zeros((3, 0), np.int64), np.zeros(0)), signs, np.zeros(m, bool)
    constants = np.zeros(m)
    if isinstance(operator, Sparse) and operator.constants is not None:
        constants = np.asarray(operator.constants)
        operator = dataclasses.replace(operator, constants=None)
    entries = operator.coordinates()
    entries = entries if entries.values.all() else entries.where(entries.values != 0)
    return (
        entries,
        np.where(np.bincount(entries.which, minlength=m) == 0, np.sign(constants), 0),
        constants == 0,
    )


def _sign(entries: Coordinates) -> int:
    """Of a small matrix that is semidefinite to within rounding; otherwise 0."""
    rows, places = np.unique([entries.rows, entries.columns], return_inverse=True)
    upper = scipy.sparse.coo_array((entries.values, places.reshape(2, -1)), (rows.size,) * 2).toarray()
    values = np.linalg.eigvalsh(upper, "U")
    rounding = rows.size * np.finfo(values.dtype).eps * np.abs(values).max()
    return int(values[0] >= -rounding) - int(values[-1] <= rounding)


def _manifold(n: int, entries: Coordinates, b: np.ndarray, real: np.dtype) -> Manifold:
    """From constraints on one entry each. A block's entries must all be given."""
    entries = entries.where(np.unique(entries.rows * n + entries.columns, return_index=True)[1])
    diagonal = entries.where((entries.rows == entries.columns) & (b[entries.which] * entries.values > 0))
    squares = np.zeros(n, real)
    squares[diagonal.rows] = b[diagonal.which] / diagonal.values
    is_fixed = squares > 0

    zeros = entries.where(
        (entries.rows != entries.columns) & is_fixed[entries.rows] & is_fixed[entries.columns]
    )
    graph = scipy.sparse.coo_array((np.ones(zeros.rows.size), (zeros.rows, zeros.columns)), (n, n))
    labels = connected_components(graph, directed=False)[1]
    sizes = np.bincount(labels)
    pairs = np.bincount(labels[zeros.rows], minlength=sizes.size)
    is_block = (2 * pairs == sizes * (sizes - 1)) & (sizes <= _LARGEST_BLOCK)
    zeros = zeros.where(is_block[labels[zeros.rows]])
    labels = np.unique(np.where(is_block[labels], labels, n + np.arange(n)), return_inverse=True)[1]

    sizes = np.bincount(labels)
    order = np.argsort(labels, kind="stable")
    firsts = (np.cumsum(sizes) - sizes)[labels]
    places = np.arange(sizes.max())
    is_member = places < sizes[labels][:, None]
    partners = np.where(is_member, order[np.minimum(firsts[:, None] + places, n - 1)], np.arange(n)[:, None])
    position = np.argsort(order) - firsts
    kept = Coordinates.joined([diagonal, zeros])
    return Manifold(
        partners=unsigned(partners),
        is_tied=is_member & is_fixed[:, None],
        squares=squares,  # type: ignore[arg-type]
        constraints=unsigned(kept.which),
        places=unsigned(kept.rows * places.size + position[kept.columns]),
        coefficients=kept.values.astype(real),  # type: ignore[arg-type]
    )
