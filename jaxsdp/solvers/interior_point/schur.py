"""The Schur complement M of the Newton system, with the entries Mᵢⱼ = Re tr(Aᵢ X Aⱼ Z⁻¹).

If Aⱼ touches only k rows, X Aⱼ Z⁻¹ is a product of two matrices with k rows, and is needed only where some Aᵢ
has an entry (Fujisawa, Kojima and Nakata). Each kernel adds to a matrix H, and M = H + Hᵀ.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import blocks, factorisations
from jaxsdp.linalg.arrays import divide, matmul, scale_rows
from jaxsdp.linalg.blocks import dagger, hermitian_part, times
from jaxsdp.linalg.sparse import add_at, take
from jaxsdp.linalg.stacks import Stacks
from jaxsdp.model.blockwise.groups import Bucket, DenseGroup, Group, SparseGroup
from jaxsdp.model.blockwise.outer_products import OuterGroup
from jaxsdp.solvers.interior_point.standard_form import StandardForm

# The shift is relative to a unit diagonal. Each attempt multiplies it by the first number, up to the second.
# A step's first attempt has half the last step's shift, and at least eps.
_SHIFT_GROWTH = 4
_LARGEST_SHIFT = 0.1


class Scaling(NamedTuple):
    """X and Z⁻¹, as vectors of `Stacks` or as one stack."""

    primal: Array
    primal_factor: Array  # U with X = U U*
    dual_inverse: Array
    dual_inverse_cholesky: Array  # the inverse of the Cholesky factor of Z

    @classmethod
    def of(cls, stacks: Stacks, primal: Array, primal_factor: Array, root: Array) -> "Scaling":
        return cls(primal, primal_factor, stacks.map(lambda each: times(dagger(each), each), root), root)


class Factorised(NamedTuple):
    solve: Callable[[Array], Array]
    shift: Array
    added: Array  # (m,): what the shift adds to the diagonal


def complement(form: StandardForm, scaling: Scaling) -> Array:
    """The matrix of y -> A(X A*(y) Z⁻¹)."""
    half = jnp.zeros((form.m, form.m), form.norms.dtype)
    for group, *parts in zip(form.groups, *map(form.stacks.split, scaling), strict=True):
        half = _add_group(group, half, Scaling(*parts))
    if form.has_trace:
        product = form.stacks.map(
            lambda *pair: hermitian_part(times(*pair)), scaling.primal, scaling.dual_inverse
        )
        row = form.measure(product)
        half = jnp.pad(half, (0, 1)).at[-1].set(row.at[-1].multiply(0.5))
    return blocks.plus_transpose(half)


def factorise(matrix: Array, diagonal_term: Array, used: Array, last_shift: Array) -> Factorised:
    """Cholesky's method on M + Diag(diagonal_term), for the constraints that are `used`.

    A shift grows until the method works, which lets constraints be linearly dependent.
    """
    eps = jnp.finfo(matrix.dtype).eps
    diagonal = blocks.diagonal(matrix) + diagonal_term
    # An empty constraint is given a size, so that its multiplier can grow if it is violated.
    least = jnp.max(diagonal, initial=0) * eps**2
    positive = jnp.where(diagonal > 0, diagonal, jnp.where(least > 0, least, 1))
    scale = jnp.where(used, lax.rsqrt(positive), 0)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = _SHIFT_GROWTH * carry[0]
        shifted = jnp.where(jnp.eye(scale.size, dtype=bool), 1 + shift, scale_rows(scale, matrix) * scale)
        return shift, factorisations.cholesky(shifted.T).T

    def has_failed(carry: tuple[Array, Array]) -> Array:
        shift, upper = carry
        return jnp.isnan(upper[-1:, -1:]).any() & (shift < _LARGEST_SHIFT)

    before_first = jnp.maximum(last_shift / 2, eps) / _SHIFT_GROWTH
    shift, upper = lax.while_loop(has_failed, attempt, (before_first, jnp.full_like(matrix, jnp.nan)))

    def solve(vector: Array) -> Array:
        return scale * factorisations.solve_cholesky(upper.T, (scale * vector)[:, None])[:, 0]

    return Factorised(solve=solve, shift=shift, added=divide(shift, scale**2))


@functools.singledispatch
def _add_group(group: Group, half: Array, scaling: Scaling) -> Array:
    raise NotImplementedError


@_add_group.register
def _(group: DenseGroup, half: Array, scaling: Scaling) -> Array:
    # As a Gram matrix it stays semidefinite, however ill-conditioned X and Z are.
    count, q, order, _ = group.matrices.shape
    right = times(group.matrices.reshape(count, q * order, order), scaling.primal_factor)
    left = dagger(right.reshape(group.matrices.shape)).reshape(right.shape)
    rows = times(left, dagger(scaling.dual_inverse_cholesky)).reshape(count, q, order * order)
    if group.which is None:
        rows = rows.swapaxes(0, 1).reshape(q, count * order * order)
        return half + matmul(rows, dagger(rows)).real / 2
    return half.at[group.which[:, :, None], group.which[:, None]].add(matmul(rows, dagger(rows)).real / 2)


@_add_group.register
def _(group: OuterGroup, half: Array, scaling: Scaling) -> Array:
    through_primal = matmul(matmul(group.right, scaling.primal[0]), group.left.T)
    through_dual = matmul(group.left, matmul(group.right, scaling.dual_inverse[0]).T)
    rows = add_at(len(half), group.which, (through_primal * through_dual).real / 2)
    return half + add_at(len(half), group.which, rows.T)


@_add_group.register
def _(group: SparseGroup, half: Array, scaling: Scaling) -> Array:
    for bucket in group.buckets:
        half = _add_bucket(bucket, half, scaling)
    return half


def _add_bucket(bucket: Bucket, half: Array, scaling: Scaling) -> Array:
    order = scaling.primal.shape[-1]
    primal = scaling.primal.reshape(-1, order)
    inverse = scaling.dual_inverse.reshape(-1, order)

    def add_chunk(half: Array, chunk: tuple[Array, ...]) -> tuple[Array, None]:
        block, which, support, pieces = chunk
        # X Aⱼ Z⁻¹ = leftᵀ · right, for each Aⱼ of the chunk.
        left = take(primal, block * order + support).conj()
        right = times(pieces, take(inverse, block * order + support))
        values = _entries_of_product(left, right, bucket.rows[block], bucket.columns[block], bucket.sampled)
        terms = scale_rows(bucket.term_weight[block].conj(), take(values, bucket.term_place[block])).real
        sums = add_at(len(half), bucket.term_which[block], terms)
        if not bucket.sampled:
            # Where X is nearly orthogonal to a wide constraint, Mⱼⱼ cancels. This order of products is
            # accurate.
            primal_part = jnp.take_along_axis(left, support[:, None], axis=2)
            dual_part = jnp.take_along_axis(right, support[:, None], axis=2)
            own = jnp.sum((times(pieces, primal_part.conj()) * dual_part.mT).real, axis=(1, 2))
            sums = sums.at[which, jnp.arange(which.size)].set(own / 2)
        return half.at[which].add(sums.T), None

    return lax.scan(add_chunk, half, (bucket.block, bucket.which, bucket.support, bucket.pieces))[0]


def _entries_of_product(left: Array, right: Array, rows: Array, columns: Array, sampled: bool) -> Array:
    """Entries of the Hermitian part of leftᵀ · right, with the chunk as the last and fastest axis."""
    size, width, order = left.shape
    if sampled:
        left, right = lax.optimization_barrier((left.transpose(1, 2, 0), right.transpose(1, 2, 0)))

        def entries(rows: Array, columns: Array) -> Array:
            terms = (take(left[k], rows) * take(right[k], columns) for k in range(width))
            return functools.reduce(operator.add, terms)
    else:
        whole = matmul(left.mT, right).reshape(size, order * order)

        def entries(rows: Array, columns: Array) -> Array:
            return jax.vmap(take, (0, None), 1)(whole, rows * order + columns)

    return lax.optimization_barrier((entries(rows, columns) + entries(columns, rows).conj()) / 2)
