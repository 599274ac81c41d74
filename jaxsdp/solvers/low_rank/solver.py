"""LowRank: the Burer-Monteiro method, with rank growth that the certificate drives.

Local ascent on the factor U of X = U U* is fast, but can stop where X is not optimal. The slack matrix then
has a positive eigenvalue whose vector lies outside the span of U, and adding that vector as a column gets
out. In Duchi, Hinder, Naber and Ye's conic descent these are the greedy step and the conic step.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.certificate.iterate import Iterate
from jaxsdp.compilation.programs import program
from jaxsdp.linalg import factorisations, memory, random
from jaxsdp.linalg.arrays import check_count, divide, matmul
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.edge_matrix import EdgeMatrix
from jaxsdp.model.matrices import DenseMatrix, SparseMatrix
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.targets import UnitDiagonal
from jaxsdp.solvers.base import Solver, Stall, Traits
from jaxsdp.solvers.low_rank import ascent
from jaxsdp.solvers.low_rank import rank as ranks
from jaxsdp.solvers.low_rank.augmented_lagrangian import AugmentedLagrangian
from jaxsdp.solvers.low_rank.descent import LossDescent
from jaxsdp.solvers.low_rank.heavy_ball import HeavyBall
from jaxsdp.solvers.low_rank.method import FAINT, LowRankState, Method
from jaxsdp.solvers.low_rank.mixing import Mixing
from jaxsdp.solvers.low_rank.riemannian_cg import RiemannianCG

# The largest entry of a new column, beside rows of length one.
_ESCAPE_SIZE = 0.5
# The factor has a column to spare if an eigenvalue of U* U is below this share of the largest.
_SPARE_COLUMN = 1e-5
# Under constraints, an eigenvector of the slack becomes a column if its value is this share of the largest.
# The first then has the next share of the length of a typical column.
_USEFUL_EIGENVALUE = 0.1
_NEW_COLUMN_SHARE = 0.1


def takes(problem: Problem) -> bool:
    return type(problem.domain) is Semidefinite


def _method_for(problem: Problem) -> Method:
    """The one place where the method is chosen."""
    if not takes(problem):
        raise ValueError(
            "LowRank solves problems over matrices with no pattern or max_eigenvalue; "
            "leave the solver out, and one is chosen"
        )
    if isinstance(problem.target, UnitDiagonal):
        if isinstance(problem.cost, SparseMatrix):
            return Mixing()
        return HeavyBall() if isinstance(problem.cost, DenseMatrix | EdgeMatrix) else RiemannianCG()
    return AugmentedLagrangian() if problem.target.has_constraint else LossDescent()


@dataclasses.dataclass(frozen=True, kw_only=True)
class LowRank(Solver[LowRankState]):
    """The Burer-Monteiro solver for large problems: it optimises U (n, rank) in X = U U*.

    It takes O(n · rank) memory.

    Args:
        rank: the starting rank. By default 24 or 32 for a unit diagonal, √m up to 96 for m other constraints,
            8 for a loss and 1 or 2 for phase retrieval, or less for very small and very large problems. Under
            `jit`, `vmap` or `grad` it is fixed; otherwise it grows when the certificate asks.
        max_rank: the most that the rank may be. By default, what the device's memory allows:
            in 24 GB, a factor of 2²⁸ numbers with a unit diagonal, and 2²⁴ without.
            It never exceeds √(2m) + 1, at which an optimal X exists.

    Example:
        >>> import jaxsdp, numpy as np
        >>> triangle = jaxsdp.problems.maxcut(1 - np.eye(3))
        >>> jaxsdp.solve(triangle, jaxsdp.LowRank(rank=3)).factor.shape
        (3, 3)
    """

    rank: int | None = None
    max_rank: int | None = None

    traits = Traits(stays_in_span=True, accepts_padding=True)

    def __post_init__(self) -> None:
        check_count("rank", self.rank, 1, optional=True)
        check_count("max_rank", self.max_rank, 1, optional=True)

    def init(self, problem: Problem, key: Array | int) -> LowRankState:
        """A random factor."""
        method = self._affordable_method(problem)
        key = random.as_key(key)
        noise = random.uniform(key, (problem.n, self.start_rank(problem)), problem.cost.dtype)
        return method.start(problem, method.first_factor(problem, noise), jnp.int32(0), key)

    def step(self, problem: Problem, state: LowRankState) -> LowRankState:
        """For a unit diagonal, one sweep, or a step with momentum. Otherwise one step of L-BFGS."""
        return self.advance(problem, state, jnp.int32(1), jnp.zeros((), problem.real))[0]

    def advance(
        self, problem: Problem, state: LowRankState, count: Array, tol: Array
    ) -> tuple[LowRankState, Array]:
        state = _method_for(problem).advance(problem, state, count)
        return state._replace(age=state.age + count, steps=state.steps + count), jnp.bool_(False)

    def iterate(self, problem: Problem, state: LowRankState) -> Iterate:
        return _method_for(problem).iterate(problem, state)

    def warm_start(self, problem: Problem, earlier: Solution, key: Array) -> LowRankState:
        """From the earlier factor, cut or filled up to a rank that is allowed, and from its multipliers."""
        method = self._affordable_method(problem)
        if earlier._factor is None:
            raise ValueError("init carries no factor, so LowRank cannot start from it")
        factor = earlier._factor.astype(problem.cost.dtype)[:, : self._most_rank(problem)]
        lacking = max(self.start_rank(problem) - factor.shape[1], 0)
        noise = FAINT * random.uniform(key, (problem.n, lacking), factor.dtype)
        factor = jnp.hstack([factor, method.new_columns(problem, factor, noise)])
        state = method.with_multipliers(problem, method.start(problem, factor, earlier.steps, key), earlier)
        return state._replace(age=earlier.state.age) if isinstance(earlier.state, LowRankState) else state

    def adapt(
        self, problem: Problem, state: LowRankState, tol: float, stall: Stall | None
    ) -> LowRankState | None:
        """Start in the cheapest precision. On a stall, grow the rank or switch to full precision."""
        if stall is None:
            dtype = _method_for(problem).working_type(problem.cost.dtype, tol)
        elif stall.gap_outside_span:
            return self._grow_rank(problem, state, stall.gap_outside_span)
        else:
            dtype = problem.cost.dtype
        return None if state.factor.dtype == dtype else _converted(state, dtype)

    def for_checkpoint(self, state: LowRankState) -> LowRankState:
        return state._replace(factor=None, memory=None)  # type: ignore[arg-type]

    def start_rank(self, problem: Problem) -> int:
        known = ranks.for_application(problem)
        default = known.first if known else _method_for(problem).default_rank(problem)
        return min(self.rank or default, self._most_rank(problem))

    def _most_rank(self, problem: Problem) -> int:
        known = ranks.for_application(problem)
        entries = memory.entries(_method_for(problem).bytes_per_entry)
        affordable = known.most if known else max(entries // problem.n, ranks.STRIDE)
        return min(self.max_rank or max(affordable, self.rank or 1), ranks.sufficient(problem))

    def _affordable_method(self, problem: Problem) -> Method:
        method = _method_for(problem)
        needed = method.copies * problem.n * self.start_rank(problem) * problem.cost.dtype.itemsize
        memory.require("LowRank", needed, "lower its rank, or use SketchyCGAL")
        return method

    def _grow_rank(self, problem: Problem, state: LowRankState, gap_over_tol: float) -> LowRankState | None:
        """Rank growth. The result is None if the rank is at its limit."""
        rank = state.factor.shape[1]
        eigenvalues, axes = jax.device_get(_principal_axes(state.factor))
        if isinstance(_method_for(problem), AugmentedLagrangian):
            return self._reset_rank(problem, state, axes[:, eigenvalues >= _SPARE_COLUMN * eigenvalues[-1]])
        if eigenvalues[0] < _SPARE_COLUMN * eigenvalues[-1]:
            # This is a saddle point. The new column replaces the unused one, and nothing is compiled anew.
            return _with_ascent_column(problem, state, axes[:, 1:], rank)
        grown = min(_method_for(problem).grown_rank(problem, rank, gap_over_tol), self._most_rank(problem))
        return _with_ascent_column(problem, state, axes, grown) if grown > rank else None

    def _reset_rank(self, problem: Problem, state: LowRankState, axes: np.ndarray) -> LowRankState | None:
        """Keep the factor along these axes, and add a column for each large eigenvalue of the slack."""
        rank = state.factor.shape[1]
        kept = axes.shape[1]
        most = min(self._most_rank(problem), 2 * rank)
        if kept >= most:
            return None
        values, vectors = jax.device_get(_ascent_directions(problem, state, min(rank, problem.n - rank)))
        useful = np.count_nonzero(values > _USEFUL_EIGENVALUE * values[0])
        wanted = ranks.rounded_up(kept + useful)
        # Each rank has to be compiled, so a small fall is not worth it.
        new_rank = min(
            wanted if wanted > rank or ranks.GROWTH * wanted < rank else rank, most, kept + values.size
        )
        shares = np.sqrt(np.clip(values / values[0], _USEFUL_EIGENVALUE, 1))
        columns = (shares * vectors / np.linalg.norm(vectors, axis=0))[:, : new_rank - kept]
        factor = np.asarray(state.factor) @ axes
        columns *= _NEW_COLUMN_SHARE * np.linalg.norm(factor) / kept**0.5
        return _restarted(problem, state, np.hstack([factor, columns]))


@dataclasses.dataclass(frozen=True, kw_only=True)
class WideLowRank(LowRank):
    """The same in float64, whatever the data's type."""

    traits = LowRank.traits._replace(wants_float64=True)


