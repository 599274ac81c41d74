"""LowRank: ascent on a thin factor U of X = U U*, with the certificate as its guard.

Local ascent on U is the greedy step of Duchi, Hinder, Naber and Ye's conic descent. It is fast, but can
stop where X is not optimal. The slack matrix then has a positive eigenvalue whose vector lies outside the
span of U, and adding that vector as a column is the conic step that gets out.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.certificate.kkt_residuals import natural_entry
from jaxsdp.linalg import factorisations, random
from jaxsdp.linalg.arrays import (
    accurate_sum,
    check_count,
    divide,
    inner,
    length,
    matmul,
    row_inner,
    scale_rows,
    unit_rows,
)
from jaxsdp.linalg.eigenvectors import unit
from jaxsdp.linalg.lanczos import largest_eigenpair
from jaxsdp.model import memory, penalties
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.matrices import SparseMatrix
from jaxsdp.model.problem import Iterate, Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.targets import UnitDiagonal
from jaxsdp.presolve import padding
from jaxsdp.solvers.base import Solver
from jaxsdp.solvers.low_rank import augmented_lagrangian, lbfgs, mixing, riemannian_cg
from jaxsdp.solvers.low_rank import rank as rank_rules
from jaxsdp.solvers.low_rank.lbfgs import Landscape, Totals, Walker

# Entries of the factor: the default rank shrinks to stay near the first, and growth stops at the second.
_START_ENTRIES, _MAX_ENTRIES = 2**26, 2**28
# float32 iterates have reached gaps of about 1e-8, so this tolerance leaves a wide margin.
_FLOAT32_TOL = 5e-7
_ESCAPE_STEPS = 100


class LowRankState(NamedTuple):
    factor: Array  # (n, r); for a unit diagonal, perhaps in fewer bits than the problem
    memory: Walker | riemannian_cg.Memory | None  # None for sweeps, which need none
    dual: augmented_lagrangian.Dual | None  # for constraints other than a unit diagonal
    age: Array  # steps since the factor was last disturbed
    steps: Array
    key: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class LowRank(Solver[LowRankState]):
    """The solver for large problems, in O(n · rank) memory.

    Args:
        rank: the starting rank. By default 24 for a unit diagonal, √m up to 96 for m other constraints, 8 for
            a loss and 1 or 2 for phase retrieval, or less for very small and very large problems. Under
            `jit`, `vmap` or `grad` it is fixed; otherwise it grows when the certificate asks.
        max_rank: the most that the rank may be. By default, what keeps the factor within 2²⁸ numbers with a
            unit diagonal, and 2²⁴ without. It never exceeds √(2m) + 1, which is always enough.
    """

    rank: int | None = None
    max_rank: int | None = None

    def __post_init__(self) -> None:
        check_count("rank", self.rank, 1, optional=True)
        check_count("max_rank", self.max_rank, 1, optional=True)

    def init(self, problem: Problem, key: Array | int) -> LowRankState:
        """A random factor."""
        self._accept(problem)
        key = random.as_key(key)
        factor = random.uniform(key, (problem.n, self._start_rank(problem)), problem.cost.dtype)
        if problem.target.has_loss:
            factor = lbfgs.sized(_landscape(problem), lbfgs.graded(factor))
        elif _descends(problem):
            factor *= jnp.sqrt(3 * natural_entry(problem) / factor.shape[1])
        return state_at(problem, factor, jnp.int32(0), key)

    def step(self, problem: Problem, state: LowRankState) -> LowRankState:
        """For a unit diagonal, one sweep or conjugate gradient step. Otherwise one step of L-BFGS."""
        return self._advance(problem, state, jnp.int32(1))

    def _advance(self, problem: Problem, state: LowRankState, count: Array) -> LowRankState:
        memory: Walker | riemannian_cg.Memory | None
        dual = state.dual
        if isinstance(state.memory, Walker):
            if dual is None:
                memory = lbfgs.advance(_landscape(problem), state.memory, count)
            else:
                memory, dual = augmented_lagrangian.advance(_landscape(problem), state.memory, dual, count)
            factor = memory.factor
        elif state.memory is None:
            factor, memory = mixing.advance(problem.cost, problem.sign, state.factor, state.age, count), None
        else:
            factor, memory = riemannian_cg.advance(
                problem.cost, problem.sign, state.factor, state.memory, count
            )
        return LowRankState(factor, memory, dual, state.age + count, state.steps + count, state.key)

    def _iterate(self, problem: Problem, state: LowRankState) -> Iterate:
        if isinstance(state.memory, Walker):
            return _fitted_point(problem, state.memory, state.dual)
        factor = unit_rows(state.factor.astype(problem.cost.dtype))
        product = problem.cost @ factor
        y, z = row_inner(factor, product), row_inner(factor, factor)
        return Iterate(accurate_sum(y), z, y, jnp.asarray(problem.n, z.dtype), factor, product)

    def _resume(self, problem: Problem, earlier: Solution, key: Array) -> LowRankState:
        self._accept(problem)
        if earlier._factor is None:
            raise ValueError("init carries no factor, so LowRank cannot start from it")
        factor = earlier._factor.astype(problem.cost.dtype)[:, : self._rank_cap(problem)]
        missing = max(self._start_rank(problem) - factor.shape[1], 0)
        fill = 0.03 * random.uniform(key, (problem.n, missing), factor.dtype)
        factor = jnp.hstack([factor, _beside(problem, factor, fill)])
        state = state_at(problem, factor, earlier.steps, key)
        if state.dual is not None:
            last = earlier.state.dual if isinstance(earlier.state, LowRankState) else None
            y = jnp.nan_to_num(problem.sign * earlier.y.astype(problem.real), posinf=0, neginf=0)
            dual = state.dual._replace(y=y)
            state = state._replace(
                dual=dual if last is None else dual._replace(balance=last.balance.astype(y.dtype))
            )
        return state._replace(age=earlier.state.age) if isinstance(earlier.state, LowRankState) else state

    def _padded(self, problem: Problem) -> Problem:
        return padding.padded(problem)

    def _stored(self, state: LowRankState) -> LowRankState:
        return state._replace(factor=None, memory=None)  # type: ignore[arg-type]

    def _economise(self, problem: Problem, state: LowRankState, tol: float) -> LowRankState:
        narrow = np.dtype(np.complex64 if jnp.iscomplexobj(state.factor) else np.float32)
        return _convert(state, narrow) if tol >= _FLOAT32_TOL and state.memory is None else state

    def _enlarge(self, problem: Problem, state: LowRankState, missing: float) -> LowRankState | None:
        if not missing:
            return None if state.factor.dtype == problem.cost.dtype else _convert(state, problem.cost.dtype)
        rank = state.factor.shape[1]
        squares, axes = jax.device_get(_principal_axes(state.factor))
        if squares[0] < 1e-5 * squares[-1]:  # a saddle: the factor has a column to spare
            return _escape(self, problem, state, axes[:, 1:], rank)
        grown = 8 * math.ceil(1.5 * rank / 8)
        if problem.target.has_loss:
            # A second column often frees a trapped fit. One that needs more is fitting noise, and needs many.
            grown = 2 if rank == 1 else 8 * math.ceil(2.5 * rank / 8)
        elif not _descends(problem):
            # On random graphs the gap falls like rank^(−3/2), until the rank is about 0.3 √n. Aim at 0.4 tol.
            wanted = min(rank * (2.4 * missing) ** (2 / 3), 0.3 * problem.n**0.5, 4 * rank)
            grown = max(grown, 8 * round(wanted / 8))
        grown = min(grown, self._rank_cap(problem))
        return _escape(self, problem, state, axes, grown) if grown > rank else None

    def _accept(self, problem: Problem) -> None:
        if not takes(problem):
            raise ValueError(
                "LowRank solves problems over matrices with no pattern or max_eigenvalue; "
                "leave the solver out, and one is chosen"
            )
        numbers = (40 if _descends(problem) else 3) * problem.n * self._start_rank(problem)
        memory.require("LowRank", numbers * problem.cost.dtype.itemsize, "lower its rank, or use SketchyCGAL")

    def _start_rank(self, problem: Problem) -> int:
        # Multiples of 8 fill the vector registers.
        if problem.target.has_loss:
            eights = 1
        elif _descends(problem):
            # Multipliers are poor at too low a rank, and √m is usually enough.
            eights = max(min(math.isqrt(problem.domain.m) // 8 + 1, _START_ENTRIES // 64 // problem.n, 12), 1)
        else:
            eights = min(max(_START_ENTRIES // problem.n // 8, 1), 3)
        return min(
            self.rank
            or (
                rank_rules.for_application(problem)[0] if rank_rules.for_application(problem) else 8 * eights
            ),
            self._rank_cap(problem),
        )

    def _rank_cap(self, problem: Problem) -> int:
        # Some optimal X has r(r + 1) / 2 ≤ m (Barvinok and Pataki), and one more column leaves room to move.
        m = problem.domain.m + (problem.matrices.trace is not None)
        enough = min(math.isqrt(2 * m) + 1, problem.n)
        entries = _MAX_ENTRIES // 16 if _descends(problem) else _MAX_ENTRIES  # L-BFGS keeps many copies
        affordable = (
            rank_rules.for_application(problem)[1]
            if rank_rules.for_application(problem)
            else max(entries // problem.n, 8)
        )
        return min(self.max_rank or max(affordable, self.rank or 1), enough)


def takes(problem: Problem) -> bool:
    return type(problem.domain) is Semidefinite


def _descends(problem: Problem) -> bool:
    return not isinstance(problem.target, UnitDiagonal)


def _landscape(problem: Problem) -> Landscape:
    domain, zero = problem.matrices, jnp.zeros((), problem.real)
    unused_trace = None
    if domain.trace is not None and domain.shrinks:
        unused_trace = Totals(zero, jnp.zeros(domain.m, problem.real), zero + 1)
    elif not domain.shrinks:
        domain = dataclasses.replace(
            domain, trace=domain.radius(problem.target)
        )  # an implied one is kept too
    stiffness = lbfgs.stiffness_of(domain)
    if stiffness is None and problem.target.has_constraint and domain.operator.has_entries:
        # A row that is in many constraints is that much harder to move.
        sizes = domain.operator.adjoint_sizes(
            penalties.row_weights(problem) * jnp.ones(domain.m, problem.real)
        )
        stiffness = divide(sizes, jnp.mean(sizes)) + 0.3
    return Landscape(domain, problem.target, problem.sign, unused_trace, stiffness)


def _first_dual(problem: Problem, walker: Walker, key: Array) -> augmented_lagrangian.Dual:
    """The penalty must outweigh C at a random X of rank one, or the factor would collapse to that rank."""
    domain, size, weights = problem.matrices, walker.totals.size, penalties.row_weights(problem)
    z = domain.operator.measure(jnp.sqrt(size) * unit(random.uniform(key, (problem.n, 1), domain.dtype)))
    cost, moved = jnp.max(domain.cost.row_sums), length(weights * z)
    moved = jnp.where(moved > 0, moved, size)
    penalty = 3 * jnp.where(cost > 0, cost, 1) * (size / moved) / moved * weights**2
    return augmented_lagrangian.Dual(jnp.zeros_like(z), penalty, jnp.ones_like(size))


def state_at(problem: Problem, factor: Array, steps: Array, key: Array) -> LowRankState:
    if _descends(problem):
        trace, lean = problem.matrices.trace, jnp.zeros((), problem.real)
        if trace is not None and problem.domain.shrinks:
            lean = jnp.sqrt(jnp.maximum(trace - inner(factor, factor), 1e-6 * trace))  # zero would stay zero
        walker = lbfgs.begin(_landscape(problem), factor, lean)
        dual = _first_dual(problem, walker, key) if problem.target.has_constraint else None
        return LowRankState(walker.factor, walker, dual, jnp.int32(0), steps, key)
    # A zero row has no direction to keep, and a sweep would leave it at zero.
    factor = unit_rows(factor.at[:, 0].add(row_inner(factor, factor) == 0))
    memory = None if isinstance(problem.cost, SparseMatrix) else riemannian_cg.restart(factor)
    return LowRankState(factor, memory, None, jnp.int32(0), steps, key)


def _fitted_point(problem: Problem, walker: Walker, dual: augmented_lagrangian.Dual | None) -> Iterate:
    factor, _, (_, z, _), product, _ = lbfgs.measure(_landscape(problem), walker.factor, walker.lean)
    cost_value = accurate_sum(row_inner(factor, product))
    if dual is not None:
        y = augmented_lagrangian.augmented(_landscape(problem), dual).loss.gradient(z)
        y = problem.domain.with_trace_multiplier(problem.target, y, problem.sign * cost_value - inner(y, z))
        return Iterate(cost_value, z, problem.sign * y, inner(factor, factor), factor, product)
    if problem.matrices.trace is None or problem.domain.shrinks:
        # Descent only ever nears an optimum at X = 0.
        gain = problem.sign * (problem.objective(cost_value, z) - problem.objective(0 * cost_value, 0 * z))
        keep = ~(gain <= 0) | (walker.age == 0)
        factor, product, cost_value, z = (keep * part for part in (factor, product, cost_value, z))
    y = problem.sign * problem.target.gradient(z)
    return Iterate(cost_value, z, y, inner(factor, factor), factor, product)


def _beside(problem: Problem, factor: Array, columns: Array) -> Array:
    """New columns that would suit unit rows, scaled to suit this factor."""
    if not _descends(problem):
        return columns
    row_length = jnp.sqrt(inner(factor, factor) / problem.n)
    return jnp.where(row_length > 0, row_length, 1) * (
        lbfgs.graded(columns) if problem.target.has_loss else columns
    )


@functools.partial(jax.jit, static_argnums=1)
def _convert(state: LowRankState, dtype: jnp.dtype) -> LowRankState:
    return state._replace(factor=state.factor.astype(dtype))


@jax.jit
def _principal_axes(factor: Array) -> tuple[Array, Array]:
    return factorisations.eigh(matmul(factor.conj().T, factor))


@functools.partial(jax.jit, static_argnums=(0, 4))
def _escape(solver: LowRank, problem: Problem, state: LowRankState, axes: Array, rank: int) -> LowRankState:
    """Keep the factor along `axes`, add the slack's top eigenvector, and fill up to `rank` with noise."""
    key = random.fold_in(state.key, state.steps)
    fill = random.uniform(key, (problem.n, rank - axes.shape[1]), problem.cost.dtype)
    point = solver._iterate(problem, state)
    assert point.y is not None
    matrix = problem.matrices.slack(problem.target, problem.sign, problem.sign * point.y, point.z)
    root = jnp.sqrt(matrix.weights)
    _, vector = largest_eigenpair(
        lambda v: root * matrix.product(v * divide(1, root * matrix.norm)),
        fill[:, 0],
        _ESCAPE_STEPS,
        store_basis=False,
    )
    vector = scale_rows(divide(1, root), vector)
    # Faint columns disturb less, but where most of the factor is new they would take too long to grow.
    fill *= 1.5 / axes.shape[1] ** 0.5 if rank > 2 * axes.shape[1] > 0 and not _descends(problem) else 0.03
    columns = fill.at[:, 0].set(vector * divide(0.5, jnp.max(jnp.abs(vector))))
    columns = _beside(problem, state.factor, columns)
    factor = jnp.hstack([matmul(state.factor, axes), columns.astype(state.factor.dtype)])
    return state_at(problem, factor, state.steps, key)._replace(dual=state.dual)
