"""Seeded SDPs whose optimal value is known exactly, in float32 as in float64.

Each is: minimise ⟨C, X⟩ + offset over X ⪰ 0, subject to A(X) = b. It is built from small integers, in a basis
in which the solution X* and the dual slack Z* are diagonal with X* Z* = 0, by b = A(X*) and C = Z* + A*(y*).
A unimodular matrix Q then hides that basis: X becomes Q X Qᵀ, and C and each Aᵢ become Q⁻ᵀ · Q⁻¹, which
keeps the data integer and every inner product unchanged. Scalings are by powers of two, so nothing rounds.
"""

import math
from typing import NamedTuple

import numpy as np

# One shape for all families, so that one compiled solve serves them all.
ORDER = 8
CONSTRAINTS = 12

STRICTLY_FEASIBLE = ("plain", "degenerate", "redundant")
FAMILIES = (*STRICTLY_FEASIBLE, "scaled", "no_interior", "offset", "infeasible", "unbounded")
# The value of these is tiny beside its terms, or zero.
CANCELLING = ("penalty", "large_mean", "cancelling", "zero")
FAMILIES += CANCELLING

# (rank X*, rank Z*). These are strictly complementary, and generically both solutions are unique.
_REGULAR_RANKS = ((2, 6), (3, 5), (4, 4))
# Rank 1 leaves y* non-unique, and ranks above 4 leave X* so. A sum below 8 is not strictly complementary.
_DEGENERATE_RANKS = ((1, 7), (6, 2), (5, 3), (2, 4), (3, 4), (1, 4), (5, 2))
_MAX_EIGENVALUE = 4
_MAX_MULTIPLIER = 2
# Elementary row operations in Q. More of them would make the well-scaled families ill-conditioned.
_SHEARS = 6
_MAX_REDUNDANT_ROWS = 4
# By the bits of the precision. 2²⁶ is about 1e8, and an offset plus a value must fit in the significand.
_MAX_SCALE_EXPONENT = {32: 8, 64: 26}
_OFFSET = {32: 2.0**20, 64: 2.0**40}
_MAX_WEIGHT_EXPONENT = {32: 14, 64: 42}


class Instance(NamedTuple):
    """A problem and its planted solution, in float64. Every number is exact in the precision asked for."""

    C: np.ndarray
    A: np.ndarray
    b: np.ndarray
    offset: float
    max_trace: float  # at least 2 tr X, so that imposing it keeps both the solution and the interior
    value: float  # with the offset; +inf if infeasible, and -inf if unbounded
    X: np.ndarray  # a solution; if unbounded, a ray: X ⪰ 0, A(X) = 0 and ⟨C, X⟩ < 0
    y: np.ndarray  # multipliers with value = offset + b·y; if infeasible, a ray: A*(y) ⪯ 0 and b·y > 0


class _Integers(NamedTuple):
    """The arrays of an `Instance`, as integers."""

    C: np.ndarray
    A: np.ndarray
    b: np.ndarray
    X: np.ndarray
    y: np.ndarray


def instance(family: str, seed: int, bits: int = 64) -> Instance:
    """One member of a family. `bits` is 32 or 64, and limits the range of its numbers."""
    rng = np.random.default_rng([FAMILIES.index(family), seed])
    if family == "infeasible":
        data = _infeasible(rng)
    elif family == "unbounded":
        data = _unbounded(rng)
    else:
        weight = 2 ** int(rng.integers(4, _MAX_WEIGHT_EXPONENT[bits])) if family in CANCELLING else 1
        data = _solvable(rng, family, weight)
    has_zero_diagonal = family == "no_interior" and seed % 2 == 0
    data = _change_basis(rng, data, keep_last=has_zero_diagonal)
    C, A, b, X, y = (array.astype(np.float64) for array in data)
    value = {"infeasible": math.inf, "unbounded": -math.inf}.get(family, float(data.b @ data.y))

    if family == "scaled":
        row_scale = _powers_of_two(rng, CONSTRAINTS, bits)
        variable_scale = _powers_of_two(rng, ORDER, bits)
        cost_scale = _powers_of_two(rng, 1, bits).item()
        congruence = np.outer(variable_scale, variable_scale)
        C = cost_scale * congruence * C
        A = row_scale[:, None, None] * congruence * A
        b = row_scale * b
        X = X / congruence
        y = cost_scale * y / row_scale
        value = cost_scale * value

    offset = float(rng.choice([-1, 1])) * _OFFSET[bits] if family == "offset" else 0.0
    if family in ("large_mean", "cancelling", "zero"):
        offset = (family != "zero") - value
    max_trace = 2.0 ** math.ceil(math.log2(2 * np.trace(X)))
    return Instance(C=C, A=A, b=b, offset=offset, max_trace=max_trace, value=value + offset, X=X, y=y)