@program(2, is_small=False)
def _ascent_directions(problem: Problem, state: LowRankState, count: int) -> tuple[Array, Array]:
    noise = random.uniform(random.fold_in(state.key, state.steps), (problem.n, count), problem.cost.dtype)
    return ascent.top_eigenvectors(problem, _method_for(problem).iterate(problem, state), noise)


@program()
def _restarted(problem: Problem, state: LowRankState, factor: Array) -> LowRankState:
    return _method_for(problem).start(problem, factor, state.steps, state.key)._replace(dual=state.dual)


@program(1)
def _converted(state: LowRankState, dtype: jnp.dtype) -> LowRankState:
    return state._replace(factor=state.factor.astype(dtype))


@program()
def _principal_axes(factor: Array) -> tuple[Array, Array]:
    return factorisations.eigh(matmul(factor.conj().T, factor))


@program(3, is_small=False)
def _with_ascent_column(problem: Problem, state: LowRankState, axes: Array, rank: int) -> LowRankState:
    """Keep the factor along `axes`, add the slack's top eigenvector, and fill up to `rank` with noise."""
    method = _method_for(problem)
    kept = axes.shape[1]
    noise = random.uniform(
        random.fold_in(state.key, state.steps), (problem.n, rank - kept), problem.cost.dtype
    )
    vector = ascent.top_eigenvector(problem, method.iterate(problem, state), start=noise[:, 0])
    column = vector * divide(_ESCAPE_SIZE, jnp.max(jnp.abs(vector)))
    columns = (noise * method.noise_size(kept, rank)).at[:, 0].set(column)
    columns = method.new_columns(problem, state.factor, columns)
    factor = jnp.hstack([matmul(state.factor, axes), columns.astype(state.factor.dtype)])
    return method.start(problem, factor, state.steps, state.key)._replace(dual=state.dual)
