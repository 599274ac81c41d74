"""StructuredLowRank: trust-region steps on a manifold, within the method of multipliers.

The solver asks for a check when it has converged, or when the violation no longer falls. If that check fails,
it goes on more accurately, and with more columns if all are in use.
"""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.certificate.iterate import Iterate
from jaxsdp.certificate.verifiers import MatrixFree
from jaxsdp.compilation.programs import program
from jaxsdp.linalg import banded, eigenvalue_bounds, factorisations, memory, random
from jaxsdp.linalg.arrays import accurate_sum, inner, matmul, row_inner, scale_rows
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import RUNNING, Status
from jaxsdp.solvers.base import Solver, Stall, Traits
from jaxsdp.solvers.low_rank import ascent
from jaxsdp.solvers.low_rank import rank as ranks
from jaxsdp.solvers.low_rank.structured import (
    banded_slack,
    lagrangian,
    multiplier_rules,
    recognition,
    trust_region,
)
from jaxsdp.solvers.low_rank.structured.lagrangian import Point, Structured
from jaxsdp.solvers.low_rank.structured.start import synchronised
from jaxsdp.solvers.low_rank.structured.state import StructuredState, state_at

# The first rank; or the second number, beyond so many constraints. Each rank has to be compiled, so the next
# is this many times the last.
_FIRST_RANK = 8
_LEAN_RANK = 4
_MANY_CONSTRAINTS = 2**18
_RANK_GROWTH = 3
_BYTES_PER_ENTRY = 256  # of the memory that growth leaves to each entry of the factor
# A column is spare if its squared length is below this share of the longest one's.
_SPARE = 1e-4
# New columns start at this share of the length of the rows.
_NEW_SHARE = 0.03
# Where free rows leave the trace unlimited, the proof may take this share of the tolerance.
_SHIFT_SHARE = 0.9
# The solver gives up after so many failed checks at one rank.
_MOST_FAILURES = 5
# The rank is reconsidered after so many steps, or after the second number if the violation does not halve.
_PATIENCE = 100
_PATIENCE_WITH_MULTIPLIERS = 30
# With a flat cost, and until a check has failed, a column is dropped if its squared length is below this
# share of the longest one's, and one step has multiplied it by less than the next number.
_FADING = 0.03
_FADING_RATE = 0.6


