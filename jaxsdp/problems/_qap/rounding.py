"""From a solution of `qap` to a permutation: rounding by the Hungarian method, then local search."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import factorisations, random
from jaxsdp.linalg.arrays import check_count, matmul, pytree, select
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.problems._qap import local_search
from jaxsdp.problems._qap.relaxation import Costs

# How many leading eigenvectors of X, and how many Gaussian samples, are rounded. Each costs one matching.
_EIGENVECTORS = 64
_DRAWS = 16


@pytree
class Permutation:
    """A permutation, before and after polishing. It is a pytree.

    Attributes:
        cost: that of `permutation`. Never more than `rounded_cost`.
        permutation: p, from 0, shape (n,). For a tour it lists the cities in turn.
        rounded_cost: that of the best permutation that the rounding gave.
        rounded_permutation: that permutation.
        bound: no permutation costs less: the better of the solution's bound and that of Gilmore and Lawler.
    """

    cost: Array
    permutation: Array
    rounded_cost: Array
    rounded_permutation: Array
    bound: Array | float = -math.inf


@standard_promotion()
def round_permutation(
    problem: Problem,
    solution: Solution,
    *,
    key: Array | int = 0,
    moves: int | None = None,
    earlier: Permutation | None = None,
) -> Permutation:
    """Round a solution of `qap` by the Hungarian method, then polish by local search.

    Works under `jit` and `vmap`.

    Args:
        problem: from `qap`.
        solution: of that problem. A rough one often rounds best.
        key: a JAX random key, or a seed.
        moves: of each search: swaps, or for a tour reversals. By default a few seconds' worth; 0 only rounds.
        earlier: a result to keep if it is better, as when rounding in `solve`'s callback.

    Example:
        >>> import jaxsdp
        >>> import numpy as np
        >>> from jaxsdp.problems import qap, round_permutation
        >>> flows = np.array([[0, 2, 0], [2, 0, 1], [0, 1, 0]])
        >>> distances = np.array([[0, 1, 2], [1, 0, 1], [2, 1, 0]])
        >>> problem = qap(flows, distances)
        >>> solution = jaxsdp.solve(problem, max_steps=50)
        >>> float(round_permutation(problem, solution).cost)
        6.0
    """
    if not (
        isinstance(problem, Problem) and isinstance(problem.source, Costs) and isinstance(solution, Solution)
    ):
        raise TypeError("round_permutation takes a problem from qap, and then its solution")
    if solution._factor is None or solution._factor.shape[:-1] != (problem.n,):
        raise ValueError(f"solution must have a factor with {problem.n} rows")
    check_count("moves", moves, 0, optional=True)
    costs = problem.source
    key = random.as_key(key)
    n = len(costs.A)
    if earlier is not None and not (isinstance(earlier, Permutation) and earlier.permutation.shape == (n,)):
        raise ValueError("earlier must be what round_permutation returned for this problem")
    scores = _scores(lax.stop_gradient(solution._factor), random.fold_in(key, solution.steps), n)
    starts = local_search.best_matchings(scores)
    found, starts = _best_rounded(costs, starts, earlier)
    found = dataclasses.replace(found, bound=jnp.fmax(solution.bound, costs.gilmore_lawler))
    if moves == 0:
        return found
    cost, best = local_search.polish(costs.A, costs.B, costs.is_tour, starts, key, moves)
    cost, best = select(cost < found.cost, (cost, best), (found.cost, found.permutation))
    return dataclasses.replace(found, cost=cost, permutation=best)


@jax.jit(static_argnums=2)
def _scores(factor: Array, key: Array, n: int) -> Array:
    """(k, n, n): matrices to round to permutations.

    They are the leading eigenvectors of X, as in the paper, and the first column of X plus Gaussian samples
    from N(0, X) of growing scale.
    """
    factor = jnp.nan_to_num(factor)
    _, axes = factorisations.eigh(matmul(factor.T, factor))
    leading = axes[:, -_EIGENVECTORS:]
    scales = np.linspace(0, 2, _DRAWS, dtype=factor.dtype)
    draws = random.normal(key, (factor.shape[1], _DRAWS), factor.dtype) * scales
    columns = matmul(factor, jnp.hstack([leading, factor[0][:, None] + draws]))
    # Entry 0 stands for the constant 1, so it fixes each column's sign.
    signs = jnp.where(columns[0] < 0, -1, 1)
    return (columns[1:] * signs).T.reshape(-1, n, n)


@jax.jit
def _best_rounded(costs: Costs, starts: Array, earlier: Permutation | None) -> tuple[Permutation, Array]:
    """The result without polishing, and the starts in the order of their costs."""
    starts = starts if earlier is None else jnp.vstack([starts, earlier.rounded_permutation])
    values = jax.vmap(lambda p: local_search.cost_of(costs.A, costs.B, p))(starts)
    rounded_cost = jnp.min(values)
    rounded = starts[jnp.argmin(values)]
    best = (rounded_cost, rounded)
    if earlier is not None:
        best = select(earlier.cost < rounded_cost, (earlier.cost, earlier.permutation), best)
    cost, permutation = best
    found = Permutation(
        cost=cost, permutation=permutation, rounded_cost=rounded_cost, rounded_permutation=rounded
    )
    return found, starts[jnp.argsort(values)]
