"""Summaries of a stream of samples, in memory that does not grow with the stream.

These are the three of section 6 of Shinde, Narayanan and Saunderson, "Memory-efficient structured convex
optimization via extreme point sampling". Each is an immutable pytree: `empty` makes one, and `update`
returns another of the same shapes and dtypes, so it can be the carry of a `lax.scan`.
"""

import math
import numbers
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import check_count, divide, is_number, is_traced, matmul, pytree
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.linalg.sketch import Sketch

__all__ = ["Covariance", "FrequentIndices", "Oja"]


@pytree
class Covariance:
    """A low-rank approximation of the mean of z z* over the samples z. No mean is subtracted from them.

    This is the Nyström sketch of Tropp, Yurtsever, Udell and Cevher. For the mean C (n, n) it keeps C Ω,
    where Ω (n, rank) is random, and returns a factor of (C Ω)(Ω* C Ω)⁺(C Ω)*. The first r columns of the
    factor are nearly the best possible when `rank` is a few times r.

    Example:
        >>> from jaxsdp.streaming import Covariance
        >>> summary = Covariance.empty(n=2, rank=2).update([[2.0, 0.0], [0.0, 1.0]])
        >>> U = summary.factor()
        >>> [round(float(value), 3) for value in (U**2).sum(axis=0)]  # the eigenvalues
        [2.0, 0.5]
    """

    count: Array
    _sketch: Sketch

    @classmethod
    @standard_promotion()
    def empty(cls, n: int, rank: int, *, key: Array | int = 0, dtype: DTypeLike = float) -> Self:
        """For samples of length n, in the memory of `rank` of them. Complex ones need a complex `dtype`."""
        _check_sizes(n, rank)
        sketch = Sketch.of_zero(n, rank, _as_dtype(dtype), random.as_key(key))
        return cls(count=jnp.zeros((), int), _sketch=sketch)

    @standard_promotion()
    def update(self, samples: ArrayLike) -> "Covariance":
        """Take in a batch of shape (k, n), or one sample of shape (n,)."""
        return self._absorb(_as_vectors(samples, self._sketch.image))

    @standard_promotion()
    def factor(self) -> Array:
        """U of shape (n, rank) with orthogonal columns, longest first. U U* never exceeds the covariance."""
        return self._reconstruct()[0]

    @standard_promotion()
    def errors(self) -> Array:
        """Shape (rank,): entry r − 1 is the nuclear norm of what the factor's first r columns leave out."""
        return self._reconstruct()[1]

    @jax.jit
    def _absorb(self, samples: Array) -> "Covariance":
        count = self.count + len(samples)
        weight = divide(1, count.astype(self._sketch.trace.dtype))
        keep = self.count.astype(weight.dtype) * weight
        return Covariance(count=count, _sketch=self._sketch.updated(keep, weight, samples.T))

    @jax.jit
    def _reconstruct(self) -> tuple[Array, Array]:
        return self._sketch.reconstruct()


@pytree
class Oja:
    """The leading eigenvectors of the mean of z z*, by the streaming PCA of Oja and Karhunen.

    Sample number t turns the basis Q into the orthonormal factor of Q + z z* Q Γ. The diagonal Γ gives
    each column q the step rate / (t · v), where v is a running mean of |q* z|². Measured against the
    column's own variance, the step depends neither on the data's scale nor on the rest of the trace.

    Example:
        >>> import numpy as np
        >>> from jaxsdp.streaming import Oja
        >>> samples = np.random.default_rng(0).normal(size=(500, 3)) * [5, 1, 1]
        >>> basis = Oja.empty(n=3, rank=1).update(samples).basis
        >>> basis.shape, bool(abs(basis[0, 0]) > 0.99)
        ((3, 1), True)
    """

    count: Array
    _basis: Array
    _spreads: Array  # √v for each column: v itself could overflow or vanish
    _rate: Array

    @classmethod
    @standard_promotion()
    def empty(
        cls, n: int, rank: int, *, key: Array | int = 0, dtype: DTypeLike = float, rate: ArrayLike = 3.0
    ) -> Self:
        """For `rank` eigenvectors of samples of length n. Complex samples need a complex `dtype`.

        The squared error falls as 1 / t if `rate` exceeds λ / (2 · gap), where λ is the last eigenvalue
        wanted and gap is its distance to the next. A higher rate separates closer ones, with more noise.
        """
        _check_sizes(n, rank)
        positive = is_number(rate, numbers.Real) and 0 < np.asarray(rate).item() < math.inf
        if not (positive or (is_traced(rate) and np.ndim(rate) == 0)):
            raise ValueError(f"rate must be a positive number, not {rate!r}")
        dtype = _as_dtype(dtype)
        real = jnp.finfo(dtype).dtype
        basis = _random_basis(random.as_key(key), (n, rank), dtype)
        return cls(
            count=jnp.zeros((), int),
            _basis=basis,
            _spreads=jnp.zeros(rank, real),
            _rate=jnp.asarray(rate, real),
        )

    @standard_promotion()
    def update(self, samples: ArrayLike) -> "Oja":
        """Take in a batch of shape (k, n), in order, or one sample of shape (n,)."""
        return self._absorb(_as_vectors(samples, self._basis))

    @property
    def basis(self) -> Array:
        """Orthonormal columns, shape (n, rank). They tend to the eigenvectors, largest eigenvalue first."""
        return self._basis

    @jax.jit
    def _absorb(self, samples: Array) -> "Oja":
        return lax.scan(Oja._step, self, samples)[0]

    def _step(self, sample: Array) -> tuple["Oja", None]:
        count = self.count + 1
        t = count.astype(self._rate.dtype)
        overlaps = matmul(sample.conj(), self._basis)
        # Sample t has a weight in proportion to t, so that the variances along early, poor columns fade.
        weight = 2 / (t + 1)
        spreads = jnp.hypot(jnp.sqrt(1 - weight) * self._spreads, jnp.sqrt(weight) * jnp.abs(overlaps))
        inverse = divide(1, spreads)
        step = (sample[:, None] * inverse) * (overlaps * inverse * self._rate / t)
        basis, _ = jnp.linalg.qr(self._basis + step)
        return Oja(count=count, _basis=basis, _spreads=spreads, _rate=self._rate), None


