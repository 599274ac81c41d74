"""Two relaxations of the quadratic assignment problem (QAP), over the same matrices of order n² + 1.

The doubly nonnegative one is that of Oliveira, Wolkowicz and Xu. The sparse one is (7.6) of Yurtsever, Tropp,
Fercoq, Udell and Cevher.
"""

import dataclasses
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.linalg import memory
from jaxsdp.linalg.arrays import STATIC, is_traced, pytree
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import inputs
from jaxsdp.model.assignment import Assignment
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.operators.assignments import Assignments, Entries, Kronecker
from jaxsdp.model.operators.base import Operator
from jaxsdp.model.problem import Problem
from jaxsdp.model.targets import Interval
from jaxsdp.problems._qap import bounds

# The memory check allows for this many vectors with one entry for each constraint.
_VECTORS_IN_MEMORY = 24.0
# The doubly nonnegative relaxation is the default up to this many items, where a step takes seconds on a CPU;
# and if this many matrices of its order fit in memory.
_MOST_DENSE_ITEMS = 52
_DENSE_MATRICES = 150
RELAXATIONS = ("dnn", "sparse")


@pytree
class Costs:
    """What rounding needs."""

    A: Array
    B: Array
    gilmore_lawler: Array
    is_tour: bool = field(metadata=STATIC)


@standard_promotion()
def qap(A: Any, B: Any = None, *, relaxation: str | None = None) -> Problem:
    """A lower bound on Σ A[i, j] · B[p[i], p[j]] over permutations p, from a matrix of order n² + 1.

    Args:
        A: a real matrix (n, n), symmetric or not; or what `io.read_qap` returns. It must not be traced.
        B: another. For a tour, A[i, (i + 1) % n] is 1, and B holds the distances.
        relaxation: "dnn" keeps every entry of that matrix from being negative, and is solved by `ADMM`.
            "sparse" does so only on the pattern of the sparser of A and B, and needs no dense matrix. By
            default "dnn" up to n = 52, unless `solve` is given another solver, or a solution of "sparse".

    Example:
        >>> import numpy as np
        >>> from jaxsdp.problems import qap
        >>> flows = np.array([[0, 2, 0], [2, 0, 1], [0, 1, 0]])
        >>> distances = np.array([[0, 1, 2], [1, 0, 1], [2, 1, 0]])
        >>> qap(flows, distances).n
        10
    """
    if isinstance(A, Assignment) and B is None:
        B = A.B
        A = A.A
    A, B = _checked(A, B)
    if relaxation is not None and relaxation not in RELAXATIONS:
        raise ValueError(f'relaxation must be "dnn" or "sparse", not {relaxation!r}')
    n = len(A)
    real = inputs.real_type()
    dense_memory = _DENSE_MATRICES * float(n) ** 4 * real.itemsize
    if relaxation is None and (n > _MOST_DENSE_ITEMS or dense_memory > memory.available()):
        relaxation = "sparse"

    # A constant in A or B costs the same at every feasible point, and would dwarf the rest of the spectrum.
    cost = jax.device_put(inputs.with_precision(_kronecker(A - A.mean(), B - B.mean()), real))
    costs = Costs(
        A=jnp.asarray(A, real),
        B=jnp.asarray(B, real),
        gilmore_lawler=jnp.asarray(bounds.gilmore_lawler(A, B, real)),
        is_tour=n > 3 and np.array_equal(A, np.roll(np.eye(n), 1, axis=1)),
    )

    def problem_with(operator: Operator, target: Interval) -> Problem:
        return Problem(
            domain=Semidefinite(cost=cost, operator=operator, trace=jnp.asarray(n + 1, real)),
            target=jax.device_put(target),
            offset=jnp.asarray(A.mean() * B.sum(), real),
            source=costs,
        )

    if relaxation == "sparse":
        return problem_with(*_sparse(A, B, real))
    memory.require("The doubly nonnegative relaxation", dense_memory / 3, 'use the "sparse" one')
    problem = problem_with(*_doubly_nonnegative(n, real))
    if relaxation == "dnn":
        return problem
    return dataclasses.replace(problem, alternative=problem_with(*_sparse(A, B, real)))


