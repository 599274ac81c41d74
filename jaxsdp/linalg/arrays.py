"""Small array helpers that every layer shares."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsdp.linalg import platforms

T = TypeVar("T")

# From this length on, `inners` computes all its products in one pass over memory on a CPU.
_FUSED_INNERS_LENGTH = 2**16
# That pass first sums runs of this many terms.
_RUN_LENGTH = 1024


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that JAX can flatten. Fields with `metadata=STATIC` are not traced."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


STATIC = {"static": True}


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_number(value: Any, kind: type) -> bool:
    """Whether this is one concrete number of a kind from `numbers`, in Python's form, NumPy's or JAX's."""
    return not is_traced(value) and np.ndim(value) == 0 and isinstance(np.asarray(value).item(), kind)


def check_count(name: str, value: Any, least: int, optional: bool = False) -> None:
    """Raise unless this is a Python or NumPy integer of at least `least`, or None where that is allowed."""
    if not ((optional and value is None) or (isinstance(value, numbers.Integral) and int(value) >= least)):
        wanted = "a positive integer" if least == 1 else f"an integer, {least} or more"
        raise ValueError(f"{name} must be {wanted}, not {value!r}")


def unsigned(indices: np.ndarray) -> Any:
    """Host indices as uint32, the type that gathers use, for a field of a pytree."""
    return indices.astype(np.uint32, copy=False)


def single_precision(dtype: jnp.dtype) -> jnp.dtype:
    return np.dtype(np.complex64 if jnp.issubdtype(dtype, jnp.complexfloating) else np.float32)


def select(condition: Array, chosen: T, other: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` at the highest precision. Accelerators default to fewer bits than a certified bound needs."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def inner(a: Array, b: Array) -> Array:
    """The real inner product of two arrays of one shape."""
    return jnp.vdot(a, b, precision=lax.Precision.HIGHEST).real


def inners(*pairs: tuple[Array, Array]) -> list[Array]:
    """The inner products of several pairs of real vectors, all of one length.

    On a CPU long vectors are memory-bound, so they get one pass, fused with whatever computes them.
    """
    size = pairs[0][0].size

    def apart(pairs: Any) -> list[Array]:
        return [inner(*pair) for pair in pairs]

    def together(pairs: Any) -> list[Array]:
        padding = (0, -size % _RUN_LENGTH)
        terms = tuple(jnp.pad(a * b, padding).reshape(-1, _RUN_LENGTH) for a, b in pairs)
        zeros = tuple(np.zeros((), part.dtype) for part in terms)
        sums = lax.reduce(terms, zeros, lambda left, right: tuple(map(jnp.add, left, right)), (1,))
        return [part.sum() for part in sums]

    if size < _FUSED_INNERS_LENGTH:
        return apart(pairs)
    return platforms.either(together, apart, pairs)


def sums(*terms: Array, maxima: Sequence[Array] = (), axes: int = 1) -> list[Array]:
    """Over the last axes, the sums of real arrays of one shape, and then the maxima of nonnegative ones.

    They are one kernel to compile, where XLA makes three of each on a CPU. The terms are added one after
    another, and there is no derivative.
    """
    operands = [*terms, *maxima]
    count = len(terms)
    if len(operands) == 1:
        operands.append(operands[0])  # XLA would split a single one
    zeros = [np.zeros((), each.dtype) for each in operands]

    def combine(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        return [*map(lax.add, left[:count], right[:count]), *map(lax.max, left[count:], right[count:])]

    rank = operands[0].ndim
    return lax.reduce(operands, zeros, combine, range(rank - axes, rank))[: count + len(maxima)]


def length(vector: Array) -> Array:
    """The Euclidean norm, with no square that can overflow or vanish."""
    largest = jnp.max(jnp.abs(vector), initial=0)
    return largest * jnp.linalg.norm((vector * divide(1, largest)).ravel())


def row_inner(a: Array, b: Array) -> Array:
    """The real inner products of matching rows: (n, r), (n, r) -> (n,)."""
    return jnp.sum((a.conj() * b).real, axis=-1)


def scale_rows(scale: Array, block: Array) -> Array:
    """`Diag(scale) @ block`, for a block of shape (n,) or (n, r)."""
    return scale.reshape(scale.shape + (1,) * (block.ndim - scale.ndim)) * block


def divide(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """The quotient, or zero where the denominator is zero. NaN passes through."""
    zero = jnp.equal(denominator, 0)
    return jnp.where(zero, 0, jnp.divide(numerator, jnp.where(zero, 1, denominator)))


def unit_rows(block: Array, squares: Array | None = None) -> Array:
    """Scale each row to length one, given its squared length if that is at hand. A zero row stays zero."""
    squares = row_inner(block, block) if squares is None else squares
    return scale_rows(lax.rsqrt(jnp.maximum(squares, jnp.finfo(squares.dtype).tiny)), block)


def sum_roundings(n: int, dtype: jnp.dtype) -> float:
    """The error of `accurate_sum` over n terms, as a multiple of eps times the sum of their magnitudes."""
    return n / 2 if dtype == jnp.float64 else 1


def power_of_two(exponents: Array, dtype: Any) -> Array:
    """Exactly, from a table. Before JAX 0.12 `ldexp` computes 2 ** e, which a GPU may miss by an ulp."""
    limits = np.finfo(dtype)
    table = np.ldexp(np.ones((), dtype), np.arange(limits.minexp, limits.maxexp, dtype=np.int32))
    return jnp.take(table, exponents - limits.minexp, mode="clip")


def exactly_summable(values: Array) -> Array:
    """Real values rounded to a grid on which any sum of them over the first axis is exact."""
    _, exponent = jnp.frexp(lax.stop_gradient(jnp.abs(values).sum(axis=0)))
    grid = jnp.finfo(values.dtype).eps * power_of_two(exponent, values.dtype)
    return lax.stop_gradient(jnp.round(divide(values, grid)) * grid)


def accurate_sum(values: Array) -> Array:
    """The sum of real values over the first axis, to within `sum_roundings`.

    A plain sum of millions of similar float32 terms is too inaccurate for a certificate. So two leading
    parts, each with an exact sum, are split off first. In float64 the plain sum's worst case is acceptable.
    """
    if values.dtype == jnp.float64:
        return values.sum(axis=0)
    total = jnp.zeros((), values.dtype)
    for _ in range(2):
        coarse = exactly_summable(values)
        total = total + coarse.sum(axis=0)
        values = values - coarse
    return total + values.sum(axis=0)
