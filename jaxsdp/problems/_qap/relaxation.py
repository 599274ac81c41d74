"""The quadratic assignment problem (QAP): relaxation (7.6) of Yurtsever, Tropp, Fercoq, Udell and Cevher."""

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
from jaxsdp.model.operators.assignments import Assignments, Kronecker
from jaxsdp.model.problem import Problem
from jaxsdp.model.targets import Interval

# The memory check allows for this many vectors with one entry for each constraint.
_VECTORS_IN_MEMORY = 24.0


@pytree
class Costs:
    """What rounding needs."""

    A: Array
    B: Array
    is_tour: bool = field(metadata=STATIC)


@standard_promotion()
def qap(A: Any, B: Any = None) -> Problem:
    """A lower bound on Σ A[i, j] · B[p[i], p[j]] over permutations p, from a matrix of order n² + 1.

    Entries of that matrix are kept from being negative only on the pattern of the sparser of A and B.

    Args:
        A: a real matrix (n, n), symmetric or not; or what `io.read_qap` returns. It must not be traced.
        B: another. For a tour, A[i, (i + 1) % n] is 1, and B holds the distances.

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
    n = len(A)
    real = inputs.real_type()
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

    # A constant in A or B costs the same at every feasible point, and would dwarf the rest of the spectrum.
    cost = _kronecker(A - A.mean(), B - B.mean())
    cost = jax.device_put(inputs.with_precision(cost, real))
    offset = A.mean() * B.sum()
    is_tour = n > 3 and np.array_equal(A, np.roll(np.eye(n), 1, axis=1))
    return Problem(
        domain=Semidefinite(cost=cost, operator=operator, trace=jnp.asarray(n + 1, real)),
        target=jax.device_put(Interval(lower, upper)),
        offset=jnp.asarray(offset, real),
        source=Costs(A=jnp.asarray(A, real), B=jnp.asarray(B, real), is_tour=is_tour),
    )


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
        "field_sizes": np.sqrt(np.append(0, squared_row_norms)),
    }
    return Kronecker(**parts)
