"""ADMM in its Douglas-Rachford form, which for equalities is Wen, Goldfarb and Yin's method on the dual.

From a point W, a step takes X = prox_g(W) and X⁺ = prox_f(2X − W), and moves W along the residual X⁺ − X.
The dual slack is S = (X − W) / t. X and S are always semidefinite and complementary, and the residual is
t (A*(y) + S − C). Anderson acceleration extrapolates W, and a point whose residual has grown is given up.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.certificate.iterate import Iterate
from jaxsdp.certificate.verifiers import DenseBlocks
from jaxsdp.linalg import anderson, blocks, memory, random
from jaxsdp.linalg.anderson import History
from jaxsdp.linalg.arrays import accurate_sum, divide, inner, length, select
from jaxsdp.model.blockwise.factors import joined_factor
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.solvers.admm import cone, demands, penalty, splitting
from jaxsdp.solvers.admm.penalty import Penalty
from jaxsdp.solvers.admm.splitting import Splitting
from jaxsdp.solvers.base import Solver, Traits, same_layout

# Over-relaxation: W moves by this multiple of the residual.
_RELAXATION = 1.6
# The linear system is solved to this share of the last residual.
_INEXACTNESS = 0.03


class Accepted(NamedTuple):
    """The last point whose step was kept."""

    point: Array
    y: Array  # of that step
    residual_norm: Array


class ADMMState(NamedTuple):
    point: Array  # W, from which the next step starts
    accepted: Accepted
    penalty: Penalty
    history: History
    cost: Array  # the blocks of C
    steps: Array
    key: Array


State = ADMMState


@dataclasses.dataclass(frozen=True, kw_only=True)
class ADMM(Solver[State]):
    """The alternating direction method of multipliers, for many constraints or a solution of high rank.

    Each step is one eigendecomposition of each block of X, in O(n³) time and O(n² + m) memory. It takes
    equalities, intervals, balls and `LeastSquares`, and usually needs some hundreds of steps.

    Example:
        >>> import jaxsdp, numpy as np
        >>> pentagon = np.roll(np.eye(5), 1, axis=0) + np.roll(np.eye(5), -1, axis=0)
        >>> round(float(jaxsdp.solve(jaxsdp.problems.lovasz_theta(pentagon), jaxsdp.ADMM()).objective), 2)
        2.24
    """

    traits = Traits(
        check_growth=1.5, patience=32, step_cost=50, in_turn_order=8, uses_trace=False, scales_by_b=False
    )

    def init(self, problem: Problem, key: Array | int) -> State:
        """W = 0."""
        if not demands.takes(problem):
            raise ValueError(
                "ADMM takes constraints and LeastSquares, with no other loss, pattern or max_eigenvalue; "
                "leave the solver out, and one is chosen"
            )
        memory.require("ADMM", demands.of(problem).memory, "use LowRank (--solver low-rank)")
        return _first_state(problem, random.as_key(key))

    def step(self, problem: Problem, state: State) -> State:
        """One eigendecomposition of each block."""
        return _step(splitting.of(problem), state)

    def advance(self, problem: Problem, state: State, count: Array, tol: Array) -> tuple[State, Array]:
        split = splitting.of(problem)
        return lax.fori_loop(0, count, lambda _, state: _step(split, state), state), jnp.bool_(False)

    def iterate(self, problem: Problem, state: State) -> Iterate:
        split = splitting.of(problem)
        stacks = split.stacks
        point, y, _ = state.accepted
        factors = cone.nearest_factor(problem.matrices, stacks, point[: stacks.size])
        if (trace := problem.matrices.trace) is not None:
            # The eigenvalues may have been far larger than the trace, and so may their rounding.
            share = divide(trace, inner(factors, factors))
            share = jnp.minimum(share, 1) if problem.domain.shrinks else jnp.where(share > 0, share, jnp.nan)
            factors = jnp.sqrt(share) * factors
        primal = stacks.from_factor(factors)
        factor = joined_factor(problem, stacks, factors)
        return Iterate(
            cost_value=-problem.sign * accurate_sum((split.cost().conj() * primal).real),
            z=split.measure(primal) / split.weights,
            y=-problem.sign * split.weights * split.multipliers(y, point, state.penalty.t),
            size=inner(factor, factor),
            factor=factor,
            verifier=DenseBlocks(stacks),
        )

    def warm_start(self, problem: Problem, earlier: Solution, key: Array) -> State:
        """From an earlier state's W and penalty, or else from the factor and the multipliers."""
        state = self.init(problem, key)._replace(steps=earlier.steps)
        last = earlier.state
        if isinstance(last, ADMMState) and same_layout(self.for_checkpoint(last), self.for_checkpoint(state)):
            point, y, _ = last.accepted
            t = last.penalty.t
        elif earlier._factor is None:
            raise ValueError("init carries no factor, so ADMM cannot start from it")
        else:
            t = state.penalty.t
            point, y = _from_solution(splitting.of(problem), state.cost, earlier, t)
        near = state._replace(
            point=point,
            accepted=state.accepted._replace(point=point, y=y),
            penalty=penalty.begin(t, state.penalty.first, point),
        )
        return select(jnp.isfinite(length(point) + length(y) + t), near, state)

    def prepare(self, problem: Problem) -> Problem:
        return splitting.prepared(problem) if demands.takes(problem) else problem

    def for_checkpoint(self, state: State) -> State:
        scalars = state.penalty._replace(primal=None, dual=None)  # type: ignore[arg-type]
        return state._replace(point=None, penalty=scalars, history=None, cost=None)  # type: ignore[arg-type]


