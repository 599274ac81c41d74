"""Finding, on the host, the constraints that a manifold can keep and those that are linear in the factor."""

import dataclasses
import weakref
from typing import Any, NamedTuple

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
from jaxsdp.solvers.low_rank.structured.manifold import Manifold, Trace

# The largest block. A step passes over the factor this many times.
_LARGEST_BLOCK = 6
# The spectrum of an Aᵢ is found if it has up to this many entries. So many are tested at most, to this
# relative accuracy. A wrong answer would cost only time.
_TESTED_ENTRIES = 256
_MOST_TESTED = 1000
_SEMIDEFINITE = 1e-10


class Structure(NamedTuple):
    manifold: Manifold
    # (m,): 1 or −1 where ±Aᵢ ⪰ 0 and bᵢ = 0, which says that Aᵢ U = 0; otherwise 0. None if there is none.
    semidefinite: Array | None
    others: Array | None  # (m,): whether a constraint is of neither kind. None if there is none.


_KNOWN: "weakref.WeakKeyDictionary[Problem, Structure | None]" = weakref.WeakKeyDictionary()


def structure_of(problem: Problem) -> Structure | None:
    """None unless the data are real and concrete, and they hold at least half of U's rows."""
    domain = problem.domain
    if type(domain) is not Semidefinite or type(problem.target) not in (Equality, Interval):
        return None
    if (
        is_traced(problem)
        or (domain.trace is not None and domain.shrinks)
        or np.dtype(domain.dtype).kind == "c"
    ):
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
    entries, constants, signs = _read(problem.matrices.operator)
    sizes = np.bincount(entries.which, minlength=m)
    is_listed = constants == 0
    is_single = (sizes == 1) & is_listed & (lower == upper)
    is_candidate = is_single[entries.which] & (
        (entries.rows == entries.columns) | (lower[entries.which] == 0)
    )
    manifold = _manifold(n, entries.where(is_candidate), lower, problem.real)
    is_open = np.ones(m, bool)
    is_open[np.asarray(manifold.constraints)] = False
    trace = _trace(
        problem, np.asarray(manifold.squares), entries, is_open & is_listed & (lower == upper), lower
    )
    if trace is None and problem.matrices.trace is not None:
        return None
    manifold = dataclasses.replace(manifold, trace=trace)
    if 2 * np.count_nonzero(manifold.mean_squares) < n:
        return None
    if trace is not None:
        is_open[trace.constraint] = False
    is_zero = is_open & (lower == 0) & (upper == 0)
    has_diagonal = np.bincount(entries.which[entries.rows == entries.columns], minlength=m) > 0
    tested = np.flatnonzero(is_zero & (has_diagonal | ~is_listed))[:_MOST_TESTED]
    few = entries.where(np.isin(entries.which, tested))
    signs[tested] = [_sign(n, few.where(few.which == index), constants[index]) for index in tested]
    semidefinite: Any = np.where(is_zero, signs, 0).astype(problem.real)
    others: Any = is_open & (semidefinite == 0)
    return jax.device_put(
        Structure(manifold, semidefinite if semidefinite.any() else None, others if others.any() else None)
    )


def _trace(
    problem: Problem, squares: np.ndarray, entries: Coordinates, is_candidate: np.ndarray, b: np.ndarray
) -> Trace | None:
    """The domain's own, or else the equality that adds up the most Xᵢᵢ. None if it leaves no row to share."""
    summed = np.ones_like(squares)
    constraint, coefficient = np.zeros(0, np.uint32), np.zeros(0, squares.dtype)
    total: Any = problem.matrices.trace
    if total is None:
        diagonal = entries.where(entries.rows == entries.columns)
        counts = np.bincount(diagonal.which, minlength=b.size)
        counts *= is_candidate & (counts == np.bincount(entries.which, minlength=b.size))
        if counts.max(initial=0) < 2:
            return None
        terms = diagonal.where(diagonal.which == counts.argmax())
        if np.ptp(terms.values):
            return None
        summed = np.bincount(terms.rows, minlength=squares.size).astype(squares.dtype)
        constraint, coefficient = terms.which[:1].astype(np.uint32), terms.values[:1].astype(squares.dtype)
        total = b[constraint[0]] / coefficient[0]
    shared = summed * (squares == 0)
    left = squares.dtype.type(float(total) - summed @ squares)
    found: Any = summed, shared, left, constraint, coefficient
    return Trace(*found) if left > 0 and shared.any() else None


