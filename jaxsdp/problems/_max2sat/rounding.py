"""From a solution of `max2sat` to truth values: rounding, annealing, and mending the hard clauses."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import accurate_sum, check_count, pytree
from jaxsdp.model.matrices import Matrix
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.problems._max2sat.relaxation import Clauses, holds
from jaxsdp.problems._maxcut import local_search

_POLISH_WORK, _FEWEST_SWEEPS, _MOST_SWEEPS = 1e7, 10, 1000
_STAGES = 3


@pytree
class Truth:
    """An assignment of truth values. It is a pytree.

    Attributes:
        satisfied: the weight of the soft clauses that hold.
        assignment: booleans (variables,); entry 0 is variable 1.
        broken: how many hard clauses fail. It is zero unless no assignment honours them all.
        rounded_satisfied: the weight before polishing, once the hard clauses had been mended.
    """

    satisfied: Array
    assignment: Array
    broken: Array
    rounded_satisfied: Array


def round_formula(
    problem: Problem, solution: Solution, *, key: Array | int = 0, sweeps: int | None = None
) -> Truth:
    """Round a solution of `max2sat`, then polish by simulated annealing. Works under `jit` and `vmap`.

    Args:
        problem: from `max2sat`.
        solution: of that problem; it need not be solved.
        key: a JAX random key, or a seed.
        sweeps: passes over the variables in each of three stages; by default up to 1,000.
    """
    if not (
        isinstance(problem, Problem)
        and isinstance(problem.source, Clauses)
        and isinstance(solution, Solution)
    ):
        raise TypeError("round_formula takes a problem from max2sat, and then its solution")
    vectors = (
        solution._factor if solution._factor is not None or solution.samples is None else solution.samples.T
    )
    if vectors is None or vectors.shape[:-1] != (problem.n,):
        raise ValueError(f"solution must have a factor with {problem.n} rows")
    check_count("sweeps", sweeps, 0, optional=True)
    if sweeps is None:
        sweeps = int(
            np.clip(_POLISH_WORK / (problem.cost.values.size / 8 + problem.n), _FEWEST_SWEEPS, _MOST_SWEEPS)
        )
    cost = problem.cost if problem.source.cost is None else problem.source.cost
    return _round(*lax.stop_gradient((problem.source, cost, vectors)), random.as_key(key), sweeps)


@jax.jit
def _round(clauses: Clauses, cost: Matrix, vectors: Array, key: Array, sweeps: Array) -> Truth:
    tries, keep = local_search.counts(cost.n)
    candidates = local_search.from_hyperplanes(vectors, random.fold_in(key, 0), tries)
    rounded = local_search.best(local_search.working_copy(cost), candidates, keep)

    def judged(signs: Array) -> tuple[Array, Array]:
        """The best column, once mended, and its weight."""
        signs = _mended(clauses, signs * signs[0])
        weights = accurate_sum(jnp.where(holds(clauses.soft, signs).any(axis=1), clauses.weights[:, None], 0))
        return signs[:, jnp.argmax(weights)], jnp.max(weights)

    # Heavy clauses freeze at a temperature at which light ones are still noise, so the stages span both.
    hot, cold = local_search.typical_field(cost), clauses.lightest / 4

    def stage(signs: Array, index: Array) -> tuple[Array, tuple[Array, Array]]:
        unit = cold * jnp.maximum(hot / cold, 1) ** (1 - index.astype(jnp.float32) / (_STAGES - 1))
        working = cost.rescaled(1 / unit, jnp.dtype(jnp.float32))
        return local_search.anneal(working, signs, random.fold_in(key, 1, index), sweeps), judged(signs)

    polished, earlier = lax.scan(stage, rounded, jnp.arange(_STAGES))
    columns, weights = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), earlier, judged(polished))
    signs = columns[jnp.argmax(weights)]
    broken = jnp.sum(~holds(clauses.hard, signs[:, None]).any(axis=1), dtype=jnp.int32)
    return Truth(jnp.max(weights), signs[1:] > 0, broken, weights[0])


def _mended(clauses: Clauses, signs: Array) -> Array:
    """While a hard clause fails, one of its variables takes the witness's value. That ends at the witness."""
    if not clauses.hard.size:
        return signs
    witness = clauses.witness[:, None]
    helpful = jnp.abs(
        jnp.where(holds(clauses.hard, witness)[:, 0, 0], clauses.hard[:, 0], clauses.hard[:, 1])
    )

    def mend(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        failing = ~holds(clauses.hard, carry[0]).any(axis=1)
        new = jnp.where(jnp.zeros(signs.shape, bool).at[helpful].max(failing), witness, carry[0])
        return new, jnp.any(new != carry[0])

    return lax.while_loop(lambda carry: carry[1], mend, (signs, jnp.bool_(True)))[0]