def _doubly_nonnegative(n: int, real: np.dtype) -> tuple[Operator, Interval]:
    """The corner is 1, and every entry is between 0 and 1. No item has two places, nor a place two items."""
    is_same = np.eye(n, dtype=bool)
    is_possible = is_same[:, None, :, None] == is_same[None, :, None, :]
    upper = np.pad(is_possible.reshape(n * n, n * n), (1, 0), constant_values=True).astype(real).ravel()
    lower = np.zeros_like(upper)
    lower[0] = 1
    return Entries(n), Interval(lower, upper)


def _sparse(A: np.ndarray, B: np.ndarray, real: np.dtype) -> tuple[Operator, Interval]:
    n = len(A)
    transposed = _pattern(B).size < _pattern(A).size
    pattern = _pattern(B if transposed else A).astype(np.uint32)
    operator = Assignments(jax.device_put(pattern), n, transposed, jnp.zeros(0, real))
    m = operator.shape[0]
    memory.require("The relaxation", _VECTORS_IN_MEMORY * m * real.itemsize, f"it has {m:,} constraints")

    # The corner of X and the row and column sums are 1, and both partial traces are the identity.
    # The next n² constraints are equal to zero, and the rest are nonnegative.
    sums = np.ones(1 + 2 * n)
    partial_traces = np.tile(np.eye(n).ravel(), 2)
    zeros = np.zeros(m - sums.size - partial_traces.size)
    lower = np.concatenate([sums, partial_traces, zeros]).astype(real)
    equalities = sums.size + partial_traces.size + n * n
    upper = np.where(np.arange(m) < equalities, lower, real.type(np.inf))
    return operator, Interval(lower, upper)


def _pattern(matrix: np.ndarray) -> np.ndarray:
    """(2, k): the places in the upper triangle at which the matrix or its transpose is nonzero."""
    is_nonzero = (matrix != 0) | (matrix.T != 0)
    return np.array(np.nonzero(np.triu(is_nonzero)))


def _checked(A: Any, B: Any) -> tuple[np.ndarray, np.ndarray]:
    if is_traced((A, B)):
        raise TypeError("A and B must not be traced, since their pattern decides the constraints")
    if B is None:
        raise TypeError("qap takes two matrices, or what io.read_qap returns")
    A = inputs.as_array("A", A)
    B = inputs.as_array("B", B)
    n = len(np.atleast_1d(A))
    for name, matrix in (("A", A), ("B", B)):
        if matrix.shape != (n, n) or not matrix.size or np.iscomplexobj(matrix):
            raise ValueError(
                f"{name} must be real and square, and both of one shape; it has shape {matrix.shape}"
            )
    return A.astype(float), B.astype(float)


def _kronecker(A: np.ndarray, B: np.ndarray) -> Kronecker:
    """The symmetric part of A ⊗ B: that of the symmetric parts, and that of the skew ones."""
    first = np.stack([A + A.T, A - A.T]) / 2
    second = np.stack([B + B.T, B - B.T]) / 2
    terms = 2 if first[1].any() and second[1].any() else 1
    first = first[:terms]
    second = second[:terms]
    order = A.size + 1
    norm = np.sum(np.linalg.norm(first, 2, axis=(1, 2)) * np.linalg.norm(second, 2, axis=(1, 2)))
    squared_row_norms = np.sum(first**2, axis=2).T @ np.sum(second**2, axis=2)
    parts: dict[str, Any] = {  # still NumPy arrays: `qap` sets their precision and moves them to the device
        "values": first,
        "others": second,
        "diagonal": np.zeros(order),
        "row_sums": np.full(order, norm),
        "field_sizes": np.sqrt(np.append([0], squared_row_norms)),
    }
    return Kronecker(**parts)
