"""When a round of amplitude flow ends, and what follows it."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.compilation.programs import program
from jaxsdp.linalg.arrays import select
from jaxsdp.model.problem import Problem
from jaxsdp.phase import tally, verdict
from jaxsdp.phase.flow import positions
from jaxsdp.phase.flow.state import Fit, FlowState, new_descent, preconditioner_for, top_columns
from jaxsdp.phase.stack import Stack, Unknowns
from jaxsdp.phase.tally import Tally

# The first round ends when a step lowers the loss by less than this share.
_FIRST_ROUND_PROGRESS = 0.03
# From a poor start, sweeps linger above this relative loss. They get this many to leave it, and this many in
# all.
_PLATEAU = 0.2
_PLATEAU_SWEEPS = 12
_MOST_SWEEPS = 100
# Later rounds end below this multiple of n / m. Noise puts an error of n / m times the loss into the signal,
# so the steps that are left would change that error by about 0.1%.
_FINAL_PROGRESS = 1e-3
# A fit that is still poor may be crossing a plateau, and goes on until its progress is this much smaller.
_PLATEAU_PATIENCE = 0.1
# What a microscope's model leaves unexplained is mostly its own error, and fitting that bends the phase and
# mottles the amplitude. So ptychography stops once progress is below this multiple of the loss over Σ b,
# or below the instrument's own multiple of what exceeds the noise. A poor fit is given until the next number.
_MODEL_ERROR_PROGRESS = 0.3
_POOR_PROGRESS = 2e-4
# A new weighting starts another round if it lowers a limit to this share, up to this many rounds.
_MATERIAL_CHANGE = 0.5
_MOST_ROUNDS = 12
# The certificate calls a fit solved at an amplitude loss of about this multiple of tol · Σ b. The solver
# asks for a check there, and then at each tenth of it, this many times in all.
_SOLVED_LOSS = 1e-4
_PAUSE_RATIO = 0.1
_MOST_PAUSES = 4
# Below this many readings for each unknown it asks at a smaller loss, by up to the next number squared.
_WELL_CONDITIONED = 8
_LEAST_MARGIN = 0.1
# While the fit has an extra column it gets this many rounds, of at most this many steps. With half
# as many, the penalty closes the column too early for one random start in six, with 4 masks.
_LIFTED_ROUNDS = 3
_LIFTED_STEPS = 120


def is_lifted(state: FlowState) -> bool:
    return state.point.factor.shape != state.fit.point.factor.shape


def _solved_loss(problem: Problem, state: FlowState, tol: Array) -> Array:
    """The loss at which the certificate should be asked."""
    # Near δ = 2 the same loss leaves a larger error in the signal.
    margin = (Stack.of(problem).oversampling - 2) / (_WELL_CONDITIONED - 2)
    conditioning = min(max(margin, _LEAST_MARGIN), 1) ** 2
    return _SOLVED_LOSS * conditioning * tol * _PAUSE_RATIO ** state.pauses.astype(tol.dtype) * state.energy


def _has_converged(problem: Problem, state: FlowState) -> Array:
    setup = Stack.of(problem).setup
    descent = state.descent
    m, n = setup.shape
    relative_loss = descent.loss / state.energy
    quality = state.fit.quality
    is_poor = ~(quality.unexplained <= verdict.MOST_UNEXPLAINED)
    patience = jnp.where(is_poor, _PLATEAU_PATIENCE, jnp.ones_like(relative_loss))
    enough = _FINAL_PROGRESS * n / m * setup.habits.least_curvature * patience
    if setup.habits.model_error:
        noise = quality.amplitude_loss / quality.noise_ratio
        excess = jnp.where(
            relative_loss > verdict.MOST_NOISE_RATIO * noise, 0, relative_loss - jnp.nan_to_num(noise)
        )
        least = jnp.maximum(_MODEL_ERROR_PROGRESS * relative_loss, setup.habits.model_error * excess)
        enough = jnp.maximum(enough, jnp.where(is_poor, _POOR_PROGRESS, least))
    return jnp.isfinite(descent.loss) & (jnp.mean(descent.progress) < enough)


def are_sweeps_over(problem: Problem, state: FlowState, tol: Array) -> Array:
    descent = state.descent
    lingers = (descent.loss > _PLATEAU * state.energy) & (descent.age < _PLATEAU_SWEEPS)
    has_slowed = (jnp.mean(descent.progress) < _FIRST_ROUND_PROGRESS) & ~lingers
    return has_slowed | (descent.age >= _MOST_SWEEPS) | ~(descent.loss > _solved_loss(problem, state, tol))


def is_over(problem: Problem, state: FlowState, tol: Array) -> Array:
    descent = state.descent
    if is_lifted(state):
        return _has_converged(problem, state) | (descent.age >= _LIFTED_STEPS)
    has_slowed = (state.rounds == 0) & (jnp.mean(descent.progress) < _FIRST_ROUND_PROGRESS)
    return has_slowed | _has_converged(problem, state) | (descent.loss <= _solved_loss(problem, state, tol))


def _judged(problem: Problem, state: FlowState) -> tuple[Fit, Tally]:
    point, weighting = state.point, state.weighting
    stack = Stack.of(problem, point)
    sums, coverage = tally.of(stack, point.factor, weighting, point.pupil)
    unexplained = jnp.where(
        weighting.holds_out, verdict.unexplained(stack, sums), state.fit.quality.unexplained
    )
    fit = Fit(
        point=point,
        tested=select(weighting.holds_out | jnp.isnan(unexplained), point, state.fit.tested),
        weighting=weighting,
        coverage=coverage,
        quality=verdict.assess(stack, sums, weighting, coverage.signal, unexplained),
    )
    return fit, sums


@program()
def best_fit(problem: Problem, state: FlowState) -> Fit:
    """The fit at the state's point, which is not lifted; or the one that was kept, if that is better."""
    fit = _judged(problem, state)[0]
    return select(state.was_lifted & verdict.is_better(state.kept.quality, fit.quality), state.kept, fit)


