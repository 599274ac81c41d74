"""LowRank: ascent on a thin factor U of X = U U*, with the certificate as its guard.

Local ascent on U is the greedy step of Duchi, Hinder, Naber and Ye's conic descent. It is fast, but can
stop where X is not optimal. The slack matrix then has a positive eigenvalue whose vector lies outside the
span of U, and adding that vector as a column is the conic step that gets out.
"""

import dataclasses
import functools
import math
import numbers
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.linalg import noise
from jaxsdp.linalg.arrays import accurate_sum, divide, matmul, row_inner, scale_rows, unit_rows
from jaxsdp.linalg.lanczos import largest_eigenpair
from jaxsdp.model.certificate import slack
from jaxsdp.model.matrices import SparseMatrix
from jaxsdp.model.operators import Diagonal
from jaxsdp.model.problem import Iterate, Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.targets import Equality
from jaxsdp.solvers import sphere_cg, sweeps
from jaxsdp.solvers.base import Solver

# Entries of the factor: the default rank shrinks to stay near the first, and growth stops at the second.
_START_ENTRIES, _MAX_ENTRIES = 2**26, 2**28
# float32 iterates have reached gaps of about 1e-8, so this tolerance leaves a wide margin.
_FLOAT32_TOL = 5e-7
_ESCAPE_STEPS = 100


