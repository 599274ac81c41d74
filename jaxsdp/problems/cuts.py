"""MaxCut: maximise <L / 4, X> with diag(X) = 1, where L is the Laplacian, and round X to a cut."""

import numbers
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.linalg import noise
from jaxsdp.linalg.arrays import accurate_sum, is_number, is_traced, pytree
from jaxsdp.model import matrices
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.graph import adjacency_of, check_adjacency, refuse_jax_sparse
from jaxsdp.model.operators.explicit import Diagonal
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.targets import UnitDiagonal
from jaxsdp.problems import spins

# Spins that the default polishing updates in all, roughly; and the limits on its sweeps.
_POLISH_WORK, _FEWEST_SWEEPS, _MOST_SWEEPS = 3e7, 10, 500


def maxcut(graph: Any) -> Problem:
    """The Goemans-Williamson relaxation of the maximum cut, whose value bounds every cut from above.

    Args:
        graph: what `io.read_graph` returns, an undirected networkx graph, or a symmetric matrix of
            weights: SciPy sparse, NumPy, or JAX, even traced. Weights may be negative. Self-loops are
            ignored, since no cut contains one. A traced matrix cannot be checked, so its symmetric
            part is used.
    """
    cost, cap = _traced_cost(graph) if is_traced(graph) else _concrete_cost(graph)
    ones, zero = jax.device_put((np.ones(cost.n, cost.dtype), np.zeros((), cost.dtype)))
    return Problem(
        Semidefinite(cost, Diagonal(cost.n)), UnitDiagonal(ones), zero, maximize=True, size_cap=cap
    )


def _concrete_cost(graph: Any) -> tuple[matrices.Matrix, Array]:
    adjacency, dtype = adjacency_of(graph), jnp.result_type(float)
    largest, (least, most) = np.abs(adjacency.data).max(initial=0), _weight_range(dtype)
    if largest and not least <= largest <= most:
        raise ValueError(
            f"graph's largest weight is {largest:g}, outside the {least:.0e} to {most:.0e} that "
            f"{dtype} can work with; scale the weights"
        )
    cap = jax.device_put(_size_cap(np, adjacency.data))
    return matrices.from_scipy(adjacency.sum(axis=1) / 4, adjacency * -0.25, split=False), cap


def _traced_cost(graph: Any) -> tuple[matrices.Matrix, Array]:
    refuse_jax_sparse(graph)
    adjacency = jnp.asarray(graph)
    check_adjacency(adjacency.shape, adjacency.dtype)
    floating = jnp.issubdtype(adjacency.dtype, jnp.floating)
    adjacency = adjacency.astype(jnp.promote_types(adjacency.dtype, jnp.float32) if floating else float)
    adjacency = jnp.where(jnp.eye(adjacency.shape[0], dtype=bool), 0, adjacency)
    # Weights out of range cannot raise here. A NaN makes the solve end with a status that names them.
    largest, (least, most) = jnp.max(jnp.abs(adjacency)), _weight_range(adjacency.dtype)
    usable = (largest == 0) | ((least <= largest) & (largest <= most))
    adjacency = (adjacency + adjacency.T) * jnp.where(usable, 0.5, jnp.nan)
    return matrices.from_dense(adjacency.sum(axis=1) / 4, adjacency * -0.25), _size_cap(jnp, adjacency)


def _weight_range(dtype: jnp.dtype) -> tuple[float, float]:
    """Beyond this range sums overflow, or rounding errors fall below what the type can hold."""
    limits = jnp.finfo(dtype)
    return float(limits.tiny) / float(limits.eps) ** 2, float(limits.max) * float(limits.eps) ** 2


def _size_cap(xp: ModuleType, weights: Any) -> Any:
    """Four times the positive weight, from weights listed both ways.

    No value of the relaxation exceeds the positive weight, so a heavy negative edge that ties two
    vertices together must not loosen the tolerance. With no positive weight the optimum is zero.
    """
    positive = xp.maximum(weights, 0).sum()
    return xp.where(positive > 0, 2 * positive, xp.inf)


@pytree
class Cut:
    """A cut, before and after polishing. It is a pytree.

    Attributes:
        value: the weight of the edges that `assignment` cuts. Never less than `rounded_value`.
        assignment: the side of each vertex, ±1 as int8, shape (n,).
        rounded_value: the weight of the best cut that the rounding gave.
        rounded_assignment: that cut.
    """

    value: Array
    assignment: Array
    rounded_value: Array
    rounded_assignment: Array