def _solvable(rng: np.random.Generator, family: str, weight: int) -> _Integers:
    """X* has its support in the first coordinates, and Z* in the last. One of X*, Z* and y* may be heavy."""
    ranks = _DEGENERATE_RANKS if family == "degenerate" else _REGULAR_RANKS
    primal_rank, dual_rank = ranks[rng.choice(len(ranks))]
    index = np.arange(ORDER)
    in_primal_range = index < primal_rank
    in_dual_range = index >= ORDER - dual_rank
    X = np.diag(in_primal_range * _eigenvalues(rng))
    Z = np.diag(in_dual_range * _eigenvalues(rng))
    if family == "penalty":
        Z[-1, -1] = weight
    if family == "large_mean":
        X[0, 0] = weight

    # A(D) = 0 for a D that is positive definite on the null space of X*, so X* + tD ≻ 0 is feasible for
    # small t. Likewise A₀ is positive definite on the null space of Z*, so Z* + tA₀ ≻ 0 is a dual slack.
    direction = np.where(in_primal_range, rng.choice([-1, 1], ORDER), 1)
    A = _symmetric(rng, CONSTRAINTS)
    A[0] = np.diag(np.where(in_dual_range, rng.choice([-1, 1], ORDER), 1))
    A = _orthogonal_to(A, direction)

    if family == "redundant":
        independent = CONSTRAINTS - rng.integers(1, _MAX_REDUNDANT_ROWS + 1)
        for row in range(independent, CONSTRAINTS):
            sources = rng.choice(independent, rng.choice([1, 2, 3]), replace=False)
            A[row] = np.tensordot(rng.choice([-1, 1, 2], len(sources)), A[sources], 1)
    if family == "no_interior":
        # ⟨A₁, X⟩ = 0 confines X to a face of the cone. A₁ is semidefinite, of either sign and rank 1 or 2.
        A[1] = rng.choice([-1, 1]) * np.diag(index >= ORDER - rng.integers(1, 3))
        # Half of the time Z* gains terms that vanish on that face. The value stays, but y* is then optimal
        # only for the reduced problem, and the dual optimum is in general not attained.
        coupling = rng.integers(2) * in_primal_range * rng.choice([-1, 1], ORDER)
        Z[-1, :] += coupling
        Z[:, -1] += coupling

    y = _multipliers(rng) * (weight if family == "cancelling" else 1)
    return _Integers(C=Z + np.tensordot(y, A, 1), A=A, b=np.tensordot(A, X, 2), X=X, y=y)


def _infeasible(rng: np.random.Generator) -> _Integers:
    """The first constraint contradicts a combination of the others. The dual is strictly feasible."""
    X = np.diag(_eigenvalues(rng))
    A = _symmetric(rng, CONSTRAINTS)
    b = np.tensordot(A, X, 2)
    ray = _multipliers(rng)
    ray[0] = 1
    ray_slack = np.diag(_support(rng) * _eigenvalues(rng))
    A[0] = -ray_slack - np.tensordot(ray[1:], A[1:], 1)
    b[0] = rng.integers(1, _MAX_EIGENVALUE + 1) - ray[1:] @ b[1:]
    C = np.diag(_eigenvalues(rng)) + np.tensordot(_multipliers(rng), A, 1)
    return _Integers(C=C, A=A, b=b, X=X, y=ray)


def _unbounded(rng: np.random.Generator) -> _Integers:
    """The objective falls along a ray from a positive definite feasible point."""
    ray = _support(rng)
    A = _orthogonal_to(_symmetric(rng, CONSTRAINTS), ray)
    b = np.tensordot(A, np.diag(_eigenvalues(rng)), 2)
    C = _orthogonal_to(_symmetric(rng, 1), ray)[0]
    C[-1, -1] -= rng.integers(1, _MAX_EIGENVALUE + 1)
    return _Integers(C=C, A=A, b=b, X=np.diag(ray), y=np.zeros(CONSTRAINTS, int))


def _change_basis(rng: np.random.Generator, data: _Integers, *, keep_last: bool) -> _Integers:
    """Apply a random unimodular congruence. `keep_last` leaves the last diagonal entry of X as it is."""
    Q = np.eye(ORDER, dtype=int)
    inverse = np.eye(ORDER, dtype=int)
    for _ in range(_SHEARS):
        target = rng.integers(ORDER - 1 if keep_last else ORDER)
        source = (target + rng.integers(1, ORDER)) % ORDER
        sign = rng.choice([-1, 1])
        Q[target, :] += sign * Q[source, :]
        inverse[:, source] -= sign * inverse[:, target]
    permutation = rng.permutation(ORDER)
    Q = Q[permutation, :]
    inverse = inverse[:, permutation]
    return data._replace(C=inverse.T @ data.C @ inverse, A=inverse.T @ data.A @ inverse, X=Q @ data.X @ Q.T)


def _symmetric(rng: np.random.Generator, count: int) -> np.ndarray:
    """Symmetric matrices with entries -1, 0 and 1."""
    entries = rng.integers(-1, 2, (count, ORDER, ORDER))
    return np.triu(entries) + np.triu(entries, 1).swapaxes(1, 2)


def _orthogonal_to(matrices: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """Change the last entry of each M so that ⟨M, Diag(diagonal)⟩ = 0. The diagonal must end in 1."""
    result = matrices.copy()
    result[:, -1, -1] -= np.einsum("kii,i->k", matrices, diagonal)
    return result


def _support(rng: np.random.Generator) -> np.ndarray:
    """Ones in the last few coordinates, at least one and possibly all, and zeros before them."""
    return (np.arange(ORDER) >= rng.integers(ORDER)).astype(int)


def _eigenvalues(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(1, _MAX_EIGENVALUE + 1, ORDER)


def _multipliers(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(-_MAX_MULTIPLIER, _MAX_MULTIPLIER + 1, CONSTRAINTS)


def _powers_of_two(rng: np.random.Generator, count: int, bits: int) -> np.ndarray:
    limit = _MAX_SCALE_EXPONENT[bits]
    return np.ldexp(1.0, rng.integers(-limit, limit + 1, count))
