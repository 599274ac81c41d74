"""Keys, and cheap random numbers.

Each call to `jax.random` adds about a tenth of a second of compiling on a CPU. Starting points and
rounding do not need its quality, so they use a hash. Whatever a guarantee rests on uses `jax.random`.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

# 2³² divided by the golden ratio: the usual increment between the inputs of an integer hash.
_GOLDEN_RATIO = np.uint32(0x9E3779B9)


def is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def as_key(key: Any) -> Array:
    """A typed JAX key, from one, from an old-style key or from an integer seed."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and key.shape == ():
        return key
    if dtype == jnp.uint32 and key.shape in ((2,), (4,)):
        # Two words are Threefry's. Four are those of the other generators, of which one may be the default.
        default = jax.config.values["jax_default_prng_impl"]
        four_words = default if "rbg" in default else "rbg"
        return jax.random.wrap_key_data(key, impl="threefry2x32" if key.shape == (2,) else four_words)
    if isinstance(key, int) and 0 <= key < 2**31:
        return _seeded(np.int32(key))
    if isinstance(key, int) or (dtype is not None and jnp.issubdtype(dtype, jnp.integer) and key.shape == ()):
        return jax.random.key(key)
    raise TypeError(f"key must be one JAX random key or an integer seed, not {key!r}")


@jax.jit
def _seeded(seed: Array) -> Array:
    """Ten times quicker than the plain call, which is a noticeable part of a small solve."""
    return jax.random.key(seed)


def fold_in(key: Array, *labels: ArrayLike) -> Array:
    """Another key for the cheap numbers below, different for each list of labels. No proof uses it."""
    words = jax.random.key_data(key)
    for label in labels:
        words = scramble(words + jnp.uint32(label) + _GOLDEN_RATIO)
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))


def unit_uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """float32 numbers in (0, 1)."""
    mantissa = _bits(key, shape) >> 9  # the top 23 of 32 bits
    return (mantissa.astype(jnp.float32) + 0.5) * 2.0**-23


def uniform(key: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
    """Numbers whose real and imaginary parts are uniform in (−1, 1)."""
    return _in_field(lambda shape: 2 * unit_uniform(key, shape) - 1, shape, dtype)


def probe(size: int, dtype: jnp.dtype) -> Array:
    """A fixed vector. Stored checkpoints depend on it, so it must never change."""
    return uniform(jax.random.key(0, impl="threefry2x32"), (size,), dtype)


def normal(key: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
    """Real or circular complex Gaussian numbers, whose squared magnitude has mean one."""
    spread = 1.0 if jnp.issubdtype(dtype, jnp.complexfloating) else 2**0.5
    return _in_field(lambda shape: spread * lax.erf_inv(2 * unit_uniform(key, shape) - 1), shape, dtype)


def approximate_normal(key: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
    """Nearly Gaussian numbers that involve no rounding: each part is a sum of four uniform ones."""

    def draw(shape: tuple[int, ...]) -> Array:
        first = _bits(key, shape)
        second = scramble(first + _GOLDEN_RATIO)
        # The four uniform numbers are the 16-bit halves of two words. Their sum is centred and scaled.
        total = (first >> 16) + (first & 0xFFFF) + (second >> 16) + (second & 0xFFFF)
        return (total.astype(jnp.int32) - 2 * 0xFFFF).astype(jnp.float32) * 2.0**-15

    return _in_field(draw, shape, dtype)


def _in_field(draw: Callable[[tuple[int, ...]], Array], shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return lax.complex(*draw((2, *shape))).astype(dtype)
    return draw(shape).astype(dtype)


def _bits(key: Array, shape: tuple[int, ...]) -> Array:
    words = jax.random.key_data(key)
    counter = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
    return scramble(scramble(counter + scramble(words[0])) ^ scramble(words[-1] + np.uint32(1)))


def scramble(x: Array) -> Array:
    """A one-to-one mixing of uint32 words: the finaliser of Appleby's MurmurHash3."""
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        x = (x ^ (x >> shift)) * np.uint32(multiplier)
    return x ^ (x >> 16)
