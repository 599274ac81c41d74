"""Finding, on the host, a face {V R V* : R ⪰ 0} of the cone that holds an optimal X.

If Aᵢ ⪰ 0 and <Aᵢ, X> = 0, then Aᵢ X = 0, and no feasible X is definite. V spans the null space of Aᵢ.

If C and all the Aᵢ share a null vector v, no slack matrix is definite, and X can grow along v for free.
Adding multiples of v to a factor's columns changes nothing, so one row of X where v is not zero may be set to
zero.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse import csr_array

from jaxsdp.model.blockwise.layout import components
from jaxsdp.presolve.stored import Data

# Dense factorisations are tried up to this order.
LARGEST_ORDER = 5000
# In a matrix with a unit diagonal, what is left after its rank is within this many eps of zero.
_ROUNDINGS = 16
# A pivot between that and eps to this power leaves the rank in doubt, and nothing is reduced.
_CLEAR_PIVOT = 0.4
# A computed null vector has errors of its own, up to this share.
_NULL_VECTOR_ERROR = 1e-13


class Face(NamedTuple):
    basis: csr_array  # V, shape (n, k)
    left_inverse: csr_array
    kept: np.ndarray  # for each column of V, a row of X in the same block; ascending

    @property
    def is_selection(self) -> bool:
        """Whether V only leaves rows out, which takes no rounding."""
        return self.basis.nnz == self.kept.size


def exposing_weights(data: Data, eps: float) -> np.ndarray:
    """w (m,) with wᵢ Aᵢ ⪰ 0 and <wᵢ Aᵢ, X> ≤ 0 for every feasible X. It is zero for most constraints."""
    entries = data.entries.where(data.entries.which < data.m)
    is_diagonal = entries.rows == entries.columns
    diagonal = entries.where(is_diagonal)
    positive = np.bincount(diagonal.which, diagonal.values.real > 0, data.m) > 0
    negative = np.bincount(diagonal.which, diagonal.values.real < 0, data.m) > 0
    signs = (positive & ~negative & (data.upper == 0)).astype(float) - (
        negative & ~positive & (data.lower == 0)
    )

    # The 2 × 2 minors rule out most candidates at once.
    others = entries.where(~is_diagonal & (signs[entries.which] != 0))
    if others.which.size:
        roots = csr_array((np.abs(diagonal.values) ** 0.5, (diagonal.which, diagonal.rows)), (data.m, data.n))
        limits = roots[others.which, others.rows] * roots[others.which, others.columns]
        signs[others.which[np.abs(others.values) > (1 + _ROUNDINGS * eps) * limits]] = 0
    for index in np.unique(others.which[signs[others.which] != 0]):
        matrix = data.combination(np.where(np.arange(data.m + 1) == index, signs[index], 0))
        if any(block is None or _range_of(block, eps) is None for _, block in _dense_parts(matrix)):
            signs[index] = 0
    largest = np.zeros(data.m)
    np.maximum.at(largest, diagonal.which, np.abs(diagonal.values))
    return signs / np.where(largest > 0, largest, 1)


def null_space(matrix: csr_array, eps: float, orthonormal: bool) -> Face | None:
    """Of a semidefinite matrix; None if its rank is in doubt.

    Unless it is `orthonormal`, V expresses a few pivot rows by the others, and so keeps sparse data sparse.
    """
    n = matrix.shape[0]
    untouched = np.flatnonzero(matrix.diagonal() == 0)
    parts = [(untouched, untouched, np.ones(untouched.size))]
    for rows, block in _dense_parts(matrix):
        if block is None or (span := _range_of(block, eps)) is None:
            return None
        free, vectors = _complement(span)
        if orthonormal:
            vectors = np.linalg.qr(vectors)[0]
        within, column = np.nonzero(vectors)
        parts.append((rows[within], rows[free][column], vectors[within, column]))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    kept = np.unique(columns)
    basis = csr_array(csr_array((values, (rows, columns)), (n, n))[:, kept])
    left_inverse = csr_array(basis.T.conj()) if orthonormal else _selection(n, kept).left_inverse
    return Face(basis=basis, left_inverse=left_inverse, kept=kept)


def without_shared_null_vectors(data: Data, eps: float) -> Face | None:
    """The face with one row left out for each null vector of all the matrices; None if they share none."""
    largest = np.zeros(data.m + 1)
    np.maximum.at(largest, data.entries.which, np.abs(data.entries.values))
    scales = 1 / np.where(largest > 0, largest, np.inf)
    # Two random combinations have the same null vectors as all the matrices, but for rare cases.
    first, second = (
        data.combination(scales * draw) for draw in np.random.default_rng(0).normal(size=(2, data.m + 1))
    )
    stacked = None
    dropped = []
    for members, _ in _dense_parts(first, form=False):
        if members.size > LARGEST_ORDER:
            continue
        both = np.vstack([part[members][:, members].toarray() for part in (first, second)])
        span = _range_of(
            both.conj().T @ both, np.finfo(float).eps * members.size, floor=(_ROUNDINGS * eps) ** 2
        )
        if span is None or span.shape[1] == members.size:
            continue
        free, vectors = _complement(span)
        stacked = _stacked_rows(data, scales) if stacked is None else stacked
        images = np.abs(stacked[:, members] @ vectors).max(axis=0)
        if np.all(images <= max(_ROUNDINGS * eps, _NULL_VECTOR_ERROR) * np.abs(vectors).sum(axis=0)):
            dropped.append(members[free])
    return _selection(data.n, np.setdiff1d(np.arange(data.n), np.concatenate(dropped))) if dropped else None


def _stacked_rows(data: Data, scales: np.ndarray) -> scipy.sparse.csc_array:
    """The rows of all the matrices that are not zero, each matrix times its scale."""
    which, rows, columns, values = data.entries.mirrored()
    keys, numbers = np.unique(which * data.n + rows, return_inverse=True)
    return scipy.sparse.csc_array((scales[which] * values, (numbers, columns)), (keys.size, data.n))


def _selection(n: int, kept: np.ndarray) -> Face:
    basis = csr_array((np.ones(kept.size), (kept, np.arange(kept.size))), (n, kept.size))
    return Face(basis=basis, left_inverse=csr_array(basis.T), kept=kept)


def _dense_parts(matrix: csr_array, form: bool = True) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """The rows of each connected part of more than one row, and the part itself unless it is too large."""
    labels = components(matrix.shape[0], *matrix.nonzero())
    by_label = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels)
    ends = np.cumsum(sizes)
    for label in np.flatnonzero(sizes > 1):
        rows = by_label[ends[label] - sizes[label] : ends[label]]
        yield rows, matrix[rows][:, rows].toarray() if form and rows.size <= LARGEST_ORDER else None


def _range_of(matrix: np.ndarray, eps: float, floor: float = 0) -> np.ndarray | None:
    """L with matrix = L L*, by pivoted Cholesky; None unless it is semidefinite and its rank is clear."""
    roots = np.sqrt(np.diagonal(matrix).real)
    unit = matrix / roots / roots[:, None]
    zero = max(_ROUNDINGS * eps, floor)
    (pivoted_cholesky,) = scipy.linalg.get_lapack_funcs(["pstrf"], [unit])
    packed, order, rank, _ = pivoted_cholesky(unit, tol=zero * len(unit) ** 0.5, lower=True)
    factor = np.tril(packed[:, :rank])[np.argsort(order)]
    is_clear = abs(packed[rank - 1, rank - 1]) ** 2 > eps**_CLEAR_PIVOT
    if not is_clear or (
        rank < len(unit) and np.abs(unit - factor @ factor.conj().T).max() > zero * len(unit) ** 0.5
    ):
        return None
    return roots[:, None] * factor


def _complement(span: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some rows, and a basis of the vectors orthogonal to `span` that is the identity on those rows."""
    size, rank = span.shape
    triangle, order = scipy.linalg.qr(span.conj().T, mode="r", pivoting=True)
    vectors = np.zeros((size, size - rank), span.dtype)
    vectors[order[rank:], np.arange(size - rank)] = 1
    solved = -scipy.linalg.solve_triangular(triangle[:, :rank], triangle[:, rank:])
    vectors[order[:rank]] = np.where(np.abs(solved) > _ROUNDINGS * np.finfo(float).eps, solved, 0)
    return order[rank:], vectors
