"""From a solution of `maxcut` to a cut: Goemans-Williamson rounding, then simulated annealing."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.compilation.programs import program
from jaxsdp.linalg import memory, random
from jaxsdp.linalg.arrays import accurate_sum, divide, is_number, is_traced, pytree
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import inputs, matrices
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.operators.explicit import Diagonal
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.targets import UnitDiagonal
from jaxsdp.presolve import padding
from jaxsdp.problems._maxcut import local_search

# By default the annealing does about this many spin updates in all, within these limits on its sweeps.
_POLISH_WORK = 3e7
_FEWEST_SWEEPS = 10
_MOST_SWEEPS = 500
# Small traced graphs usually come in large batches, so each gets fewer hyperplanes, chains and sweeps.
_BATCH_TRIES = 64
_BATCH_CHAINS = 4
_BATCH_SWEEPS = 10
# The sweep counter is an int32, and must have room for the greedy sweeps that follow the annealing.
_SWEEPS_LIMIT = 2**30


@pytree
class Cut:
    """A cut, before and after polishing. It is a pytree.

    Attributes:
        value: the problem's objective at `assignment`, which for `maxcut` is the weight of the edges that it
            cuts. Never worse than `rounded_value`.
        assignment: the side of each vertex, ±1 as int8, shape (n,).
        rounded_value: the same for the best cut that the rounding gave.
        rounded_assignment: that cut.
    """

    value: Array
    assignment: Array
    rounded_value: Array
    rounded_assignment: Array


@standard_promotion()
def round_cut(
    problem: Problem,
    solution: Solution,
    *,
    key: Array | int = 0,
    sweeps: int | Array | None = None,
    method: str | None = None,
) -> Cut:
    """Round a solution of `maxcut`, or of any problem with a unit diagonal, then polish by annealing.

    With X = V Vᵀ, Goemans-Williamson rounding takes the signs of V g for Gaussian vectors g.
    Works under `jit` and `vmap`. The signs s make sᵀ C s + offset good in the problem's own sense, and none
    beat `solution.bound`.

    Args:
        problem: whose only constraints are diag(X) = 1.
        solution: of that problem; it need not be solved.
        key: a JAX random key, or a seed.
        sweeps: passes of annealing over the vertices. By default 500, and fewer on large graphs.
            A small traced graph gets a few, on fewer cuts, unless this is given.
            Greedy flips follow until none helps, so 0 is plain local search.
        method: random "hyperplanes" through the factor, the signs of its "eigenvectors", or the signs of
            Gaussian "samples". By default the first, or the last if there is no factor.

    Example:
        >>> import jaxsdp
        >>> import numpy as np
        >>> from jaxsdp.problems import maxcut, round_cut
        >>> problem = maxcut(1 - np.eye(3))
        >>> cut = round_cut(problem, jaxsdp.solve(problem))
        >>> float(cut.value), cut.assignment.shape
        (2.0, (3,))
    """
    if not (isinstance(problem, Problem) and isinstance(solution, Solution)):
        raise TypeError("round_cut takes a problem from maxcut, and then its solution")
    if problem.domain.is_batch:
        raise ValueError("problem is a batch; round it with jax.vmap(round_cut)")
    offset = _offset_if_unit_diagonal(problem)
    if method is None:
        method = "samples" if solution._factor is None and solution.samples is not None else "hyperplanes"
    if method not in ("hyperplanes", "eigenvectors", "samples"):
        raise ValueError(f"method must be 'hyperplanes', 'eigenvectors' or 'samples', not {method!r}")
    if method == "samples":
        if np.shape(solution.samples)[1:] != (problem.n,):
            raise ValueError(
                f"solution must have samples with one entry for each of the {problem.n} vertices"
            )
        vectors = solution.samples.T
        diagonal = solution.measurements
    elif solution._factor is None or solution._factor.shape[:-1] != (problem.n,):
        raise ValueError(f"solution must have a factor with one row for each of the {problem.n} vertices")
    else:
        vectors = solution._factor
        diagonal = None
    tries, chains, sweeps = _effort(problem, sweeps)
    key = random.as_key(key)

    # Padding lets graphs of similar sizes share one compiled program.
    cost = problem.cost if is_traced((vectors, key, sweeps)) else padding.padded(problem).cost
    vectors = padding.resized(vectors, problem.n, cost.n, axes=1)
    diagonal = padding.resized(diagonal, problem.n, cost.n, axes=1)
    unoptimised = padding.is_least(problem) or None
    scale, rounded = _choose(
        method, tries, chains, problem.sign, cost, vectors, diagonal, key, unoptimised=unoptimised
    )
    memory.release(problem.n)
    polished = _anneal(cost, scale, rounded, key, sweeps)
    memory.release(problem.n)
    cut = _best_cuts(problem.sign, cost, offset, rounded, polished, unoptimised=unoptimised)
    return padding.resized(cut, cost.n, problem.n)


def _offset_if_unit_diagonal(problem: Problem) -> Any:
    """Traced right-hand sides cannot be refused, so any but ones make it NaN."""
    refusal = "round_cut needs a problem whose only constraints are diag(X) = 1, such as one from maxcut"
    target = problem.target
    if isinstance(target, UnitDiagonal):
        return problem.offset
    ends = target.endpoints()
    if type(problem.domain) is not Semidefinite or ends is None or problem.domain.m != problem.n:
        raise ValueError(refusal)
    operator = problem.domain.operator
    values: Any = 1
    if not isinstance(operator, Diagonal):
        if not operator.has_entries or is_traced(operator):
            raise ValueError(f"{refusal}; under tracing, state them by operators.diagonal")
        entries = operator.coordinates()
        which, rows, columns, values = entries.where(entries.values != 0)
        indices = np.arange(problem.n)
        if not all(map(np.array_equal, (np.sort(which), np.sort(rows), columns), (indices, indices, rows))):
            raise ValueError(refusal)
        values = values.real[np.argsort(which)]
    are_ones = ((ends[0] == values) & (ends[1] == values)).all()
    return inputs.refuse_unless(are_ones, refusal, jnp.asarray(problem.offset))


def _effort(problem: Problem, sweeps: Any) -> tuple[int, int, int | Array]:
    """The numbers of hyperplanes, of annealing chains, and of sweeps."""
    if sweeps is None and problem.n <= local_search.SMALL_ORDER and is_traced(problem):
        return _BATCH_TRIES, _BATCH_CHAINS, _BATCH_SWEEPS
    tries, chains = local_search.counts(problem.n)
    if sweeps is None:
        affordable = _POLISH_WORK / local_search.sweep_work(problem.cost)
        sweeps = int(np.clip(affordable, _FEWEST_SWEEPS, _MOST_SWEEPS))
    elif not is_traced(sweeps) and not (is_number(sweeps, numbers.Integral) and 0 <= sweeps < _SWEEPS_LIMIT):
        raise ValueError(f"sweeps must be an integer, 0 or more, not {sweeps!r}")
    return tries, chains, sweeps


def compile_rounding(problem: Problem, rank: int) -> None:
    """Compile `round_cut` for a factor of this rank, so that a spare core can do it during the solve."""
    cost = padding.padded(problem).cost
    factor = jax.ShapeDtypeStruct((cost.n, rank), cost.dtype)
    tries, chains = local_search.counts(problem.n)
    key = random.as_key(0)
    choosing = "hyperplanes", tries, chains, problem.sign, cost, factor, None, key
    _choose.lower(*choosing).compile()
    scale, spins = _choose.eval_shape(*choosing)
    _anneal.lower(cost, scale, spins, key, 0).compile()
    _best_cuts.lower(problem.sign, cost, problem.offset, spins, spins).compile()


# Three programs, since only the annealing runs long enough to be worth optimising.
@program(0, 1, 2, 3)
def _choose(
    method: str,
    tries: int,
    chains: int,
    sign: int,
    cost: matrices.Matrix,
    vectors: Array,
    diagonal: Array | None,
    key: Array,
) -> tuple[Array, Array]:
    """The scale of a working copy of the cost, and the best roundings."""
    vectors, diagonal = jax.lax.stop_gradient((vectors, diagonal))
    scale = divide(sign, local_search.typical_field(jax.lax.stop_gradient(cost)))
    if jnp.iscomplexobj(vectors):
        vectors = jnp.hstack([vectors.real, vectors.imag])
    if diagonal is not None:
        candidates = local_search.from_samples(vectors, diagonal, random.fold_in(key, 0))
    elif method == "eigenvectors":
        candidates = local_search.from_eigenvectors(vectors)
    else:
        candidates = local_search.from_hyperplanes(vectors, random.fold_in(key, 0), tries)
    return scale, local_search.best(_working_copy(cost, scale), candidates, chains)


@program(is_small=False)
def _anneal(cost: matrices.Matrix, scale: Array, spins: Array, key: Array, sweeps: Array) -> Array:
    return local_search.anneal(_working_copy(cost, scale).for_sweeps(), spins, random.fold_in(key, 1), sweeps)


def _working_copy(cost: matrices.Matrix, scale: Array) -> matrices.Matrix:
    """Each program makes its own. As a result of one, it would be a copy of the indices too."""
    return local_search.working_copy(_real_part(jax.lax.stop_gradient(cost)), scale)


def _real_part(cost: matrices.Matrix) -> matrices.Matrix:
    """Real signs see nothing else of C."""
    return cost.mapped(jnp.real) if jnp.iscomplexobj(cost.values) else cost


@program()
def to_outside(cost: matrices.Matrix, inside: Array) -> Array:
    """The weight from each vertex to those that are not inside. Off the diagonal, C = −W / 4."""
    return cost.off_diagonal_product(jnp.where(inside, jnp.int8(0), jnp.int8(-4)))


@program(0)
def _best_cuts(sign: int, cost: matrices.Matrix, offset: Array, rounded: Array, polished: Array) -> Cut:
    cost = _real_part(cost)
    chains = rounded.shape[1]
    # Only the cut edges are added up: sᵀ C s would lose a light cut among heavy edges that are not in it.
    inside = jnp.hstack([rounded, polished]) > 0
    weights = accurate_sum(jnp.where(inside, to_outside(cost, inside), 0))
    # What is left is 1ᵀ C 1. The rows of a Laplacian add up to zero, and their rounding is left out.
    rows = cost @ jnp.ones(cost.n, cost.diagonal.dtype)
    is_laplacian = jnp.all(jnp.abs(rows) <= (cost.chain + 2) * jnp.finfo(rows.dtype).eps * cost.row_sums)
    uncut = accurate_sum(rows)
    values = weights + (offset + (uncut - jnp.where(is_laplacian, jax.lax.stop_gradient(uncut), 0)))
    signs = jnp.where(inside, jnp.int8(1), jnp.int8(-1))
    best_rounded = jnp.argmax(sign * weights[:chains])
    best = jnp.argmax(sign * weights)
    return Cut(
        value=values[best],
        assignment=signs[:, best],
        rounded_value=values[best_rounded],
        rounded_assignment=signs[:, best_rounded],
    )