@jax.jit
def _first_state(problem: Problem, key: Array) -> State:
    split = splitting.of(problem)
    cost = split.cost()
    t = penalty.first_step_size(split, cost)
    y = jnp.zeros_like(split.weights)
    zeros = jnp.zeros_like(cost)
    point = jnp.zeros_like(split.fixed_point(zeros, zeros, y, t))
    return State(
        point=point,
        accepted=Accepted(point=point, y=y, residual_norm=jnp.zeros_like(t)),
        penalty=penalty.begin(t, t, point),
        history=History.empty(point, demands.history_length(point.size)),
        cost=cost,
        steps=jnp.int32(0),
        key=key,
    )


def _from_solution(split: Splitting, cost: Array, earlier: Solution, t: Array) -> tuple[Array, Array]:
    """W and y."""
    problem = split.problem
    assert earlier._factor is not None
    factor = earlier._factor.astype(cost.dtype)
    rows = (factor.at[members].get(mode="fill", fill_value=0) for members in split.stacks.members)
    primal = split.stacks.join(blocks.times(each, blocks.dagger(each)) for each in rows)
    y = -problem.sign * earlier.y.astype(problem.real) / split.weights
    return split.fixed_point(primal, cost - split.adjoint(y), y, t), y


def _step(split: Splitting, state: State) -> State:
    point = state.point
    last = state.accepted
    t = state.penalty.t
    primal = split.cone_prox(point, t)
    affine = split.affine_prox(2 * primal - point, state.cost, t, last.y, _INEXACTNESS * last.residual_norm)
    residual = affine.point - primal
    residual_norm = jnp.sqrt(inner(residual, residual))

    # The safeguard: the plain step from the last point replaces an extrapolation that did harm.
    is_rejected = state.history.has_extrapolated & (residual_norm > last.residual_norm)
    extrapolated, history = anderson.extrapolate(state.history, point + _RELAXATION * residual, residual)
    following = jnp.where(is_rejected, state.history.image, extrapolated)

    def update(last: Penalty) -> Penalty:
        # Without the barrier, XLA moves the work out of the loop, where it is done at every step.
        last, y, w, x, g = lax.optimization_barrier((last, affine.y, point, primal, residual))
        return penalty.updated(last, split, state.cost, point=w, primal=x, residual=g, y=y)

    # This loop runs once or not at all. Under `vmap`, a `cond` would always run.
    new_penalty = lax.while_loop(lambda last: (last.age >= last.due) & ~is_rejected, update, state.penalty)
    # W = X − t S, so another t needs another W for the same X and S.
    has_changed = new_penalty.t != t
    rescaled = jnp.where(has_changed, primal + new_penalty.t / t * (point - primal), point)
    # The last y is then a poor guess, and the next linear system is solved in full.
    residual_norm = jnp.where(has_changed, 0, residual_norm)
    return state._replace(
        point=jnp.where(has_changed, rescaled, following),
        accepted=select(is_rejected, last, Accepted(point=rescaled, y=affine.y, residual_norm=residual_norm)),
        penalty=new_penalty.older(),
        history=history.cleared_if(is_rejected | has_changed),
        steps=state.steps + 1,
    )