def _read(operator: Operator) -> tuple[Coordinates, np.ndarray, np.ndarray]:
    """The stored entries, the constant that is added to all of each Aᵢ, and the signs of low-rank ones."""
    m = operator.shape[0]
    if isinstance(operator, Stack):
        lists, constants, signs = zip(*map(_read, operator.parts), strict=True)
        starts = np.cumsum([0, *map(len, signs)])
        moved = (each._replace(which=each.which + start) for each, start in zip(lists, starts, strict=False))
        return Coordinates.joined(moved), np.concatenate(constants), np.concatenate(signs)
    constant, sign = np.zeros(m), np.zeros(m)
    if isinstance(operator, LowRankTerms):
        weights = np.asarray(operator.weights)
        sign = (weights >= 0).all(axis=1).astype(float) - (weights <= 0).all(axis=1)
    if not operator.has_entries:
        nowhere = np.zeros(0, np.int64)
        return Coordinates(nowhere, nowhere, nowhere, np.zeros(0)), constant, sign
    if isinstance(operator, Sparse) and operator.constants is not None:
        constant = np.asarray(operator.constants)
        operator = dataclasses.replace(operator, constants=None)
    entries = operator.coordinates()
    return entries if entries.values.all() else entries.where(entries.values != 0), constant, sign


def _sign(n: int, entries: Coordinates, constant: float) -> int:
    """Of a matrix that is seen to be semidefinite: a small one, or one of rank one. Otherwise 0."""
    _, rows, columns, values = entries.mirrored()
    if not constant and values.size <= _TESTED_ENTRIES:
        used, places = np.unique([rows, columns], return_inverse=True)
        matrix = scipy.sparse.coo_array((values, tuple(places.reshape(2, -1))), (used.size,) * 2)
        spectrum = np.linalg.eigvalsh(matrix.toarray())
        rounding = _SEMIDEFINITE * np.abs(spectrum).max()
        return int(spectrum[0] >= -rounding) - int(spectrum[-1] <= rounding)
    # Only at rank one is the Rayleigh quotient of an image as large as the Frobenius norm.
    matrix = scipy.sparse.csr_array((values, (rows, columns)), (n, n))
    norm = np.sqrt(np.sum((matrix.data + constant) ** 2) + (n * n - matrix.nnz) * constant**2)
    probe = np.random.default_rng(0).normal(size=n)
    image = matrix @ probe + constant * probe.sum()
    quotient = (image @ (matrix @ image) + constant * image.sum() ** 2) / (image @ image)
    return int(np.sign(quotient)) * int(abs(quotient) >= (1 - _SEMIDEFINITE) * norm)


def _manifold(n: int, entries: Coordinates, b: np.ndarray, real: np.dtype) -> Manifold:
    """From constraints on one entry each. A block's entries must all be given."""
    entries = entries.where(np.unique(entries.rows * n + entries.columns, return_index=True)[1])
    diagonal = entries.where((entries.rows == entries.columns) & (b[entries.which] * entries.values > 0))
    squares: Any = np.zeros(n, real)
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
    is_member: Any = places < sizes[labels][:, None]
    partners = np.where(is_member, order[np.minimum(firsts[:, None] + places, n - 1)], np.arange(n)[:, None])
    position = np.argsort(order) - firsts
    kept = Coordinates.joined([diagonal, zeros])
    return Manifold(
        partners=unsigned(partners),
        is_tied=is_member & is_fixed[:, None],
        squares=squares,
        constraints=unsigned(kept.which),
        places=unsigned(kept.rows * places.size + position[kept.columns]),
        coefficients=kept.values.astype(real),  # type: ignore[arg-type]
    )