def _corrected(problem: Problem, state: FlowState, fit: Fit) -> tuple[Unknowns, Array]:
    """The point with better positions, if the first round finds them wrong; and whether it has any."""
    point = state.point
    if point.moves is None:
        return point, jnp.bool_(False)
    is_due = (state.rounds == 0) | jnp.any(point.moves != 0)
    is_due &= (fit.quality.unexplained < 1) & (state.rounds < _MOST_ROUNDS)
    none = jnp.zeros_like(point.moves)
    moves = lax.cond(is_due, lambda: positions.step(problem, point, state.weighting), lambda: none)
    return point._replace(moves=point.moves + moves), jnp.any(moves != 0)


def review(problem: Problem, state: FlowState, tol: Array) -> FlowState:
    """Judge the readings and the fit. Then finish, pause for a check, or start another round."""
    stack = Stack.of(problem)
    fit, sums = _judged(problem, state)
    last = state.weighting
    weighting = tally.revised(stack, sums, last, predicts=fit.quality.unexplained < 1)
    loss = jnp.sum(sums.loss)
    is_nearly_solved = loss <= _solved_loss(problem, state, tol)

    # The limits settle once the outliers no longer inflate them.
    changed = jnp.any(weighting.limit < _MATERIAL_CHANGE * last.limit)
    changed |= jnp.any(weighting.is_empty != last.is_empty) | (weighting.saturates != last.saturates)
    changed = (changed & (state.rounds < _MOST_ROUNDS)) | (state.rounds == 0) | state.is_sweeping
    point, has_moved = _corrected(problem, state, fit)
    changed |= has_moved
    has_settled = ~changed & _has_converged(problem, state._replace(fit=fit))
    is_tested = ~jnp.isnan(fit.quality.unexplained)
    holds_out = jnp.where(has_settled, ~is_tested & ~last.holds_out, last.holds_out) & ~is_nearly_solved
    if stack.setup.habits.model_error:
        # Little changes after the sweeps, so their test stands if it is passed.
        holds_out &= ~(state.is_sweeping & ~has_moved & (fit.quality.unexplained <= verdict.MOST_UNEXPLAINED))
    weighting = weighting._replace(holds_out=holds_out)
    pauses = state.pauses + is_nearly_solved.astype(jnp.int32)
    finished = (has_settled & ~last.holds_out & is_tested) | (pauses >= _MOST_PAUSES) | ~jnp.isfinite(loss)

    return state._replace(
        point=point,
        weighting=weighting,
        preconditioner=preconditioner_for(stack, fit.coverage, point),
        descent=new_descent(point, loss.dtype),
        energy=jnp.sum(sums.energy),
        is_sweeping=state.is_sweeping & has_moved,
        fit=fit,
        is_judged=~has_moved,
        rounds=state.rounds + 1,
        pauses=pauses,
        finished=finished,
    )


def review_lifted(problem: Problem, state: FlowState, tol: Array) -> FlowState:
    """Note how much the extra columns explain, and raise the penalty on them. Sweeps have none."""
    point = state.point
    ordered = top_columns(point.factor, point.factor.shape[1])
    point = point._replace(
        factor=jnp.where(
            state.is_sweeping & (not Stack.of(problem).recovery.options.real), ordered, point.factor
        )
    )
    share = verdict.left_by_more_modes(Stack.of(problem, point), point.factor, state.weighting)
    rounds = state.rounds + (~state.is_sweeping).astype(jnp.int32)
    return state._replace(
        point=point,
        descent=new_descent(point, problem.real),
        is_sweeping=jnp.bool_(False),
        lifted_share=jnp.where(state.weighting.holds_out, jnp.fmin(share, state.lifted_share), 1),
        rounds=rounds,
        finished=rounds >= _LIFTED_ROUNDS,
    )
