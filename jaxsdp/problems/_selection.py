"""Choosing among very many columns: sensor selection and nonnegative compressive sensing.

These are the examples in section 5.2 of Shinde, Narayanan and Saunderson. The columns are visited in
batches and may be generated on demand, so memory need not grow with their number.
"""

import functools
import numbers
from collections.abc import Callable
from dataclasses import field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import STATIC, check_count, matmul, pytree, row_inner
from jaxsdp.model import inputs
from jaxsdp.model.domains.oracle import OracleDomain
from jaxsdp.model.losses import LeastSquares, Loss
from jaxsdp.model.problem import Problem
from jaxsdp.problems._oracle import over

T = TypeVar("T")

_BATCH_ENTRIES = 2**16


@pytree
class _Columns:
    function: Callable[..., Array] = field(metadata=STATIC)
    params: Any
    count: int = field(metadata=STATIC)
    length: int = field(metadata=STATIC)
    real: jnp.dtype = field(metadata=STATIC)

    def at(self, indices: Array) -> Array:
        """(k,) -> (k, length)."""
        return jax.vmap(lambda index: inputs.call(self.function, index, self.params))(indices).astype(
            self.real
        )

    def fold(self, combine: Callable[[T, Array, Array, Array], T], start: T) -> T:
        """`combine(so_far, indices, columns, whether each is new)` over batches."""
        size = min(max(_BATCH_ENTRIES // self.length, 1), self.count)

        def visit(batch: Array, so_far: T) -> T:
            indices = jnp.minimum(batch * size, self.count - size) + jnp.arange(size, dtype=jnp.int32)
            return combine(so_far, indices, self.at(indices), indices >= batch * size)

        return lax.fori_loop(jnp.int32(0), jnp.int32(-(-self.count // size)), visit, start)

    def best(self, score: Callable[[Array], Array], k: int) -> tuple[Array, Array]:
        """The k highest scores, and their columns' indices."""

        def keep(
            so_far: tuple[Array, Array], indices: Array, columns: Array, new: Array
        ) -> tuple[Array, Array]:
            scores = jnp.append(so_far[0], jnp.where(new, score(columns), -jnp.inf))
            places = (
                jnp.argmax(scores)[None] if k == 1 else lax.top_k(scores, k)[1]
            )  # top_k may sort them all
            return scores[places], jnp.append(so_far[1], indices)[places]

        return self.fold(keep, (jnp.full(k, -jnp.inf, self.real), jnp.zeros(k, jnp.int32)))


def _columns(name: str, given: Any, n: int | None, params: Any, others: Any, axis: int) -> _Columns:
    if not callable(given):
        matrix = inputs.as_array(name, given)
        if matrix.ndim != 2 or not matrix.size or n not in (None, matrix.shape[axis]) or params is not None:
            raise ValueError(f"{name} must be a matrix, given without n or params, or a function")
        real = inputs.real_type(matrix, others)
        params = inputs.as_real(name, matrix, matrix.shape, real).swapaxes(0, axis)
        return _Columns(_stored, params, params.shape[0], params.shape[1], real)
    if not (isinstance(n, numbers.Integral) and 1 <= n < 2**31 - _BATCH_ENTRIES):
        raise ValueError(f"with a function for {name}, n must be a positive integer below 2³¹, not {n!r}")
    column = jax.eval_shape(functools.partial(inputs.call, given), jnp.int32(0), params)
    if getattr(column, "ndim", None) != 1 or jnp.iscomplexobj(column):
        raise ValueError(f"{name} must return a real vector for an index, not {column}")
    return _Columns(given, jax.device_put(params), int(n), column.size, inputs.real_type(params, others))


def _stored(index: Array, matrix: Array) -> Array:
    return matrix[index]


@pytree
class _Subsets(OracleDomain):
    """0 ≤ x ≤ 1 with Σ x = k, measured as Σ xᵢ aᵢ aᵢᵀ. An extreme point is k indices."""

    columns: _Columns
    k: int = field(metadata=STATIC)

    @property
    def n(self) -> int:
        return self.columns.count

    def extreme(self, gradient: Array) -> Array:
        weights = gradient.reshape(self.columns.length, -1)
        return jnp.sort(self.columns.best(lambda batch: -row_inner(matmul(batch, weights), batch), self.k)[1])

    def measure(self, point: Array) -> Array:
        chosen = self.columns.at(point)
        return matmul(chosen.T, chosen).ravel()

    def draw(self, key: Array) -> Array:
        # A window at a random place holds each sensor with probability k / n.
        first = (random.unit_uniform(key, (1,)) * self.n).astype(jnp.uint32)
        return jnp.sort((first + jnp.arange(self.k, dtype=jnp.uint32)) % self.n).astype(jnp.int32)


def sensor_selection(sensors: Any, k: int, *, n: int | None = None, params: Any = None) -> Problem:
    """Joshi and Boyd's relaxation of choosing k sensors: maximise log det Σ xᵢ aᵢ aᵢᵀ, 0 ≤ x ≤ 1, Σ x = k.

    Each of `FrankWolfe`'s samples is k indices, and holds sensor i with probability xᵢ. No choice of k
    sensors has a larger log determinant than `solution.bound`.

    Args:
        sensors: a matrix (n, d) whose rows are the aᵢ, or a JAX function that returns aᵢ, called as
            `sensors(i, params)`, or without `params` as `sensors(i)`.
        k: how many to choose.
        n: the number of sensors, with a function.
        params: a pytree for the arrays that the function needs.
    """
    columns = _columns("sensors", sensors, n, params, None, axis=0)
    check_count("k", k, 1)
    if k > columns.count:
        raise ValueError(f"k is {k}, but there are only {columns.count} sensors")
    first = _information(columns) * (k / columns.count)
    lengths = jnp.sqrt(jnp.diagonal(first))
    least = jnp.linalg.eigvalsh(first / lengths / lengths[:, None])[0]
    spans = least > 16 * columns.length * jnp.finfo(first.dtype).eps
    first = inputs.refuse_unless(
        spans, f"sensors must be finite and span all {columns.length} dimensions", first
    )
    return over(_Subsets(first.ravel(), columns, int(k)), Loss(_negative_log_det), maximize=True)


@jax.jit
def _information(columns: _Columns) -> Array:
    start = jnp.zeros((columns.length,) * 2, columns.real)
    return columns.fold(lambda total, _, batch, new: total + matmul(batch.T * new, batch), start)


def _negative_log_det(z: Array) -> Array:
    order = round(z.size**0.5)
    return -2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(z.reshape(order, order)))))


@pytree
class _Simplex(OracleDomain):
    """x ≥ 0 with Σ x ≤ total, measured as A x. An extreme point is an index, or −1 for the origin."""

    columns: _Columns
    total: Array

    @property
    def n(self) -> int:
        return self.columns.count

    def extreme(self, gradient: Array) -> Array:
        scores, indices = self.columns.best(lambda batch: -matmul(batch, gradient), 1)
        return jnp.where(scores[0] <= 0, -1, indices[0])

    def measure(self, point: Array) -> Array:
        return jnp.where(point < 0, 0, self.total * self.columns.at(jnp.maximum(point, 0)[None])[0])

    def draw(self, key: Array) -> Array:
        return jnp.int32(-1)


def compressive_sensing(A: Any, b: Any, max_sum: Any, *, n: int | None = None, params: Any = None) -> Problem:
    """Minimise ‖A x − b‖² over x ≥ 0 with Σ x ≤ max_sum.

    Each of `FrankWolfe`'s samples is the index i with probability xᵢ / max_sum, and otherwise −1.

    Args:
        A: a real matrix (m, n), or a JAX function that returns its column i, called as `A(i, params)`,
            or without `params` as `A(i)`.
        b: the measurements (m,).
        max_sum: the limit on Σ x.
        n: the number of columns, with a function.
        params: a pytree for the arrays that the function needs.
    """
    columns = _columns("A", A, n, params, (b, max_sum), axis=1)
    total = inputs.as_real("max_sum", max_sum, (), columns.real)
    total = inputs.refuse_unless(total > 0, "max_sum must be positive", total)
    return over(_Simplex(jnp.zeros(columns.length, columns.real), columns, total), LeastSquares(b))
