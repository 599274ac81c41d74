"""A defocus stack, or in-line holograms: the whole object, propagated to each of several planes."""

import dataclasses
from typing import TYPE_CHECKING, Self

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import divide, pytree
from jaxsdp.phase.setups.base import Habits
from jaxsdp.phase.setups.frames import Frames, adjoint_fftn

if TYPE_CHECKING:
    from jaxsdp.phase.stack import Group, Stack

# The linear start damps the frequencies whose contrast, squared, is below this share of the full one.
_LEAST_CONTRAST = 1e-7


@pytree
class DefocusStack(Frames):
    """Frame j is |ifft2(transfers[j] · fft2(x))|². X is over the spectrum."""

    transfers: Array  # (frames, h, w)

    habits = Habits(
        suspects="distances, a wavelength or a pixel that are not the frames', or transfers that are centred",
        frames="planes",
        is_over_spectrum=True,
        least_curvature=0.01,
    )

    @property
    def frames_shape(self) -> tuple[int, ...]:
        return self.transfers.shape[-3:]

    @property
    def signal_shape(self) -> tuple[int, ...]:
        return self.transfers.shape[-2:]

    @property
    def per_frame(self) -> Array:
        return self.transfers

    def with_frames(self, per_frame: Array) -> Self:
        return dataclasses.replace(self, transfers=per_frame)

    def from_signal(self, signal: Array) -> Array:
        return jnp.fft.fft2(signal).ravel()

    def to_signal(self, vector: Array) -> Array:
        return jnp.fft.ifft2(vector.reshape(self.signal_shape))

    def illumination(self) -> Array:
        return self.transfers[None] / self.frame_size

    def propagate(self, waves: Array) -> Array:
        return adjoint_fftn(waves)

    def back_propagate(self, fields: Array) -> Array:
        return jnp.fft.fft2(fields)

    def starts(self, stack: "Stack", key: Array) -> list[Array]:
        """The frames' amplitudes taken back to the object, and the solution of the linearised model.

        For x = exp(a + iφ), the contrast of a frame has the spectrum p · â + q · φ̂ (Guigay). That finds the
        slow part of φ, which the intensities show so faintly that descent would take thousands of steps.
        """
        statistics = stack.recovery.statistics

        def visit(total: Array, group: "Group") -> tuple[Array, None]:
            assert isinstance(group.setup, DefocusStack)
            transfers = group.setup.transfers
            transfers = transfers * jnp.sign(transfers[:, :1, :1]).conj()
            b = group.filled(statistics)
            relative = divide(b, group.of(statistics.means)).reshape(transfers.shape)
            contrast = jnp.fft.fft2(relative - 1)
            mirrored = jnp.roll(jnp.flip(transfers, (1, 2)), 1, (1, 2)).conj()
            scale = divide(1, jnp.abs(transfers[:, :1, :1]))
            p = scale * (transfers + mirrored)
            q = scale * 1j * (transfers - mirrored)
            back = transfers.conj() * jnp.fft.fft2(jnp.sqrt(relative))
            terms = p.conj() * p, p.conj() * q, q.conj() * q, p.conj() * contrast, q.conj() * contrast, back
            has_light = jnp.any(group.usable & (b > 0), axis=1)[None, :, None, None]
            return total + jnp.sum(jnp.where(has_light, jnp.stack(terms), 0), axis=1), None

        (pp, pq, qq, pb, qb, back), _ = stack.scan(visit, jnp.zeros((6, *self.signal_shape), stack.dtype))
        floor = _LEAST_CONTRAST * jnp.max((pp + qq).real)
        determinant = (pp + floor) * (qq + floor) - pq * pq.conj()
        absorption = jnp.fft.ifft2(divide((qq + floor) * pb - pq * qb, determinant)).real
        phase = jnp.fft.ifft2(divide((pp + floor) * qb - pq.conj() * pb, determinant)).real
        return [back.ravel(), self.from_signal(jnp.maximum(1 + absorption, 0) * jnp.exp(1j * phase))]
