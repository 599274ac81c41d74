"""Steps on random groups of frames: the ptychographic iterative engine, or for masks, Kaczmarz's method.

A step replaces a group's amplitudes by the measured ones, and adds the correction to the signal and the
probe. Each is divided by a blend of the other's intensity and its peak (Maiden, Johnson and Li). With twelve
masks a sweep gains as much as eight steps on all of them, but on noisy frames it never settles.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import platforms, random
from jaxsdp.linalg.arrays import divide
from jaxsdp.model.problem import Problem
from jaxsdp.phase import weighting as weightings
from jaxsdp.phase.flow.state import FlowState
from jaxsdp.phase.setups.base import Planes
from jaxsdp.phase.setups.frames import Frames, group_size, powers, times
from jaxsdp.phase.stack import Stack, Unknowns

# The peak's share in the blend.
_PEAK = 0.3
# A CPU's group may be this many times what fits its cache, since fewer steps make up for it.
_BEYOND_CACHE = 2


def sweep(problem: Problem, state: FlowState) -> FlowState:
    """One step on each frame. Its loss is each frame's just before its step."""
    stack = Stack.of(problem, state.point)
    setup, descent = stack.setup, state.descent
    assert setup.habits.sweeps is not None
    momentum = setup.habits.sweeps.momentum
    last = state.point._replace(moves=None)
    ahead = jax.tree.map(lambda now, before: now + momentum * (now - before), last, descent.best)
    key = random.fold_in(state.key, state.steps)
    # How many frames light an unknown at most, in units of the brightest.
    depth = jnp.max(state.fit.coverage.signal) / Stack.of(problem, state.fit.point).setup.peak_coverage

    def run(own: Stack, first: Array | int, start: Planes) -> tuple[tuple[Planes, Array], None]:
        indices, is_new = _groups(stack, random.fold_in(key, first), ahead)
        devices = setup.frame_count // stack.own_frames
        overlap = depth * (indices.shape[1] * devices - 1) / setup.frame_count

        def step(planes: Planes, group: tuple[Array, Array]) -> tuple[Planes, Array]:
            return _step(
                own._replace(setup=own.setup.with_probe(planes.probe)), state, planes, *group, first, overlap
            )

        planes, losses = lax.scan(step, start, (indices, is_new))
        return (planes, stack.summed(jnp.sum(losses))), None

    (planes, loss), _ = stack.on_devices(run, Planes(setup.to_planes(ahead.factor), ahead.pupil))
    point = state.point._replace(
        factor=stack.recovery.projected(setup.from_planes(planes.signal)), pupil=planes.probe
    )
    decrease = jnp.where(jnp.isinf(descent.loss), 1, 1 - divide(loss, descent.loss))
    descent = descent._replace(
        best=last, loss=loss, progress=jnp.stack([descent.progress[1], decrease]), age=descent.age + 1
    )
    return state._replace(point=point, descent=descent, is_judged=jnp.bool_(False), steps=state.steps + 1)


def _groups(stack: Stack, key: Array, point: Unknowns) -> tuple[Array, Array]:
    """A device's frames in random groups (groups, size), and whether each is more than a filler."""
    setup = stack.setup
    assert setup.habits.sweeps is not None
    count = stack.own_frames
    entries = point.factor.shape[1] * setup.frame_size // _BEYOND_CACHE
    size = min(
        group_size(count, max(entries, 1), platforms.is_cpu()), -(-count // setup.habits.sweeps.groups)
    )
    order = jnp.argsort(random.unit_uniform(key, (count,))).astype(jnp.int32)
    places = np.arange(count + -count % size).reshape(-1, size)
    return order[places % count], jnp.asarray(places < count)


def _step(
    stack: Stack,
    state: FlowState,
    planes: Planes,
    indices: Array,
    is_new: Array,
    first: Array | int,
    overlap: Array,
) -> tuple[Planes, Array]:
    group = stack.group(indices, is_new, first)
    setup = group.setup
    assert isinstance(setup, Frames)
    # A dark frame would spoil the signal before any fit could show that it is empty.
    weighting = state.weighting._replace(is_empty=stack.recovery.statistics.means == 0)

    def weigh(z: Array) -> tuple[Array, Array]:
        residuals = weightings.residuals(stack, group, weighting, z)
        return residuals.weights, jnp.sum(residuals.losses)

    windows = setup.cut(planes.signal)
    patches, for_probe, loss = setup.corrections(windows, weigh)
    # The frames of a group that overlap would each correct the same error.
    lit = powers(setup.illumination())
    peak = jnp.max(lit, axis=range(1, lit.ndim), keepdims=True)
    steps = divide(-1, setup.gain * ((1 - _PEAK) * lit + (_PEAK + overlap) * peak))
    patches = times(steps[None], patches)
    if stack.recovery.mesh is None:
        signal = setup.paste(patches, planes.signal)
    else:
        signal = planes.signal + stack.summed(setup.paste(patches, jnp.zeros_like(planes.signal)))
    if planes.probe is None:
        return Planes(signal, None), loss

    seen, for_probe = stack.summed((jnp.sum(powers(windows), axis=0), for_probe))
    steps = divide(-1, setup.gain * ((1 - _PEAK) * seen + _PEAK * jnp.max(seen)))
    return Planes(signal, planes.probe + times(steps[None], for_probe).reshape(planes.probe.shape)), loss
