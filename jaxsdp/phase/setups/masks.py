"""Coded diffraction patterns: the intensities of a Fourier or cosine transform behind each of some masks."""

import dataclasses
from typing import TYPE_CHECKING, Self

import jax.numpy as jnp
import jax.scipy.fft
from jax import Array, lax

from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import STATIC, divide, length, pytree
from jaxsdp.phase.setups import spectral
from jaxsdp.phase.setups.base import Habits, Sweeps
from jaxsdp.phase.setups.frames import Frames, powers

if TYPE_CHECKING:
    from jaxsdp.phase.stack import Stack

# With this many readings for each unknown, sweeps find the signal from any start, in fewer transforms than
# the spectral start takes.
_ANY_START = 12
# That fails if the masks share more than this many times the part of their power that random ones do, as
# masks of zeros and ones do.
_ALIKE = 2
# The flat start is roughened by this much. Real masks would keep a real start real.
_ROUGHNESS = 0.1
# The steps of the input-output method, and its β.
_INPUT_OUTPUT_STEPS = 1000
_FEEDBACK = 0.9


@pytree
class Masked(Frames):
    """Frame j is |fftn(masks[j] · x)|²."""

    masks: Array  # (frames, *signal shape)
    axes: int = dataclasses.field(metadata=STATIC)  # of the signal

    habits = Habits(
        suspects=(
            "frames that do not belong to these masks, centred frames that are not declared so, "
            "amplitudes given as intensities, or heavy noise"
        ),
        frames="masks",
        sweeps=Sweeps(groups=32, momentum=0.0),
    )

    @property
    def frames_shape(self) -> tuple[int, ...]:
        return self.masks.shape[-self.axes - 1 :]

    @property
    def signal_shape(self) -> tuple[int, ...]:
        return self.frames_shape[1:]

    @property
    def is_far_field(self) -> bool:
        return self.is_complex

    @property
    def per_frame(self) -> Array:
        return self.masks

    def with_frames(self, per_frame: Array) -> Self:
        return dataclasses.replace(self, masks=per_frame)

    def illumination(self) -> Array:
        return self.masks[None]

    def starts(self, stack: "Stack", key: Array) -> list[Array]:
        """The flat one suits smooth masks, such as a pupil's defocus, and the spectral one random masks."""
        if self.frame_count == 1:
            return [self._input_output(stack, key)]
        flat = 1 + _ROUGHNESS * random.uniform(key, self.shape[1:], stack.dtype)
        if stack.oversampling < _ANY_START:
            return [flat, spectral.start(stack, key)]
        are_alike = jnp.sum(powers(self.masks.sum(axis=0)[None])) > _ALIKE * jnp.sum(powers(self.masks))
        return [flat, lax.cond(are_alike, lambda: spectral.start(stack, key), lambda: flat)]

    def twin(self, factor: Array) -> Array | None:
        """One pattern cannot tell a wave from its conjugate, reflected about the middle of the support."""
        if self.frame_count > 1 or not self.is_far_field:
            return None
        mask = self.masks[:1]
        support = (mask[0] != 0).astype(factor.real.dtype)
        waves = (mask * self.to_planes(factor)).conj()
        for axis, places in enumerate(jnp.indices(support.shape, support.dtype, sparse=True), start=1):
            twice_middle = jnp.round(2 * jnp.sum(places * support) / jnp.sum(support)).astype(jnp.int32)
            waves = jnp.roll(jnp.flip(waves, axis), twice_middle + 1, axis)
        return self.from_planes(divide(waves, mask))

    def _input_output(self, stack: "Stack", key: Array) -> Array:
        """Fienup's hybrid input-output method, for one pattern of an object within a support.

        Descent stagnates there. This method leaves such points, since it feeds back what breaks the support.
        """
        recovery = stack.recovery
        group = stack.group(jnp.zeros(1, jnp.int32))
        is_known = (group.usable & ~group.held).reshape(1, *self.frames_shape)
        amplitudes = jnp.sqrt(jnp.maximum(group.b, 0)).reshape(is_known.shape)
        mask = self.illumination()

        def step(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            wave = pair[0]
            fields = self.propagate(wave)
            output = (
                self.back_propagate(jnp.where(is_known, amplitudes * jnp.sign(fields), fields)) / self.gain
            )
            signal = recovery.projected(divide(output, mask).reshape(-1, 1))
            allowed = mask * signal.reshape(mask.shape)
            # The part of the output that is allowed is kept. In the rest, the input is pushed against it.
            kept = jnp.where(allowed != 0, mask * recovery.restricted(divide(wave, mask)), 0)
            return allowed + (wave - kept) - _FEEDBACK * (output - allowed), signal[:, 0]

        first = mask * random.unit_uniform(key, mask.shape).astype(stack.dtype)
        first *= divide(length(amplitudes), length(self.propagate(first)))
        return lax.fori_loop(0, _INPUT_OUTPUT_STEPS, step, (first, first.ravel()))[1]


@pytree
class CosineMasked(Masked):
    """Frame j is the square of the orthonormal DCT of masks[j] · x, for a real x."""

    @property
    def is_complex(self) -> bool:
        return False

    @property
    def gain(self) -> float:
        return 1.0

    def propagate(self, waves: Array) -> Array:
        return jax.scipy.fft.dctn(waves, axes=range(2, waves.ndim), norm="ortho")

    def back_propagate(self, fields: Array) -> Array:
        return jax.scipy.fft.idctn(fields, axes=range(2, fields.ndim), norm="ortho")

    def for_problem(self, dtype: jnp.dtype) -> Self:
        if jnp.issubdtype(dtype, jnp.complexfloating):
            raise ValueError("coded_dct measures only real matrices")
        return self
