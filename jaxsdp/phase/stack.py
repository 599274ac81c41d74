"""Passes over the frames, a group at a time. Nothing as large as the stack is made, and devices share it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import mesh as meshes
from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import sums
from jaxsdp.linalg.mesh import COPIED, split
from jaxsdp.model.problem import Problem
from jaxsdp.phase.by_frame import Signals
from jaxsdp.phase.recovery import Readings, Recovery, Statistics
from jaxsdp.phase.setups.base import Planes, Setup
from jaxsdp.phase.setups.frames import over_groups, rows
from jaxsdp.phase.setups.general import as_setup
from jaxsdp.phase.setups.sharded import Sharded

T = TypeVar("T")

# One reading in 32 is held out of the fit until it has converged. In a small problem it is one in 8 or 16, to
# come nearer to this many.
_HELD_OUT = 256
_HOLD_EVERY = (8, 32)
# A reading is implausible above this multiple of the typical one and its neighbours. A speckle pattern
# exceeds it with probability e⁻³⁰.
CEILING = 30
# `frame_sums` first adds runs of this many terms, which keeps their rounding small.
_RUN_LENGTH = 128


class Unknowns(NamedTuple):
    factor: Array  # (n, modes); with one more column while the fit is lifted
    pupil: Array | None  # the pupil or the probe, if it is fitted too
    moves: Array | None = None  # (frames, 2): what is then added to a scan's positions, between rounds


class Group(NamedTuple):
    """Some frames, with arrays (frames, pixels)."""

    setup: Setup
    indices: Array
    raw: Array
    b: Array  # less the background and the floor, and zero where it is not usable
    background: Array | None
    usable: Array
    held: Array  # whether a reading is one of those that test the fit

    def of(self, per_frame: Array) -> Array:
        """These frames' entries, as a column."""
        return rows(per_frame[:, None], self.indices)  # reshaped first: see `Stack.on_devices`

    def filled(self, statistics: Statistics) -> Array:
        """For a first guess: b, with the frame's mean for a reading that is missing or implausible."""
        is_kept = self.is_plausible(statistics.level)
        return jnp.where(is_kept, jnp.maximum(self.b, 0), self.of(statistics.means))

    def is_plausible(self, level: Array) -> Array:
        """Whether a reading is usable, and not a hot pixel. A real peak has bright neighbours."""
        padded = jnp.pad(jnp.maximum(self.b, 0), [(0, 0), (1, 1)])
        return self.usable & (self.b <= CEILING * (self.of(level) + padded[:, :-2] + padded[:, 2:]))