class LowRankState(NamedTuple):
    factor: Array  # (n, r) with unit rows, perhaps in fewer bits than the problem
    memory: sphere_cg.Memory | None  # None for sweeps, which need none
    age: Array  # steps since the factor was last disturbed
    steps: Array
    key: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class LowRank(Solver[LowRankState]):
    """The solver for large problems with a unit diagonal, in O(n · rank) memory.

    Args:
        rank: the starting rank. By default 24, or less for very small and very large problems.
            Under `jit`, `vmap` or `grad` it is fixed; otherwise it grows when the certificate asks.
        max_rank: the most that the rank may be. By default, what keeps the factor within 2²⁸ numbers.
            It never exceeds √(2n) + 1, which is always enough.
    """

    rank: int | None = None
    max_rank: int | None = None

    def __post_init__(self) -> None:
        for name in ("rank", "max_rank"):
            value = getattr(self, name)
            if value is not None and (not isinstance(value, numbers.Integral) or value < 1):
                raise ValueError(f"{name} must be a positive integer, not {value!r}")

    def init(self, problem: Problem, key: Array | int) -> LowRankState:
        """A random factor."""
        key = noise.as_key(key)
        factor = _noise(key, (problem.n, self._start_rank(problem.n)), problem.cost.dtype)
        return _state(problem, factor, jnp.int32(0), key)

    def step(self, problem: Problem, state: LowRankState) -> LowRankState:
        """One sweep over the rows; for dense data, one conjugate gradient step."""
        return self._advance(problem, state, jnp.int32(1))

    def _advance(self, problem: Problem, state: LowRankState, count: Array) -> LowRankState:
        if state.memory is None:
            factor, memory = sweeps.advance(problem.cost, problem.sign, state.factor, state.age, count), None
        else:
            factor, memory = sphere_cg.advance(problem.cost, problem.sign, state.factor, state.memory, count)
        return LowRankState(factor, memory, state.age + count, state.steps + count, state.key)

    def _iterate(self, problem: Problem, state: LowRankState) -> Iterate:
        factor = unit_rows(state.factor.astype(problem.cost.dtype))
        product = problem.cost @ factor
        y = row_inner(factor, product)
        return Iterate(accurate_sum(y), problem.operator.measure(factor), y, factor, product)

    def _resume(self, problem: Problem, earlier: Solution, key: Array) -> LowRankState:
        if earlier._factor is None:
            raise ValueError("init carries no factor, so LowRank cannot start from it")
        factor = earlier._factor.astype(problem.cost.dtype)[:, : self._rank_cap(problem.n)]
        missing = max(self._start_rank(problem.n) - factor.shape[1], 0)
        factor = jnp.hstack([factor, 0.03 * _noise(key, (problem.n, missing), factor.dtype)])
        state = _state(problem, factor, earlier.steps, key)
        return state._replace(age=earlier.state.age) if isinstance(earlier.state, LowRankState) else state

    def _economise(self, problem: Problem, state: LowRankState, tol: float) -> LowRankState:
        narrow = np.dtype(np.complex64 if jnp.iscomplexobj(state.factor) else np.float32)
        return _convert(state, narrow) if tol >= _FLOAT32_TOL and state.memory is None else state

    def _enlarge(self, problem: Problem, state: LowRankState, missing: bool) -> LowRankState | None:
        if not missing:
            return None if state.factor.dtype == problem.cost.dtype else _convert(state, problem.cost.dtype)
        rank = state.factor.shape[1]
        squares, axes = jax.device_get(_principal_axes(state.factor))
        if squares[0] < 1e-5 * squares[-1]:  # a saddle: the factor has a column to spare
            return _escape(self, problem, state, axes[:, 1:], rank)
        grown = min(8 * math.ceil(1.5 * rank / 8), self._rank_cap(problem.n))
        return _escape(self, problem, state, axes, grown) if grown > rank else None

    def _start_rank(self, n: int) -> int:
        # Multiples of 8 fill the vector registers.
        return min(self.rank or 8 * min(max(_START_ENTRIES // n // 8, 1), 3), self._rank_cap(n))

    def _rank_cap(self, n: int) -> int:
        # Some optimal X has r(r + 1) / 2 ≤ n (Barvinok and Pataki), and one more column leaves room to move.
        enough = min(math.isqrt(2 * n) + 1, n)
        return min(self.max_rank or max(_MAX_ENTRIES // n, self.rank or 8), enough)


def _state(problem: Problem, factor: Array, steps: Array, key: Array) -> LowRankState:
    if not (isinstance(problem.operator, Diagonal) and isinstance(problem.target, Equality)):
        raise ValueError("LowRank solves problems whose constraint is a unit diagonal")
    # A zero row has no direction to keep, and a sweep would leave it at zero.
    factor = unit_rows(factor.at[:, 0].add(row_inner(factor, factor) == 0))
    memory = None if isinstance(problem.cost, SparseMatrix) else sphere_cg.restart(factor)
    return LowRankState(factor, memory, jnp.int32(0), steps, key)


def _noise(key: Array, shape: tuple[int, int], dtype: jnp.dtype) -> Array:
    """Entries whose parts are uniform in (−1, 1)."""
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return jax.lax.complex(*(2 * noise.uniform(key, (2, *shape)) - 1)).astype(dtype)
    return (2 * noise.uniform(key, shape) - 1).astype(dtype)


@functools.partial(jax.jit, static_argnums=1)
def _convert(state: LowRankState, dtype: jnp.dtype) -> LowRankState:
    return state._replace(factor=state.factor.astype(dtype))


@jax.jit
def _principal_axes(factor: Array) -> tuple[Array, Array]:
    return jnp.linalg.eigh(matmul(factor.conj().T, factor))


@functools.partial(jax.jit, static_argnums=(0, 4))
def _escape(solver: LowRank, problem: Problem, state: LowRankState, axes: Array, rank: int) -> LowRankState:
    """Keep the factor along `axes`, add the slack's top eigenvector, and fill up to `rank` with noise."""
    key = noise.branch(state.key, state.steps)
    fill = _noise(key, (problem.n, rank - axes.shape[1]), problem.cost.dtype)
    matrix = slack(problem, problem.sign * solver._iterate(problem, state).y)
    root = jnp.sqrt(matrix.weights)
    _, vector = largest_eigenpair(
        lambda v: root * matrix.product(v * divide(1, root)), fill[:, 0], _ESCAPE_STEPS, store_basis=False
    )
    vector = scale_rows(divide(1, root), vector)
    columns = (0.03 * fill).at[:, 0].set(vector * divide(0.5, jnp.max(jnp.abs(vector))))
    factor = jnp.hstack([matmul(state.factor, axes), columns.astype(state.factor.dtype)])
    return _state(problem, factor, state.steps, key)
