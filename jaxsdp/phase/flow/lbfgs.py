"""One step of L-BFGS on the amplitude loss: a forward and a backward transform, and no line search."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import divide, inner, select
from jaxsdp.linalg.tree import add, dot
from jaxsdp.model.problem import Problem
from jaxsdp.phase import weighting as weightings
from jaxsdp.phase.flow.state import Descent, FlowState
from jaxsdp.phase.recovery import Recovery
from jaxsdp.phase.setups.base import Planes
from jaxsdp.phase.stack import Group, Stack, Unknowns
from jaxsdp.phase.weighting import Weighting

# A step that raises the loss is retried at this share of its length. Below the next number descent has
# reached rounding error, and a step of zero returns to the best point.
_BACKTRACK = 0.3
_SHORTEST_STEP = 0.005
# The penalty on the extra column in its first round, and what each round multiplies it by.
_FIRST_PENALTY = 0.01
_PENALTY_GROWTH = 3.0


def lbfgs_step(problem: Problem, state: FlowState) -> FlowState:
    recovery = Stack.of(problem).recovery
    descent = state.descent

    def precondition(vector: Unknowns, scale: Array | float = 1.0) -> Unknowns:
        return jax.tree.map(lambda p, v: (scale * p).astype(v.dtype) * v, state.preconditioner, vector)

    gradient = _free(recovery, descent, descent.gradient)
    direction = descent.secants.solve(gradient, lambda vector: precondition(vector, descent.scale))
    point = add(descent.best, -descent.step_size, _free(recovery, descent, direction))
    point = point._replace(factor=recovery.projected(point.factor))
    placed = point._replace(moves=state.point.moves)
    loss, gradient = _evaluate(problem, state, placed)

    # A rejected step gives a pair of zeros, which clears the memory.
    gave_up = descent.step_size == 0
    accepted = (loss <= descent.loss) | gave_up
    best = select(accepted, point, descent.best)
    gradient = select(accepted, gradient, descent.gradient)
    step = add(best, -1, descent.best)
    change = _free(recovery, descent, add(gradient, -1, descent.gradient))
    scale = divide(dot(step, change), dot(change, precondition(change)))
    decrease = jnp.where(jnp.isinf(descent.loss), 1, 1 - divide(loss, descent.loss))
    progress = jnp.where(gave_up, 0, jnp.stack([descent.progress[1], decrease]))
    shorter = _BACKTRACK * descent.step_size
    descent = Descent(
        best=best,
        loss=jnp.where(accepted, loss, descent.loss),
        gradient=gradient,
        secants=descent.secants.with_pair(step, change),
        scale=jnp.where(scale > 0, scale, 1),
        step_size=jnp.where(accepted, 1, jnp.where(shorter < _SHORTEST_STEP, 0, shorter)),
        progress=jnp.where(accepted, progress, descent.progress),
        age=descent.age + 1,
    )
    return state._replace(point=placed, descent=descent, is_judged=jnp.bool_(False), steps=state.steps + 1)


def _free(recovery: Recovery, descent: Descent, vector: Unknowns) -> Unknowns:
    """The vector without the entries that are held at zero by nonnegativity."""
    if not recovery.nonnegative:
        return vector
    held = (descent.best.factor[:, 0].real <= 0) & (descent.gradient.factor[:, 0].real > 0)
    return vector._replace(factor=vector.factor.at[:, 0].set(jnp.where(held, 0, vector.factor[:, 0])))


def loss_and_gradient(problem: Problem, weighting: Weighting, point: Unknowns) -> tuple[Array, Unknowns]:
    """The amplitude loss, and half its gradient."""
    stack = Stack.of(problem, point)
    planes = stack.setup.to_planes(point.factor)

    def visit(total: Planes, group: Group) -> tuple[Planes, Array]:
        def weigh(z: Array) -> tuple[Array, Array]:
            residuals = weightings.residuals(stack, group, weighting, z)
            return residuals.weights, jnp.sum(residuals.losses, axis=1)

        return group.setup.add_gradient(planes, weigh, total)

    zeros = jax.tree.map(jnp.zeros_like, Planes(planes, point.pupil))
    gradient, losses = stack.scan(visit, zeros, len(planes))
    for_factor = stack.recovery.restricted(stack.setup.from_planes(gradient.signal))
    return jnp.sum(losses), Unknowns(for_factor, gradient.probe)


def _evaluate(problem: Problem, state: FlowState, point: Unknowns) -> tuple[Array, Unknowns]:
    """The same, with the penalty on a column beyond the modes."""
    loss, gradient = loss_and_gradient(problem, state.weighting, point)
    modes = state.fit.point.factor.shape[1]
    if point.factor.shape[1] == modes:
        return loss, gradient
    penalty = _FIRST_PENALTY * _PENALTY_GROWTH ** state.rounds.astype(loss.dtype)
    extra = point.factor.at[:, :modes].set(0)
    push = divide(penalty, state.preconditioner.factor).astype(extra.dtype) * extra
    return loss + inner(extra, push), gradient._replace(factor=gradient.factor + push)
