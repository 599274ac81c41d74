"""Keys, and cheap random numbers.

Each call to `jax.random` adds about a tenth of a second of compiling on a CPU. Starting points and
rounding do not need its quality, so they use a hash. Whatever a guarantee rests on uses `jax.random`.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def as_key(key: Any) -> Array:
    """A typed JAX key, from one, from an old-style key or from an integer seed."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and key.shape == ():
        return key
    if dtype == jnp.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    if isinstance(key, int) or (dtype is not None and jnp.issubdtype(dtype, jnp.integer) and key.shape == ()):
        return jax.random.key(key)
    raise TypeError(f"key must be one JAX random key or an integer seed, not {key!r}")


def branch(key: Array, *labels: Array | int) -> Array:
    """Another key, different for each list of labels. JAX's generators are ciphers: any new key will do."""
    words = jax.random.key_data(key)
    for label in labels:
        words = scramble(words + jnp.uint32(label) + np.uint32(0x9E3779B9))
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """float32 numbers in (0, 1)."""
    words = jax.random.key_data(key)
    counter = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
    bits = scramble(scramble(counter + scramble(words[0])) ^ scramble(words[-1] + np.uint32(1)))
    return ((bits >> 9).astype(jnp.float32) + 0.5) * 2.0**-23


def scramble(x: Array) -> Array:
    """A one-to-one mixing of uint32 words: the finaliser of Appleby's MurmurHash3."""
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        x = (x ^ (x >> shift)) * np.uint32(multiplier)
    return x ^ (x >> 16)
