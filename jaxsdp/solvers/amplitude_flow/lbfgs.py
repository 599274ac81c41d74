"""One step of L-BFGS on the amplitude loss: a forward and a backward transform, and no line search."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import divide, inner, select
from jaxsdp.linalg.tree import add, dot
from jaxsdp.model import noise_model
from jaxsdp.model.operators.ptychography import Ptychography
from jaxsdp.model.problem import Problem
from jaxsdp.model.recovery import Recovery
from jaxsdp.solvers.amplitude_flow import start
from jaxsdp.solvers.amplitude_flow.state import Descent, FlowState, Unknowns, parts, projected

# A step that raises the loss is retried at this share of its length. Below the next number descent has
# reached rounding error, and a step of zero returns to the best point.
_BACKTRACK = 0.3
_SHORTEST_STEP = 0.005
# The penalty on a second column in its first round, and what each round multiplies it by.
_FIRST_PENALTY = 0.01
_PENALTY_GROWTH = 3.0


def lbfgs_step(problem: Problem, state: FlowState) -> FlowState:
    recovery = parts(problem)[0]
    descent = state.descent

    def precondition(vector: Unknowns, scale: Array | float = 1.0) -> Unknowns:
        return jax.tree.map(lambda p, v: (scale * p).astype(v.dtype) * v, state.preconditioner, vector)

    gradient = _free(recovery, descent, descent.gradient)
    direction = descent.secants.solve(gradient, lambda vector: precondition(vector, descent.scale))
    point = projected(recovery, add(descent.best, -descent.step_size, _free(recovery, descent, direction)))
    loss, gradient, z = _evaluate(problem, state, point)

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
    return state._replace(
        point=point, z=z, descent=descent, is_judged=jnp.bool_(False), steps=state.steps + 1
    )


def _free(recovery: Recovery, descent: Descent, vector: Unknowns) -> Unknowns:
    """The vector without the entries that are held at zero by nonnegativity."""
    if not recovery.nonnegative:
        return vector
    held = (descent.best.factor[:, 0].real <= 0) & (descent.gradient.factor[:, 0].real > 0)
    return vector._replace(factor=vector.factor.at[:, 0].set(jnp.where(held, 0, vector.factor[:, 0])))


def _evaluate(problem: Problem, state: FlowState, point: Unknowns) -> tuple[Array, Unknowns, Array]:
    """The loss, half its gradient, and the intensities."""
    recovery, operator = parts(problem)
    if point.pupil is None:
        for_pupil = None
        for_factor, z = operator.reweighted(point.factor, noise_model.weights, state.weighting)
    else:
        assert isinstance(operator, Ptychography)
        for_factor, for_pupil, z = operator.with_pupil(point.pupil).reweighted_with_pupil(
            point.factor, noise_model.weights, state.weighting
        )
    loss = noise_model.loss(z, state.weighting)
    if point.factor.shape[1] > 1:
        penalty = _FIRST_PENALTY * _PENALTY_GROWTH ** state.rounds.astype(z.dtype)
        extra = point.factor.at[:, 0].set(0)
        penalty_gradient = divide(penalty, state.preconditioner.factor).astype(extra.dtype) * extra
        loss += inner(extra, penalty_gradient)
        for_factor += penalty_gradient
    return loss, Unknowns(start.restricted(recovery, for_factor), for_pupil), z