class Stack(NamedTuple):
    """An instrument with its readings."""

    setup: Setup
    recovery: Recovery
    real: np.dtype

    @classmethod
    def of(cls, problem: Problem, point: Unknowns | None = None) -> "Stack":
        """With the instrument as it was given, or as it is fitted at a point."""
        assert isinstance(problem.application, Recovery)
        domain = problem.domain
        operator = domain.setup if isinstance(domain, Signals) else problem.matrices.operator
        setup = operator.frames if isinstance(operator, Sharded) else as_setup(operator)
        if point is not None:
            setup = setup.with_probe(point.pupil).moved(point.moves)
        return cls(setup, problem.application, problem.real)

    @property
    def dtype(self) -> np.dtype:
        """The signal's."""
        return np.result_type(self.real, np.complex64) if self.setup.is_complex else self.real

    @property
    def oversampling(self) -> float:
        """Measurements for each complex unknown, where a real one counts as half. Uniqueness needs over 2."""
        m, n = self.setup.shape
        options = self.recovery.options
        return m / n / options.modes * (1 if self.setup.is_complex and not options.real else 2)

    @property
    def own_frames(self) -> int:
        """How many a device has."""
        mesh = self.recovery.mesh
        return self.setup.frame_count // (1 if mesh is None else mesh.size)

    def group(self, indices: Array, is_new: Array | None = None, first: Array | int = 0) -> Group:
        """The frames at these indices, which on a device count from its `first`."""
        raw, valid, background = jax.tree.map(lambda array: rows(array, indices), self.recovery.readings)
        usable = jnp.isfinite(raw) if jnp.issubdtype(raw.dtype, jnp.inexact) else jnp.ones(raw.shape, bool)
        for condition in (valid, None if is_new is None else is_new[:, None]):
            usable = usable if condition is None else usable & condition
        raw = jnp.where(usable, raw, 0).astype(self.real)
        b = raw if background is None else jnp.where(usable, raw - background, 0)
        if self.recovery.statistics is not None:
            b = jnp.where(usable, b - self.recovery.statistics.floor, 0)

        every = np.clip(2 ** (self.setup.shape[0] // _HELD_OUT).bit_length() // 2, *_HOLD_EVERY)
        lots = random.scramble(lax.iota(jnp.uint32, raw.shape[1]))[None]
        held = (lots + (first + indices).astype(jnp.uint32)[:, None]) % np.uint32(every) == 0
        setup = self.setup.with_frames(jax.tree.map(lambda array: rows(array, indices), self.setup.per_frame))
        return Group(setup, first + indices, raw, b, background, usable, held)

    def scan(self, visit: Callable[[T, Group], tuple[T, Any]], zero: T, rank: int = 1) -> tuple[T, Any]:
        """What `visit` adds to `zero` over all groups, and what it gives for each frame."""
        probe = self.setup.probe
        entries = rank * (self.setup.frame_size if probe is None else probe.size)

        def run(own: Stack, first: Array | int, zero: T) -> tuple[T, Any]:
            def visit_frames(total: T, indices: Array, is_new: Array) -> tuple[T, Any]:
                return visit(total, own.group(indices, is_new, first))

            total, outputs = over_groups(visit_frames, zero, self.own_frames, entries)
            return self.summed(total), outputs

        return self.on_devices(run, zero)

    def on_devices(self, run: Callable[["Stack", Any, Any], tuple[T, Any]], start: Any) -> tuple[T, Any]:
        """`run(a device's frames, the index of its first, start)` gives a common result, and one per frame.

        `start` is what it adds to. Inside shard_map, JAX 0.10 cannot index an array that is closed over.
        """
        mesh = self.recovery.mesh
        if mesh is None:
            return run(self, 0, start)

        def run_own(per_frame: Any, readings: Readings, start: Any) -> tuple[T, Any]:
            recovery = Recovery(readings, self.recovery.statistics, None, self.recovery.options, mesh)
            own = Stack(self.setup.with_frames(per_frame), recovery, self.real)
            return run(own, lax.axis_index(meshes.AXIS) * self.own_frames, start)

        readings = self.recovery.readings
        specs = jax.tree.map(
            lambda array: split(0) if len(array) == len(readings.values) else COPIED, readings
        )
        results = meshes.on_each(run_own, mesh, (split(0), specs, COPIED), (COPIED, split(0)))
        return meshes.constrain(results(self.setup.per_frame, readings, start), mesh)

    def summed(self, own: T) -> T:
        """Within `on_devices`, the sum over the devices."""
        return own if self.recovery.mesh is None else lax.psum(own, meshes.AXIS)

    def no_coverage(self, probe: Array | None = None) -> Planes:
        """Zeros, to which `Setup.add_coverage` adds."""
        signal = self.setup.to_planes(jnp.zeros((self.setup.shape[1], 1), self.real))
        return Planes(signal, None if probe is None else jnp.zeros(probe.shape[-2:], self.real))

    def coverage(self) -> Array:
        """The diagonal (n,) of A*(1), over the frames that have any valid reading."""
        planes = self.no_coverage().signal.astype(self.dtype)

        def visit(total: Planes, group: Group) -> tuple[Planes, None]:
            weights = jnp.any(group.usable, axis=1).astype(self.real)
            return group.setup.add_coverage(planes, weights, total), None

        return jnp.maximum(self.setup.from_planes(self.scan(visit, self.no_coverage())[0].signal)[:, 0], 0)


def frame_sums(*terms: Array, maxima: tuple[Array, ...] = ()) -> list[Array]:
    """Over each frame, in one pass: the sums of arrays (frames, pixels), then the maxima of nonnegative ones.

    Booleans are counted. There is no derivative.
    """
    shape = jnp.broadcast_shapes(*(term.shape for term in terms))
    real = jnp.result_type(*terms, jnp.float32)

    def runs(term: Array) -> Array:
        term = jnp.broadcast_to(lax.stop_gradient(term).astype(real), shape)
        return jnp.pad(term, [(0, 0), (0, -shape[1] % _RUN_LENGTH)]).reshape(shape[0], -1, _RUN_LENGTH)

    parts = sums(*map(runs, terms), maxima=list(map(runs, maxima)))
    totals = list(jnp.stack(parts[: len(terms)]).sum(axis=2))
    return totals + [part.max(axis=1) for part in parts[len(terms) :]]
