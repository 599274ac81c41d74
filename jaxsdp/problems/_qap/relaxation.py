"""Quadratic assignment: relaxation (7.6) of Yurtsever, Tropp, Fercoq, Udell and Cevher, and its rounding."""

from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import factorisations, random
from jaxsdp.linalg.arrays import STATIC, check_count, is_traced, matmul, pytree, select
from jaxsdp.model import inputs, memory
from jaxsdp.model.assignment import Assignment
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.operators.assignments import Assignments, Kronecker
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.targets import Interval
from jaxsdp.problems._qap import local_search

_EIGENVECTORS, _DRAWS = 64, 16


@pytree
class Costs:
    """What rounding needs."""

    A: Array
    B: Array
    is_tour: bool = field(metadata=STATIC)


def qap(A: Any, B: Any = None) -> Problem:
    """A lower bound on Σ A[i, j] · B[p[i], p[j]] over permutations p, from a matrix of order n² + 1.

    Entries of that matrix are kept from being negative only on the pattern of the sparser of A and B.

    Args:
        A: a real matrix (n, n), symmetric or not; or what `io.read_qap` returns. It must not be traced.
        B: another. For a tour, A[i, (i + 1) % n] is 1, and B holds the distances.
    """
    A, B = _checked(*((A.A, A.B) if isinstance(A, Assignment) and B is None else (A, B)))
    n, real = len(A), inputs.real_type()
    patterns = [np.array(np.nonzero(np.triu((matrix != 0) | (matrix.T != 0)))) for matrix in (A, B)]
    transposed = patterns[1].size < patterns[0].size
    operator = Assignments(
        jax.device_put(patterns[transposed].astype(np.uint32)), n, transposed, jnp.zeros(0, real)
    )
    m = operator.shape[0]
    memory.require("The relaxation", 24.0 * m * real.itemsize, f"it has {m:,} constraints")
    traces = np.tile(np.eye(n).ravel(), 2)
    lower = np.concatenate([np.ones(1 + 2 * n), traces, np.zeros(m - 1 - 2 * n - traces.size)]).astype(real)
    upper = np.where(np.arange(m) < 1 + 2 * n + 3 * n * n, lower, real.type(np.inf))

    # A constant in A or B costs the same at every feasible point, and would dwarf the rest of the spectrum.
    cost, offset = _kronecker(A - A.mean(), B - B.mean()), A.mean() * B.sum()
    source = Costs(
        jnp.asarray(A, real), jnp.asarray(B, real), n > 3 and np.array_equal(A, np.roll(np.eye(n), 1, axis=1))
    )
    domain = Semidefinite(
        jax.device_put(inputs.with_precision(cost, real)), operator, jnp.asarray(n + 1, real)
    )
    return Problem(domain, jax.device_put(Interval(lower, upper)), jnp.asarray(offset, real), source=source)


def _checked(A: Any, B: Any) -> tuple[np.ndarray, np.ndarray]:
    if is_traced((A, B)):
        raise TypeError("A and B must not be traced, since their pattern decides the constraints")
    if B is None:
        raise TypeError("qap takes two matrices, or what io.read_qap returns")
    A, B = inputs.as_array("A", A), inputs.as_array("B", B)
    for name, matrix in (("A", A), ("B", B)):
        if matrix.shape != (len(np.atleast_1d(A)),) * 2 or not matrix.size or np.iscomplexobj(matrix):
            raise ValueError(
                f"{name} must be real and square, and both of one shape; it has shape {matrix.shape}"
            )
    return A.astype(float), B.astype(float)


def _kronecker(A: np.ndarray, B: np.ndarray) -> Kronecker:
    """The symmetric part of A ⊗ B: that of the symmetric parts, and that of the skew ones."""
    first, second = (np.stack([matrix + matrix.T, matrix - matrix.T]) / 2 for matrix in (A, B))
    terms = 2 if first[1].any() and second[1].any() else 1
    first, second, order = first[:terms], second[:terms], A.size + 1
    norm = np.sum(np.linalg.norm(first, 2, axis=(1, 2)) * np.linalg.norm(second, 2, axis=(1, 2)))
    fields = np.sqrt(np.append(0, np.sum(first**2, axis=2).T @ np.sum(second**2, axis=2)))
    parts: tuple[Any, ...] = first, np.zeros(order), np.full(order, norm), fields, second
    return Kronecker(*parts)