@pytree
class FrequentIndices:
    """The commonest indices in a stream, by the Space-Saving algorithm of Metwally, Agrawal and El Abbadi.

    A frequency is never too low, and too high by at most 1 / counters. Every index more frequent than
    that has a counter. With a counter for each distinct index, the frequencies are exact.

    Example:
        >>> from jaxsdp.streaming import FrequentIndices
        >>> indices, shares = FrequentIndices.empty(counters=3).update([7, 2, 7, 7]).top(2)
        >>> indices.tolist(), shares.tolist()
        ([7, 2], [0.75, 0.25])
    """

    count: Array
    _indices: Array  # −1 at an unused counter
    _tallies: Array

    @classmethod
    @standard_promotion()
    def empty(cls, counters: int) -> Self:
        """For tracking `counters` indices at a time. Memory, and the time per sample, grow with it."""
        check_count("counters", counters, 1)
        return cls(
            count=jnp.zeros((), int), _indices=jnp.full(counters, -1, int), _tallies=jnp.zeros(counters, int)
        )

    @standard_promotion()
    def update(self, samples: ArrayLike) -> "FrequentIndices":
        """Take in each entry of an integer array. A negative one, the origin, adds only to `count`."""
        return self._absorb(_as_indices(samples, self._indices.dtype))

    @standard_promotion()
    def top(self, k: int) -> tuple[Array, Array]:
        """Indices (k,), commonest first, and their shares of `count` (k,). An unused counter gives −1, 0."""
        check_count("k", k, 1)
        if k > self._tallies.size:
            raise ValueError(f"k must be at most the number of counters, {self._tallies.size}, not {k}")
        tallies, places = lax.top_k(self._tallies, k)
        return self._indices[places], divide(tallies, self.count)

    @jax.jit
    def _absorb(self, samples: Array) -> "FrequentIndices":
        return lax.scan(FrequentIndices._step, self, samples)[0]

    def _step(self, index: Array) -> tuple["FrequentIndices", None]:
        # Use the index's own counter if it has one. Otherwise it replaces the lowest, and inherits its count.
        place = jnp.argmin(jnp.where(self._indices == index, -1, self._tallies))
        chosen = (jnp.arange(self._tallies.size) == place) & (index >= 0)
        indices = jnp.where(chosen, index, self._indices)
        tallies = self._tallies + chosen
        return FrequentIndices(count=self.count + 1, _indices=indices, _tallies=tallies), None


@jax.jit(static_argnames=("shape", "dtype"))
def _random_basis(key: Array, shape: tuple[int, int], dtype: jnp.dtype) -> Array:
    return jnp.linalg.qr(random.normal(key, shape, dtype))[0]


def _check_sizes(n: int, rank: int) -> None:
    check_count("n", n, 1)
    check_count("rank", rank, 1)
    if rank > n:
        raise ValueError(f"rank must be at most n = {n}, not {rank}")


def _as_dtype(dtype: DTypeLike) -> jnp.dtype:
    chosen = jax.dtypes.canonicalize_dtype(dtype)
    if chosen not in (np.float32, np.float64, np.complex64, np.complex128):
        raise ValueError(f"dtype must be float32, float64, complex64 or complex128, not {np.dtype(dtype)}")
    return chosen


def _as_array(samples: Any) -> Array | np.ndarray:
    """Host data stays with NumPy until it is checked, since JAX may silently narrow its integers."""
    return jnp.asarray(samples) if isinstance(samples, Array) or is_traced(samples) else np.asarray(samples)


def _as_vectors(samples: ArrayLike, like: Array) -> Array:
    """A batch (k, n) in the dtype of `like`, which has n rows."""
    array = _as_array(samples)
    n = like.shape[0]
    if array.ndim not in (1, 2) or array.shape[-1] != n:
        raise ValueError(f"samples must have shape ({n},) or (k, {n}), one sample a row, not {array.shape}")
    if not jnp.issubdtype(array.dtype, jnp.number):
        raise ValueError(f"samples must be numbers, not {array.dtype}")
    if jnp.iscomplexobj(array) and not jnp.iscomplexobj(like):
        raise ValueError(f"samples are complex but the summary is {like.dtype}: make it with dtype=complex")
    return jnp.asarray(array.reshape(-1, n).astype(like.dtype))


def _as_indices(samples: ArrayLike, dtype: jnp.dtype) -> Array:
    """A flat batch in this integer dtype."""
    array = _as_array(samples)
    limits = np.iinfo(dtype)
    if not jnp.issubdtype(array.dtype, jnp.integer):
        raise ValueError(f"samples must be integers, not {array.dtype}")
    may_wrap = array.size and not np.can_cast(array.dtype, dtype) and not is_traced(array)
    if may_wrap and not limits.min <= int(array.min()) <= int(array.max()) <= limits.max:
        raise ValueError(f"samples must fit in {dtype}, but range from {array.min()} to {array.max()}")
    return jnp.asarray(array.ravel().astype(dtype))
