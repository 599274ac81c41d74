"""From a solution of `max2sat` to truth values: hyperplane rounding, simulated annealing, and repair."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import accurate_sum, check_count, divide, pytree
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model.matrices import Matrix
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.problems._max2sat.relaxation import Clauses, holds
from jaxsdp.problems._maxcut import local_search

# By default each stage does about this many spin updates, within these limits on its sweeps.
_POLISH_WORK = 1e7
_FEWEST_SWEEPS = 10
_MOST_SWEEPS = 1000
# Stages of annealing, whose temperatures fall geometrically from the heavy clauses' to the light ones'.
_STAGES = 3


@pytree
class Truth:
    """An assignment of truth values. It is a pytree.

    Attributes:
        satisfied: the weight of the soft clauses that hold.
        assignment: booleans (variables,); entry 0 is variable 1.
        broken: how many hard clauses fail. It is zero unless no assignment honours them all.
        rounded_satisfied: the weight before polishing, once the hard clauses had been repaired.
    """

    satisfied: Array
    assignment: Array
    broken: Array
    rounded_satisfied: Array


@standard_promotion()
def round_formula(
    problem: Problem, solution: Solution, *, key: Array | int = 0, sweeps: int | None = None
) -> Truth:
    """Round a solution of `max2sat`, then polish by simulated annealing. Works under `jit` and `vmap`.

    Args:
        problem: from `max2sat`.
        solution: of that problem; it need not be solved.
        key: a JAX random key, or a seed.
        sweeps: passes over the variables in each of three stages; by default up to 1,000.

    Example:
        >>> import jaxsdp
        >>> from jaxsdp.problems import max2sat, round_formula
        >>> problem = max2sat([[1, 2], [-1, 2], [-1, -2]])
        >>> truth = round_formula(problem, jaxsdp.solve(problem))
        >>> float(truth.satisfied), truth.assignment.tolist()
        (3.0, [False, True])
    """
    if not (
        isinstance(problem, Problem)
        and isinstance(problem.source, Clauses)
        and isinstance(solution, Solution)
    ):
        raise TypeError("round_formula takes a problem from max2sat, and then its solution")
    vectors = solution._factor
    if vectors is None and solution.samples is not None:
        vectors = solution.samples.T
    if vectors is None or vectors.shape[:-1] != (problem.n,):
        raise ValueError(f"solution must have a factor with {problem.n} rows")
    check_count("sweeps", sweeps, 0, optional=True)
    if sweeps is None:
        affordable = _POLISH_WORK / local_search.sweep_work(problem.cost)
        sweeps = int(np.clip(affordable, _FEWEST_SWEEPS, _MOST_SWEEPS))
    cost = problem.cost if problem.source.cost is None else problem.source.cost
    clauses, cost, vectors = lax.stop_gradient((problem.source, cost, vectors))
    return _round(clauses, cost, vectors, random.as_key(key), sweeps)


@jax.jit
def _round(clauses: Clauses, cost: Matrix, vectors: Array, key: Array, sweeps: Array) -> Truth:
    tries, chains = local_search.counts(cost.n)
    candidates = local_search.from_hyperplanes(vectors, random.fold_in(key, 0), tries)
    scale = divide(1, local_search.typical_field(cost))
    rounded = local_search.best(local_search.working_copy(cost, scale), candidates, chains)

    def best_repaired(signs: Array) -> tuple[Array, Array]:
        """The best column, once repaired, and its weight."""
        signs = _repaired(clauses, signs * signs[0])
        is_satisfied = holds(clauses.soft, signs).any(axis=1)
        weights = accurate_sum(jnp.where(is_satisfied, clauses.weights[:, None], 0))
        return signs[:, jnp.argmax(weights)], jnp.max(weights)

    # Heavy clauses freeze at a temperature at which light ones are still noise, so the stages span both.
    hot = local_search.typical_field(cost)
    cold = clauses.lightest / 4

    def stage(signs: Array, index: Array) -> tuple[Array, tuple[Array, Array]]:
        remaining = 1 - index.astype(jnp.float32) / (_STAGES - 1)
        temperature = cold * jnp.maximum(hot / cold, 1) ** remaining
        working = cost.rescaled(1 / temperature, jnp.dtype(jnp.float32))
        annealed = local_search.anneal(working, signs, random.fold_in(key, 1, index), sweeps)
        return annealed, best_repaired(signs)

    # The candidates are the best column before each stage, and the best after the last.
    polished, before_stages = lax.scan(stage, rounded, jnp.arange(_STAGES))
    columns, weights = before_stages
    last_column, last_weight = best_repaired(polished)
    columns = jnp.concatenate([columns, last_column[None]])
    weights = jnp.concatenate([weights, last_weight[None]])
    signs = columns[jnp.argmax(weights)]
    is_broken = ~holds(clauses.hard, signs[:, None]).any(axis=1)
    return Truth(
        satisfied=jnp.max(weights),
        assignment=signs[1:] > 0,
        broken=jnp.sum(is_broken, dtype=jnp.int32),
        rounded_satisfied=weights[0],
    )


def _repaired(clauses: Clauses, signs: Array) -> Array:
    """While a hard clause fails, set the variable by which the witness satisfies it to the witness's value.

    Variables only move towards the witness, so the loop ends.
    """
    if not clauses.hard.size:
        return signs
    witness = clauses.witness[:, None]
    first_holds = holds(clauses.hard, witness)[:, 0, 0]
    variables = jnp.abs(jnp.where(first_holds, clauses.hard[:, 0], clauses.hard[:, 1]))

    def repair(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        current, _ = carry
        failing = ~holds(clauses.hard, current).any(axis=1)
        is_reset = jnp.zeros(signs.shape, bool).at[variables].max(failing)
        new = jnp.where(is_reset, witness, current)
        return new, jnp.any(new != current)

    def has_changed(carry: tuple[Array, Array]) -> Array:
        return carry[1]

    repaired, _ = lax.while_loop(has_changed, repair, (signs, jnp.bool_(True)))
    return repaired