def round_cut(
    problem: Problem,
    solution: Solution,
    *,
    key: Array | int = 0,
    sweeps: int | Array | None = None,
    method: str | None = None,
) -> Cut:
    """Round a solution of `maxcut`, then polish by simulated annealing.

    Works under `jit` and `vmap`. No cut weighs more than `solution.bound`.

    Args:
        problem: from `maxcut`.
        solution: of that problem; it need not be solved.
        key: a JAX random key, or a seed.
        sweeps: passes of annealing over the vertices. By default 500, and fewer on large graphs.
            Greedy flips follow until none helps, so 0 is plain local search.
        method: random "hyperplanes" through the factor, the signs of its "eigenvectors", or the signs of
            Gaussian "samples". By default the first, or the last if there is no factor.
    """
    if not (isinstance(problem, Problem) and isinstance(solution, Solution)):
        raise TypeError("round_cut takes a problem from maxcut, and then its solution")
    if method is None:
        method = "samples" if solution._factor is None and solution.samples is not None else "hyperplanes"
    if method not in ("hyperplanes", "eigenvectors", "samples"):
        raise ValueError(f"method must be 'hyperplanes', 'eigenvectors' or 'samples', not {method!r}")
    if method == "samples":
        if np.shape(solution.samples)[1:] != (problem.n,):
            raise ValueError(
                f"solution must have samples with one entry for each of the {problem.n} vertices"
            )
        vectors, diagonal = solution.samples.T, solution.measurements
    elif solution._factor is None or solution._factor.shape[:-1] != (problem.n,):
        raise ValueError(f"solution must have a factor with one row for each of the {problem.n} vertices")
    else:
        vectors, diagonal = solution._factor, None
    if sweeps is None:
        work = problem.cost.values.size / 8 + problem.n
        sweeps = int(np.clip(_POLISH_WORK / work, _FEWEST_SWEEPS, _MOST_SWEEPS))
    elif not is_traced(sweeps) and not (is_number(sweeps, numbers.Integral) and 0 <= sweeps < 2**30):
        raise ValueError(f"sweeps must be an integer, 0 or more, not {sweeps!r}")
    return _round(method, problem.cost, vectors, diagonal, noise.as_key(key), sweeps)


def compile_rounding(problem: Problem, rank: int) -> None:
    """Compile `round_cut` for a factor of this rank, so that a spare core can do it during the solve."""
    factor = jax.ShapeDtypeStruct((problem.n, rank), problem.cost.dtype)
    _round.lower("hyperplanes", problem.cost, factor, None, noise.as_key(0), 0).compile()


@jax.jit(static_argnums=0)
def _round(
    method: str, cost: matrices.Matrix, vectors: Array, diagonal: Array | None, key: Array, sweeps: Array
) -> Cut:
    working, vectors, diagonal = jax.lax.stop_gradient((cost, vectors, diagonal))
    working = spins.working_copy(working)
    tries, keep = (1024, 64) if cost.n <= 256 else (128, 8) if cost.n <= 100_000 else (8, 8)
    if diagonal is not None:
        candidates = spins.from_samples(vectors, diagonal, noise.branch(key, 0))
    elif method == "eigenvectors":
        candidates = spins.from_eigenvectors(vectors)
    else:
        candidates = spins.from_hyperplanes(vectors, noise.branch(key, 0), tries)
    rounded = spins.best(working, candidates, keep)
    keep = rounded.shape[1]
    polished = spins.anneal(working, rounded, noise.branch(key, 1), sweeps)

    # Only the cut edges are added up: sᵀ C s would lose a light cut among heavy edges that are not in it.
    inside = jnp.hstack([rounded, polished]) > 0
    weights = accurate_sum(
        jnp.where(inside, cost.off_diagonal_product(jnp.where(inside, jnp.int8(0), jnp.int8(-4))), 0)
    )
    signs = jnp.where(inside, jnp.int8(1), jnp.int8(-1))
    first, best = jnp.argmax(weights[:keep]), jnp.argmax(weights)
    return Cut(weights[best], signs[:, best], weights[first], signs[:, first])