@dataclasses.dataclass(frozen=True, kw_only=True)
class StructuredLowRank(Solver[StructuredState]):
    """The form that `LowRank` takes on the host, for a problem that has a `recognition.Structure`."""

    rank: int | None = None
    max_rank: int | None = None

    traits = Traits(step_cost=100, products=1000, wants_float64=True, is_equilibrated=False)

    def prepare(self, problem: Problem) -> Problem:
        structure = recognition.structure_of(problem)
        assert structure is not None
        fields = {each.name: getattr(problem, each.name) for each in dataclasses.fields(problem)}
        slack = banded_slack.lay_out(problem) if structure.semidefinite is None else None
        prepared = Structured(**fields, structure=structure, banded_slack=slack)
        if slack is None or structure.others is not None or structure.manifold.trace is not None:
            return prepared
        factor = _cost_factor(prepared, np.False_)
        if not np.isfinite(np.asarray(factor.inverses)[-1, -1, -1]):
            return prepared
        free = None if np.all(np.asarray(structure.manifold.squares)) else _cost_factor(prepared, np.True_)
        return dataclasses.replace(prepared, cost_factor=factor, free_factor=free)

    def init(self, problem: Problem, key: Array) -> StructuredState:
        assert isinstance(problem, Structured)
        manifold = problem.structure.manifold
        factor = random.uniform(key, (problem.n, self.start_rank(problem)), problem.real)
        factor *= jnp.sqrt(jnp.mean(manifold.mean_squares))
        if problem.cost_factor is not None and manifold.block_size > 1:
            factor = synchronised(problem, factor)
        return state_at(problem, factor, lagrangian.first_multipliers(problem), jnp.int32(0), key)

    def step(self, problem: Problem, state: StructuredState) -> StructuredState:
        assert isinstance(problem, Structured)
        point, radius, remaining = trust_region.step(problem, state.multipliers, state.point, state.radius)
        if state.multipliers.y is not None:
            point = _without_fading_columns(
                problem, state.point, point, (state.failures == 0) & lagrangian.is_flat(problem)
            )
        state = state._replace(point=point, radius=radius, age=state.age + 1, steps=state.steps + 1)
        state = multiplier_rules.after_step(problem, state, remaining)
        is_stuck = state.age >= (_PATIENCE if state.multipliers.y is None else _PATIENCE_WITH_MULTIPLIERS)
        return state._replace(wants_check=state.wants_check | is_stuck)

    def advance(
        self, problem: Problem, state: StructuredState, count: Array, tol: Array
    ) -> tuple[StructuredState, Array]:
        end = state.steps + count
        state = lax.while_loop(
            lambda state: (state.steps < end) & ~state.wants_check,
            functools.partial(self.step, problem),
            state._replace(tol=tol),
        )
        return state, state.wants_check

    def iterate(self, problem: Problem, state: StructuredState) -> Iterate:
        assert isinstance(problem, Structured)
        point = state.point
        factor = point.factor
        manifold = problem.structure.manifold
        constant = lagrangian.constant_cost(problem)
        cost_product = scale_rows(constant, factor) - problem.sign * point.cost_product
        cost_value = accurate_sum(row_inner(factor, cost_product))
        block_multipliers = lagrangian.model_at(problem, state.multipliers, point).block_multipliers
        block_multipliers -= problem.sign * constant[:, None] * manifold.identity
        y = lagrangian.next_y(problem, state.multipliers, point)
        y += lagrangian.weights(problem, state.multipliers)
        y -= manifold.as_adjoint(block_multipliers, problem.domain.m)
        if problem.banded_slack is not None and not problem.is_bounded:
            y = _made_feasible(problem, y, state.tol * jnp.abs(cost_value + problem.offset))
        return Iterate(
            cost_value=cost_value,
            z=problem.matrices.operator.measure(factor) if point.z is None else point.z,
            y=problem.sign * y,
            size=inner(factor, factor),
            factor=factor,
            cost_product=cost_product,
            verifier=problem.banded_slack or MatrixFree(),
            ending=jnp.where(state.wants_check, Status.STALLED.value, RUNNING),
        )

    def warm_start(self, problem: Problem, earlier: Solution, key: Array) -> StructuredState:
        assert isinstance(problem, Structured)
        if earlier._factor is None:
            raise ValueError("init carries no factor, so LowRank cannot start from it")
        factor = earlier._factor.real.astype(problem.real)[:, : self._most_rank(problem)]
        factor = jnp.pad(factor, [(0, 0), (0, max(self.start_rank(problem) - factor.shape[1], 0))])
        # A block of the earlier factor may have dependent rows.
        factor += jnp.finfo(problem.real).eps ** 0.5 * random.uniform(key, factor.shape, factor.dtype)
        multipliers = lagrangian.first_multipliers(problem)
        if isinstance(earlier.state, StructuredState) and earlier.state.multipliers is not None:
            multipliers = earlier.state.multipliers
        elif problem.structure.others is not None:
            y = problem.sign * earlier.y.astype(problem.real)
            multipliers = multipliers._replace(y=jnp.where(problem.structure.others, y, 0))
        return state_at(problem, factor, multipliers, earlier.steps, key)

    def for_checkpoint(self, state: StructuredState) -> StructuredState:
        return StructuredState._make([None] * len(state))._replace(multipliers=state.multipliers)

    def adapt(
        self, problem: Problem, state: StructuredState, tol: float, stall: Stall | None
    ) -> StructuredState | None:
        """After a failed check: more columns if all are in use, or else new directions for the spare ones."""
        if stall is None or not state.wants_check:
            return None
        factor = np.asarray(state.point.factor)
        fixed = factor[np.asarray(problem.structure.manifold.mean_squares) > 0]  # type: ignore[attr-defined]
        lengths, axes = np.linalg.eigh(fixed.T @ fixed)
        rank = factor.shape[1]
        kept = factor @ axes[:, lengths > _SPARE * lengths[-1]]
        grown = min(_RANK_GROWTH * rank, self._most_rank(problem)) if kept.shape[1] == rank else rank
        failures = np.int32(0 if grown > rank else int(state.failures) + 1)
        if failures >= _MOST_FAILURES:
            return None
        zero = np.int32(0)
        state = state._replace(failures=failures, age=zero, wants_check=np.False_)  # type: ignore[arg-type]
        if grown == rank and (kept.shape[1] == rank or (failures % 2 and state.multipliers.y is None)):
            return state  # accuracy is what most often lacks
        columns = np.asarray(_ascent_columns(self, problem, state))[:, : grown - kept.shape[1]]
        lacking = grown - kept.shape[1] - columns.shape[1]
        noise = np.random.default_rng(int(state.steps)).normal(size=(problem.n, lacking))
        columns = np.hstack([columns / np.linalg.norm(columns, axis=0), _NEW_SHARE * noise / problem.n**0.5])
        columns *= _NEW_SHARE * np.linalg.norm(fixed)
        return _restarted(problem, state._replace(point=None), np.hstack([kept, columns]))  # type: ignore[arg-type]

    def start_rank(self, problem: Problem) -> int:
        default = _LEAN_RANK if problem.domain.m > _MANY_CONSTRAINTS else _FIRST_RANK
        return max(min(self.rank or default, self._most_rank(problem)), _block_size(problem))

    def _most_rank(self, problem: Problem) -> int:
        affordable = max(memory.entries(_BYTES_PER_ENTRY) // problem.n, self.rank or _FIRST_RANK)
        return max(min(self.max_rank or affordable, ranks.sufficient(problem)), _block_size(problem))


def _block_size(problem: Problem) -> int:
    assert isinstance(problem, Structured)
    return problem.structure.manifold.block_size


def _without_fading_columns(problem: Structured, before: Point, point: Point, may_drop: Array) -> Point:
    """A column that only a penalty pushes to zero gets there slowly, since f is quartic in it."""
    lengths, axes = factorisations.eigh(matmul(point.factor.T, point.factor))
    earlier = jnp.sum(matmul(before.factor, axes) ** 2, axis=0)
    is_there = lengths > jnp.finfo(lengths.dtype).eps ** 0.75 * lengths[-1]
    is_fading = is_there & (lengths < _FADING * lengths[-1]) & (lengths < _FADING_RATE * earlier)

    def dropped() -> Point:
        return lagrangian.point_at(problem, matmul(point.factor, matmul(axes * ~is_fading, axes.T)))

    return lax.cond(may_drop & jnp.any(is_fading), dropped, lambda: point)


def _made_feasible(problem: Structured, y: Array, allowed: Array) -> Array:
    """With the multipliers of the fixed rows raised until Cholesky's test passes, as cheaply as may be."""
    manifold, slack = problem.structure.manifold, problem.banded_slack
    assert slack is not None
    held = (
        manifold.identity if manifold.trace is None else manifold.identity.at[:, 0].add(manifold.trace.shared)
    )
    identity = manifold.as_adjoint(held, y.size)
    allowed += 0 if problem.atol is None else problem.atol
    norm = jnp.max(problem.cost.row_sums)
    aim = jnp.maximum(_SHIFT_SHARE * allowed / jnp.sum(manifold.mean_squares), jnp.finfo(y.dtype).eps * norm)
    nothing = jnp.zeros(problem.n, y.dtype)
    found = eigenvalue_bounds.bracket_by_tests(
        lambda level: slack.is_negative(y + level * identity, nothing), aim / 8, aim=aim, norm=norm
    )
    return y + jnp.where(jnp.isfinite(found.upper), found.upper, 0) * identity


@program(is_small=False)
def _cost_factor(problem: Structured, of_free_rows: Array) -> banded.Factor:
    assert problem.banded_slack is not None
    return problem.banded_slack.cost_factor(problem, problem.structure.manifold.squares > 0, of_free_rows)


@program(0, is_small=False)
def _ascent_columns(solver: StructuredLowRank, problem: Structured, state: StructuredState) -> Array:
    """The slack's top eigenvectors, as many as U has columns."""
    n, rank = state.point.factor.shape
    noise = random.uniform(
        random.fold_in(state.key, state.steps), (n, min(rank, n - rank) or 1), problem.real
    )
    unproved = dataclasses.replace(problem, banded_slack=None)
    return ascent.top_eigenvectors(problem, solver.iterate(unproved, state), noise)[1]


@program()
def _restarted(problem: Structured, state: StructuredState, factor: Array) -> StructuredState:
    return state_at(problem, factor, state.multipliers, state.steps, state.key)._replace(
        failures=state.failures
    )
