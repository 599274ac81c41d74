"""The state of amplitude flow, and how it is set up at a given factor."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import factorisations
from jaxsdp.linalg.arrays import divide, matmul
from jaxsdp.linalg.secants import Secants
from jaxsdp.model.problem import Problem
from jaxsdp.phase import weighting as weightings
from jaxsdp.phase.setups.base import Planes
from jaxsdp.phase.stack import Group, Stack, Unknowns, frame_sums
from jaxsdp.phase.verdict import Quality
from jaxsdp.phase.weighting import Weighting

# Pairs that L-BFGS keeps. More save no steps on masks, and each costs four passes over the signal.
_MEMORY = 2


class Fit(NamedTuple):
    """A point, as it was last judged."""

    point: Unknowns
    tested: Unknowns  # the last point that had not seen the held-out readings
    weighting: Weighting
    coverage: Planes  # the loss's mean curvature, (n, 1) for the signal
    quality: Quality


class Descent(NamedTuple):
    """L-BFGS within one round. Sweeps use `best` for the point before, and `loss`, `progress` and `age`."""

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
    weighting: Weighting
    preconditioner: Unknowns
    descent: Descent
    energy: Array  # the size against which the loss is small or large
    is_sweeping: Array
    fit: Fit  # the latest
    is_judged: Array  # whether that is of this point
    kept: Fit  # the poor fit that was lifted, which stands unless a better one comes of it
    lifted_share: Array  # the least `verdict.left_by_more_modes`; NaN until the fit has been lifted
    rounds: Array
    pauses: Array
    finished: Array
    steps: Array
    key: Array

    @property
    def was_lifted(self) -> Array:
        return ~jnp.isnan(self.lifted_share)


def top_columns(factor: Array, count: int) -> Array:
    """The top eigenvectors of U U*, strongest first, times the roots of their eigenvalues."""
    if factor.shape[1] == 1:
        return factor
    return matmul(factor, factorisations.eigh(matmul(factor.conj().T, factor))[1][:, ::-1][:, :count])


@jax.jit
def state_at(problem: Problem, factors: Array, key: Array, earlier: Unknowns | None = None) -> FlowState:
    """The state at the best multiple of the best of some factors (count, n, r), with an earlier probe."""
    given = Stack.of(problem)
    recovery = given.recovery
    point = Unknowns(factors[0], None)
    if recovery.options.fit_probe:
        probe, positions = given.setup.probe, given.setup.positions
        point = Unknowns(factors[0], probe, None if positions is None else jnp.zeros_like(positions))
        for name in ("pupil", "moves") if earlier is not None else ():
            old, new = getattr(earlier, name), getattr(point, name)
            if old is not None and new is not None and old.shape == new.shape:
                point = point._replace(**{name: old.astype(new.dtype)})
    stack = Stack.of(problem, point)
    weighting = weightings.initial(stack)

    factors, overlaps, energies, coverages = lax.map(lambda factor: _scaled(stack, factor), factors)
    best = jnp.argmax(overlaps)
    coverage = Planes(coverages[best], stack.no_coverage(point.pupil).probe)
    point = point._replace(factor=jnp.where(coverage.signal > 0, factors[best], 0))

    zero = jnp.zeros((), stack.real)
    no = jnp.bool_(False)
    quality = Quality._make([zero * jnp.nan] * len(Quality._fields))
    quality = quality._replace(empty_frames=weighting.is_empty, is_exact=no, is_good=no)
    modes = point._replace(factor=point.factor[:, : recovery.options.modes])
    fit = Fit(point=modes, tested=modes, weighting=weighting, coverage=coverage, quality=quality)
    return FlowState(
        point=point,
        weighting=weighting,
        preconditioner=preconditioner_for(given, coverage, point),
        descent=new_descent(point, stack.real),
        energy=energies[best],
        is_sweeping=no,
        fit=fit,
        is_judged=no,
        kept=fit,
        lifted_share=zero * jnp.nan,
        rounds=jnp.int32(0),
        pauses=jnp.int32(0),
        finished=no,
        steps=jnp.int32(0),
        key=key,
    )


def _scaled(stack: Stack, factor: Array) -> tuple[Array, Array, Array, Array]:
    """The multiple whose amplitudes are nearest, the length of those, the energy, and the coverage."""
    recovery = stack.recovery
    if recovery.options.real:
        # The global phase that makes the signal as real as it can be, and its sum positive.
        factor *= jnp.sqrt(jnp.sign(jnp.sum(factor[:, 0] ** 2))).conj()
        factor = jnp.where(jnp.sum(factor[:, 0]).real < 0, -factor, factor)
    factor = recovery.projected(factor)
    planes = stack.setup.to_planes(factor)

    def visit(coverage: Planes, group: Group) -> tuple[Planes, list[Array]]:
        level = recovery.statistics.level
        is_kept = group.is_plausible(level)
        z = jnp.where(is_kept, group.setup.intensities(planes), 0)
        b = jnp.where(is_kept, jnp.maximum(group.b, 0), 0)
        curvature = b / (b + group.of(recovery.statistics.offset))
        *sums, curvatures = frame_sums(jnp.sqrt(z) * jnp.sqrt(b), z, b * curvature, curvature)
        return group.setup.add_coverage(planes, curvatures / z.shape[1], coverage), sums

    coverage, sums = stack.scan(visit, stack.no_coverage(), factor.shape[1])
    product, square, energy = map(jnp.sum, sums)
    overlap = jnp.nan_to_num(divide(product, jnp.sqrt(square)))
    seen = jnp.maximum(stack.setup.from_planes(coverage.signal), 0)
    return divide(product, square).astype(factor.dtype) * factor, overlap, energy, seen


def new_descent(point: Unknowns, real: jnp.dtype) -> Descent:
    one = jnp.ones((), real)
    point = point._replace(moves=None)  # they change only between rounds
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


def preconditioner_for(given: Stack, coverage: Planes, point: Unknowns) -> Unknowns:
    """The inverse of the loss's mean curvature in each unknown. It is zero for one that nothing has seen."""
    setup = given.setup
    for_factor = jnp.where(coverage.signal > 0, divide(1, coverage.signal + setup.faint_coverage), 0)
    if point.pupil is None:
        return Unknowns(for_factor, None)
    assert coverage.probe is not None
    for_pupil = jnp.broadcast_to(setup.probe_steps(coverage.probe), point.pupil.shape)
    return Unknowns(for_factor, for_pupil)
