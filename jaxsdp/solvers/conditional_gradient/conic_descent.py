"""Conic descent: rescale the iterate, then step along the best ray of the cone.

These are Algorithms 1 and 2 of Duchi, Hinder, Naber and Ye, "Conic descent and its application to
memory-efficient optimization over positive semidefinite matrices". Their η is the rescaling and θ the
step size. Constraints are not in the paper: they are met by the method of multipliers.
"""

import dataclasses

import jax.numpy as jnp
from jax import lax

from jaxsdp.linalg import line_search, random
from jaxsdp.linalg.arrays import check_count, divide, inner, length, select
from jaxsdp.model import penalties
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.problem import Problem
from jaxsdp.model.targets import Target
from jaxsdp.solvers.conditional_gradient import base
from jaxsdp.solvers.conditional_gradient.base import ConditionalGradient, State
from jaxsdp.solvers.low_rank import lbfgs
from jaxsdp.solvers.low_rank.descent import best_multiple
from jaxsdp.solvers.low_rank.lbfgs import Totals
from jaxsdp.solvers.settings import check_choice, check_positive

# The multipliers of a constraint move once in this many steps.
_EPOCH = 10
# A greedy step adds noise of this relative size to its factor. A column of zeros would stay zero.
_GREEDY_NOISE = 0.01


@dataclasses.dataclass(frozen=True, kw_only=True)
class ConicDescent(ConditionalGradient):
    """The solver for a cone, with no bound on the trace, in O(m + n · rank) memory.

    Args:
        rank: the size of the sketch of a matrix, and the rank of a greedy step; by default 10.
        line_search: "exact" or "backtracking".
        lipschitz: if given, steps are −slope / lipschitz instead. It must bound the second derivative of
            the objective along any point of the cone of size one.
        greedy_every: a greedy step on a factor follows the first step, and then one in this many.
            None leaves it out.
        greedy_steps: the L-BFGS steps in one greedy step.
        eigensolver: "lanczos", or "power", which is slower and keeps 16 vectors fewer.
        correct_trace: whether to stretch the sketch's factor so that it has the trace of X.

    Example:
        >>> import jaxsdp, numpy as np
        >>> complete = jaxsdp.problems.maxcut(1 - np.eye(12))
        >>> bool(jaxsdp.solve(complete, jaxsdp.ConicDescent(), max_steps=10).bound >= 36)
        True
    """

    line_search: str = "exact"
    lipschitz: float | None = None
    greedy_every: int | None = 10
    greedy_steps: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("rank", self.rank, 1, optional=True)
        check_choice("line_search", self.line_search, "exact", "backtracking")
        check_positive("lipschitz", self.lipschitz)
        check_count("greedy_every", self.greedy_every, 1, optional=True)
        check_count("greedy_steps", self.greedy_steps, 1)

    def step(self, problem: Problem, state: State) -> State:
        """A rescaling and a step along a ray, and a greedy step if one is due."""
        here = state.mixture
        age = state.age
        loss = self._smoothed(problem, state)
        rescaling = best_multiple(loss, problem.sign, here.cost_value, here.z)
        # The paper starts at zero. The random first atom serves only a loss that is infinite there.
        from_zero = (age == 0) & jnp.isfinite(jnp.sum(loss.gradient(jnp.zeros_like(here.z))))
        rescaling = jnp.where(from_zero, 0, rescaling)
        z = rescaling * here.z
        gradient = loss.gradient(z)
        atom, state = self._linear_oracle(problem, state, gradient)

        curve = base.objective_along(problem, loss, z, atom.z, atom.cost_value)
        guess = jnp.where(rescaling * here.size > 0, divide(rescaling * here.size, atom.size), 1)
        if self.lipschitz is not None:
            decrease_rate = jnp.maximum(problem.sign * atom.cost_value - inner(gradient, atom.z), 0)
            step_size = divide(decrease_rate, self.lipschitz * atom.size**2)
        elif self.line_search == "exact":
            step_size = line_search.exact(curve, guess)
        else:
            step_size = line_search.backtracking(curve, guess)
        state = base.after_step(state, rescaling, step_size, atom)

        if self.greedy_every is not None and type(problem.domain) is Semidefinite:
            # Under vmap a `cond` would take the greedy step every time.
            due = (age % self.greedy_every == 0).astype(jnp.int32)
            state = lax.fori_loop(0, due, lambda _, state: self._greedy(problem, loss, state), state)
        if isinstance(loss, penalties.Augmented):
            state = state._replace(y=jnp.where(age % _EPOCH == 0, loss.multipliers(state.mixture.z), loss.y))
        return state

    def _greedy(self, problem: Problem, loss: Target, state: State) -> State:
        """Problem (6): descent on s² X + U U*, kept only if it ends lower than X."""
        domain = problem.matrices
        here = state.mixture
        assert here.sketch is not None
        key = random.fold_in(state.key, base.EXTRA, state.steps)
        # Half of X goes into U, as far as the sketch knows it.
        factor = here.sketch.reconstruct()[0] * 0.5**0.5
        noise = random.uniform(key, factor.shape, factor.dtype)
        factor += _GREEDY_NOISE * jnp.sqrt(here.size / factor.size) * noise
        anchor = Totals(*(divide(total, here.size) for total in (here.cost_value, here.z, here.size)))
        objective = lbfgs.Objective(
            domain=domain,
            loss=loss,
            sign=problem.sign,
            anchor=anchor,
            row_curvature=lbfgs.coverage_of(domain),
        )
        start = lbfgs.begin(objective, factor, jnp.sqrt(here.size / 2))
        end = lbfgs.advance(objective, start, jnp.int32(self.greedy_steps)).point

        keep = divide(end.scale**2, here.size)
        there = here.mixed(keep, jnp.ones_like(keep), domain.atom(end.factor), key)
        loss_change = loss.loss_at(there.z) - loss.loss_at(here.z)
        is_lower = loss_change < problem.sign * (there.cost_value - here.cost_value)
        products = state.products + self.greedy_steps * factor.shape[1]
        return state._replace(mixture=select(is_lower, there, here), products=products)

    def _smoothed(self, problem: Problem, state: State) -> Target:
        if state.y is None or state.scales is None:
            return problem.target
        # The penalty is to turn a violation the size of b into multipliers the size of C.
        nearest = problem.target.constrained(problem.target.project(state.mixture.z))
        size = length(penalties.row_weights(problem) * nearest)
        size = jnp.where(size > 0, size, jnp.where(state.mixture.size > 0, state.mixture.size, 1))
        growth = jnp.sqrt(((state.age + _EPOCH - 1) // _EPOCH + 1).astype(problem.real))
        penalty = growth * penalties.typical_penalty(problem, state.scales, size)
        return penalties.Augmented(problem.target, state.y, penalty)

    def _check(self, problem: Problem) -> None:
        domain = problem.domain
        is_compact = domain.trace is not None if isinstance(domain, Semidefinite) else problem.is_bounded
        if is_compact:
            raise ValueError(
                "ConicDescent needs a cone: leave out the trace, or use SketchyCGAL or FrankWolfe"
            )
