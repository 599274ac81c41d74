"""Cutting windows out of planes, adding them back, and moving images by a fraction of a pixel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import platforms


class Windows(NamedTuple):
    """Where each frame's window lies."""

    corners: Array  # (frames, 2): the first row and column
    fractions: Array | None  # (frames, 2): what is left of each position; None if all are whole


def as_shape(shape: Any) -> np.ndarray:
    """The object's, as the user gave it."""
    size = np.asarray(shape)
    if size.shape != (2,) or size.dtype.kind not in "iu" or size.min() < 1:
        raise ValueError(f"shape must be two positive integers, not {shape!r}")
    return size.astype(int)


def cut(corners: Array, planes: Array, size: tuple[int, ...]) -> Array:
    """(r, H, W) -> (r, frames, *size)."""

    def window(corner: Array) -> Array:
        return lax.dynamic_slice(planes, (jnp.zeros((), corner.dtype), *corner), (len(planes), *size))

    return jax.vmap(window, out_axes=1)(corners)


def paste(corners: Array, patches: Array, planes: Array) -> Array:
    """The planes (r, H, W), with patches (r, frames, h, w) added at their corners."""

    def add(index: Array, planes: Array) -> Array:
        start = (jnp.zeros((), corners.dtype), *corners[index])
        patch = patches[:, index]
        covered = lax.dynamic_slice(planes, start, patch.shape)
        return lax.dynamic_update_slice(planes, covered + patch, start)

    def one_at_a_time(planes: Array) -> Array:
        return lax.fori_loop(0, len(corners), add, planes)

    def scatter(planes: Array) -> Array:
        rows, columns = (
            corners[:, axis, None] + jnp.arange(size, dtype=corners.dtype)[None]
            for axis, size in enumerate(patches.shape[2:])
        )
        return planes.at[:, rows[:, :, None], columns[:, None]].add(patches)

    return platforms.either(one_at_a_time, scatter, planes)


def filtered(images: Array, taps: list[Array], margin: int) -> Array:
    """Images (r, frames, h, w) within a margin of zeros, correlated along both axes with taps (frames, 2)."""
    # XLA makes this four times as fast on real planes, and as a kernel of its own for each axis.
    parts = jnp.concatenate([images.real, images.imag]) if jnp.iscomplexobj(images) else images
    parts = jnp.pad(parts, [(0, 0), (0, 0), (margin, margin), (margin, margin)])
    for axis in (2, 3):
        parts = lax.optimization_barrier(parts)
        size = parts.shape[axis] - len(taps) + 1
        terms = [
            tap[None, :, axis - 2, None, None] * lax.slice_in_dim(parts, start, start + size, axis=axis)
            for start, tap in enumerate(taps)
        ]
        parts = sum(terms[1:], terms[0])
    parts = lax.optimization_barrier(parts)
    return lax.complex(*jnp.split(parts, 2)) if jnp.iscomplexobj(images) else parts
