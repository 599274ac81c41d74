"""The state of amplitude flow, and how it is set up at a given factor."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import factorisations
from jaxsdp.linalg.arrays import divide, matmul
from jaxsdp.linalg.secants import Secants
from jaxsdp.model import fit_quality, noise_model
from jaxsdp.model.fit_quality import FitQuality
from jaxsdp.model.noise_model import Weighting
from jaxsdp.model.operators.base import Operator
from jaxsdp.model.operators.ptychography import Ptychography
from jaxsdp.model.problem import Problem
from jaxsdp.model.recovery import Recovery
from jaxsdp.solvers.amplitude_flow import start

# Pairs that L-BFGS keeps. More save no steps on masks, and each costs four passes over the signal.
_MEMORY = 2
# The preconditioner treats no unknown as covered by less than this share of the best single frame.
_FAINT_COVERAGE = 0.05


class Unknowns(NamedTuple):
    factor: Array  # (n, 1); (n, 2) while the fit is lifted
    pupil: Array | None  # if it is fitted too


class Descent(NamedTuple):
    """L-BFGS within one round."""

    best: Unknowns
    loss: Array  # at `best`; infinite until the round's first step has measured it
    gradient: Unknowns
    secants: Secants
    scale: Array  # of the preconditioner, from the last pair
    step_size: Array
    progress: Array  # (2,): the relative decrease in each of the last two steps
    age: Array


class FlowState(NamedTuple):
    point: Unknowns  # the last that was measured
    z: Array  # its intensities, (frames, pixels)
    level: Array  # the typical intensity of each frame
    energy: Array  # Σ z² / (z + c): the size against which the loss is small or large
    weighting: Weighting
    preconditioner: Unknowns
    descent: Descent
    quality: FitQuality
    is_judged: Array  # whether the quality is that of this point
    rounds: Array
    pauses: Array
    finished: Array
    was_lifted: Array
    steps: Array
    key: Array


def parts(problem: Problem) -> tuple[Recovery, Operator]:
    assert problem.recovery is not None
    return problem.recovery, problem.matrices.operator


def top_column(factor: Array) -> Array:
    """The top eigenvector (n, 1) of U U*, times the root of its eigenvalue."""
    if factor.shape[1] == 1:
        return factor
    return matmul(factor, factorisations.eigh(matmul(factor.conj().T, factor))[1][:, -1:])


@jax.jit
def state_at(problem: Problem, factor: Array, key: Array, pupil: Array | None = None) -> FlowState:
    """The state at the best multiple of a factor, within what is known of the signal."""
    recovery, operator = parts(problem)
    if isinstance(operator, Ptychography) and recovery.fit_pupil:
        pupil = operator.pupil if pupil is None else pupil.astype(operator.pupil.dtype)
        operator = operator.with_pupil(pupil)
    level = noise_model.typical_intensity(recovery, operator)
    weighting = noise_model.initial(recovery, level)
    if recovery.real:
        # The global phase that makes the signal as real as it can be, and its sum positive.
        factor *= jnp.sqrt(jnp.sign(jnp.sum(factor[:, 0] ** 2))).conj()
        factor = jnp.where(jnp.sum(factor[:, 0]).real < 0, -factor, factor)
    point = projected(recovery, Unknowns(factor, pupil if recovery.fit_pupil else None))
    preconditioner = preconditioner_for(problem, point, weighting, moves_pupil=False)
    factor = jnp.where(preconditioner.factor > 0, point.factor, 0)
    z = operator.measure(factor).reshape(recovery.intensities.shape)
    scale = start.best_scale(z, weighting)
    point = point._replace(factor=scale.astype(factor.dtype) * factor)
    z = scale * scale * z

    zero = jnp.int32(0)
    rejected = noise_model.Rejected(zero, zero, jnp.zeros(len(z), bool))
    shapes = jax.eval_shape(fit_quality.assess, recovery, operator, z, weighting, rejected, scale)
    return FlowState(
        point=point,
        z=z,
        level=level,
        energy=energy_of(weighting),
        weighting=weighting,
        preconditioner=preconditioner,
        descent=new_descent(point, z.dtype),
        quality=jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes),
        is_judged=jnp.bool_(False),
        rounds=zero,
        pauses=zero,
        finished=jnp.bool_(False),
        was_lifted=jnp.bool_(False),
        steps=zero,
        key=key,
    )


def new_descent(point: Unknowns, real: jnp.dtype) -> Descent:
    one = jnp.ones((), real)
    return Descent(
        best=point,
        loss=one * jnp.inf,
        gradient=jax.tree.map(jnp.zeros_like, point),
        secants=Secants.empty(point, real, _MEMORY),
        scale=one,
        step_size=one,
        progress=jnp.ones(2, real),
        age=jnp.int32(0),
    )


def energy_of(weighting: Weighting) -> Array:
    b = jnp.where(weighting.used, jnp.maximum(weighting.intensities, 0), 0)
    return jnp.sum(b * (b / (b + weighting.offset)))


def preconditioner_for(
    problem: Problem, point: Unknowns, weighting: Weighting, moves_pupil: bool
) -> Unknowns:
    """The inverse of the loss's mean curvature in each unknown. It is zero for one that nothing sees."""
    recovery, operator = parts(problem)
    curvatures = noise_model.curvatures(weighting)
    coverage = recovery.coverage(operator, curvatures)
    if not isinstance(operator, Ptychography):
        return Unknowns(divide(1, coverage)[:, None], None)
    passed = jnp.abs(operator.pupil)
    faint = _FAINT_COVERAGE * jnp.max(curvatures) * jnp.max(passed) ** 2 / passed.size
    for_factor = jnp.where(coverage > 0, 1 / (coverage + faint), 0)[:, None]
    if point.pupil is None:
        return Unknowns(for_factor, None)
    # The given pupil's magnitude keeps the fitted one inside the aperture.
    for_pupil = divide((passed / jnp.max(passed)) ** 2, operator.pupil_coverage(point.factor, curvatures))
    return Unknowns(for_factor, for_pupil * moves_pupil)


def projected(recovery: Recovery, point: Unknowns) -> Unknowns:
    factor = start.restricted(recovery, point.factor)
    if recovery.nonnegative:
        factor = factor.at[:, 0].set(jnp.maximum(factor[:, 0].real, 0).astype(factor.dtype))
    return point._replace(factor=factor)