@pytree
class Permutation:
    """A permutation, before and after polishing. It is a pytree.

    Attributes:
        cost: that of `permutation`. Never more than `rounded_cost`.
        permutation: p, from 0, shape (n,). For a tour it lists the cities in turn.
        rounded_cost: that of the best permutation that the rounding gave.
        rounded_permutation: that permutation.
    """

    cost: Array
    permutation: Array
    rounded_cost: Array
    rounded_permutation: Array


def round_permutation(
    problem: Problem,
    solution: Solution,
    *,
    key: Array | int = 0,
    moves: int | None = None,
    earlier: Permutation | None = None,
) -> Permutation:
    """Round a solution of `qap` by the Hungarian method, then polish by local search.

    Works under `jit` and `vmap`. No permutation costs less than `solution.bound`.

    Args:
        problem: from `qap`.
        solution: of that problem. A rough one often rounds best.
        key: a JAX random key, or a seed.
        moves: of each search: swaps, or for a tour reversals. By default a few seconds' worth; 0 only rounds.
        earlier: a result to keep if it is better, as when rounding in `solve`'s callback.
    """
    if not (
        isinstance(problem, Problem) and isinstance(problem.source, Costs) and isinstance(solution, Solution)
    ):
        raise TypeError("round_permutation takes a problem from qap, and then its solution")
    if solution._factor is None or solution._factor.shape[:-1] != (problem.n,):
        raise ValueError(f"solution must have a factor with {problem.n} rows")
    check_count("moves", moves, 0, optional=True)
    costs, key = problem.source, random.as_key(key)
    n = len(costs.A)
    if earlier is not None and not (isinstance(earlier, Permutation) and earlier.permutation.shape == (n,)):
        raise ValueError("earlier must be what round_permutation returned for this problem")
    starts = local_search.best_matchings(
        _scores(lax.stop_gradient(solution._factor), random.fold_in(key, solution.steps), n)
    )
    found, starts = _best_rounded(costs, starts, earlier)
    if moves == 0:
        return found
    cost, best = local_search.polish(costs.A, costs.B, costs.is_tour, starts, key, moves)
    return Permutation(
        *select(cost < found.cost, (cost, best), (found.cost, found.permutation)),
        found.rounded_cost,
        found.rounded_permutation,
    )


@jax.jit(static_argnums=2)
def _scores(factor: Array, key: Array, n: int) -> Array:
    """Matrices to round: the eigenvectors, as in the paper; p; and p plus draws from the rest of X."""
    factor = jnp.nan_to_num(factor)
    axes = factorisations.eigh(matmul(factor.T, factor))[1][:, -_EIGENVECTORS:]
    draws = random.normal(key, (factor.shape[1], _DRAWS), factor.dtype) * np.linspace(
        0, 2, _DRAWS, dtype=factor.dtype
    )
    columns = matmul(factor, jnp.hstack([axes, factor[0][:, None] + draws]))
    return (columns[1:] * jnp.where(columns[0] < 0, -1, 1)).T.reshape(-1, n, n)


@jax.jit
def _best_rounded(costs: Costs, starts: Array, earlier: Permutation | None) -> tuple[Permutation, Array]:
    """The result without polishing, and the starts in the order of their costs."""
    starts = starts if earlier is None else jnp.vstack([starts, earlier.rounded_permutation])
    values = jax.vmap(lambda p: local_search.cost_of(costs.A, costs.B, p))(starts)
    starts, best = starts[jnp.argsort(values)], (jnp.min(values), starts[jnp.argmin(values)])
    kept = (
        best if earlier is None else select(earlier.cost < best[0], (earlier.cost, earlier.permutation), best)
    )
    return Permutation(*kept, *best), starts
