"""When a round of amplitude flow ends, and what follows it."""

import jax.numpy as jnp
from jax import Array

from jaxsdp.compilation.programs import program
from jaxsdp.linalg.arrays import select
from jaxsdp.model import fit_quality, noise_model
from jaxsdp.model.operators.ptychography import Ptychography
from jaxsdp.model.problem import Problem
from jaxsdp.solvers.amplitude_flow.state import FlowState, energy_of, new_descent, parts, preconditioner_for

# The first round ends when a step lowers the loss by less than this share.
_FIRST_ROUND_PROGRESS = 0.03
# Later ones end below this multiple of n / m. Noise puts an error of n / m times the loss into the signal, so
# the steps that are left would change that error by about 0.1%.
_FINAL_PROGRESS = 1e-3
# A fit that is still poor may be crossing a plateau, and goes on until its progress is this much smaller.
_PLATEAU_PATIENCE = 0.1
# What a microscope's model leaves unexplained is mostly its own error, and fitting that bends the phase and
# mottles the amplitude. So ptychography stops once progress is below this multiple of the loss over Σ b.
# A poor fit is given until the next number.
_MODEL_ERROR_PROGRESS = 0.3
_POOR_PROGRESS = 2e-4
# A new weighting starts another round if it changes the loss by this share, up to this many rounds.
_MATERIAL_CHANGE = 2e-3
_MOST_ROUNDS = 12
# The certificate calls a fit solved at an amplitude loss of about this multiple of tol · Σ b. The solver
# asks for a check there, and then at each tenth of it, this many times in all.
_SOLVED_LOSS = 1e-4
_PAUSE_RATIO = 0.1
_MOST_PAUSES = 4
# Below this many readings for each unknown it asks at a smaller loss, by up to the next number squared.
_WELL_CONDITIONED = 8
_LEAST_MARGIN = 0.1
# While the fit has a second column it gets this many rounds, of at most this many steps. With half
# as many, the penalty closes the column too early for one random start in six, with 4 masks.
_LIFTED_ROUNDS = 3
_LIFTED_STEPS = 120


def _is_nearly_solved(problem: Problem, state: FlowState, tol: Array) -> Array:
    """Whether the loss is so small that the certificate should be asked."""
    recovery, operator = parts(problem)
    # Near δ = 2 the same loss leaves a larger error in the signal.
    margin = (recovery.oversampling(operator) - 2) / (_WELL_CONDITIONED - 2)
    conditioning = min(max(margin, _LEAST_MARGIN), 1) ** 2
    goal = _SOLVED_LOSS * conditioning * tol * _PAUSE_RATIO ** state.pauses.astype(tol.dtype)
    return state.descent.loss <= goal * state.energy


def _has_converged(problem: Problem, state: FlowState) -> Array:
    recovery, operator = parts(problem)
    descent = state.descent
    m, n = operator.shape
    relative_loss = descent.loss / state.energy
    is_poor = relative_loss > fit_quality.good_loss(recovery.oversampling(operator))
    enough = _FINAL_PROGRESS * n / m * jnp.where(is_poor, _PLATEAU_PATIENCE, jnp.ones_like(relative_loss))
    if isinstance(operator, Ptychography):
        enough = jnp.maximum(
            enough, jnp.where(is_poor, _POOR_PROGRESS, _MODEL_ERROR_PROGRESS * relative_loss)
        )
    return jnp.mean(descent.progress) < enough


def is_over(problem: Problem, state: FlowState, tol: Array) -> Array:
    descent = state.descent
    if state.point.factor.shape[1] > 1:
        return _has_converged(problem, state) | (descent.age >= _LIFTED_STEPS)
    has_slowed = (state.rounds == 0) & (jnp.mean(descent.progress) < _FIRST_ROUND_PROGRESS)
    return has_slowed | _has_converged(problem, state) | _is_nearly_solved(problem, state, tol)


@program()
def judged(problem: Problem, state: FlowState) -> FlowState:
    """The state with the quality of its point, and with the weighting that this was judged by."""
    recovery, operator = parts(problem)
    weighting, rejected = noise_model.revised(recovery, state.level, state.z, state.weighting)
    seen = jnp.mean((state.preconditioner.factor > 0).astype(state.z.dtype))
    quality = fit_quality.assess(recovery, operator, state.z, weighting, rejected, seen)
    return state._replace(weighting=weighting, quality=quality, is_judged=jnp.bool_(True))


def review(problem: Problem, state: FlowState, tol: Array) -> FlowState:
    """Judge the readings and the fit. Then finish, pause for a check, or go on."""
    recovery = parts(problem)[0]
    revised = judged(problem, state)
    weighting = revised.weighting

    loss = noise_model.loss(state.z, weighting)
    changed = jnp.abs(loss - state.descent.loss) > _MATERIAL_CHANGE * loss
    changed &= state.rounds < _MOST_ROUNDS
    changed |= (state.rounds == 0) & (recovery.fit_pupil or recovery.least_squares)
    pauses = state.pauses + _is_nearly_solved(problem, state, tol).astype(jnp.int32)
    finished = (~changed & _has_converged(problem, state)) | (pauses >= _MOST_PAUSES)
    finished |= ~jnp.isfinite(loss)

    state = state._replace(quality=revised.quality, is_judged=revised.is_judged)
    state = state._replace(rounds=state.rounds + 1, pauses=pauses, finished=finished)
    restarted = state._replace(
        energy=energy_of(weighting),
        weighting=weighting,
        preconditioner=preconditioner_for(problem, state.point, weighting, moves_pupil=True),
        descent=new_descent(state.point, loss.dtype),
    )
    return select(changed, restarted, state)


def review_lifted(problem: Problem, state: FlowState, tol: Array) -> FlowState:
    """Raise the penalty on the second column."""
    rounds = state.rounds + 1
    descent = new_descent(state.point, state.z.dtype)
    return state._replace(descent=descent, rounds=rounds, finished=rounds >= _LIFTED_ROUNDS)
