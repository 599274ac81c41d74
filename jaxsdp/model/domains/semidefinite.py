"""Positive semidefinite matrices, with a trace that is fixed, bounded, implied or free.

The slack is <S, X> with S = sign · C − A*(y). For a positive diagonal D it is at most λ · <D, X>, where λ is
the largest eigenvalue of D⁻¹S. A trace constraint gives <D, X> for D = I. Constraints that fix the diagonal
give it for any D; the row sums of C are then the best choice, because they keep a hub from widening the
spectrum. In that case λ·D is itself A* of something, and is folded into y. So it is under a `Cover`,
even with a loss: the folded y leaves a slack that is never positive, and h*(y) alone is then a bound.
"""

import dataclasses
import functools
from dataclasses import field
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import eigenvalue_bounds, eigenvectors, random, sparse
from jaxsdp.linalg.arrays import (
    STATIC,
    accurate_sum,
    divide,
    inner,
    length,
    pytree,
    row_inner,
    scale_rows,
    sum_roundings,
)
from jaxsdp.linalg.eigenvalue_bounds import CHOLESKY_ROUNDINGS
from jaxsdp.linalg.lanczos import Product
from jaxsdp.model.blockwise.layout import Layout
from jaxsdp.model.domains import top_eigenvalue
from jaxsdp.model.domains.base import Atom, Domain, EigenvalueBound, EigenvalueQuery, Search, Slack
from jaxsdp.model.domains.top_eigenvalue import DENSE_ORDER
from jaxsdp.model.matrices import DiagonalMatrix, Matrix, SparseMatrix
from jaxsdp.model.operators.base import Operator
from jaxsdp.model.operators.explicit import Diagonal
from jaxsdp.model.targets import Equality, Target

# The power method shifts the slack by this multiple of its estimated norm, which errs on the low side.
_SHIFT_MARGIN = 1.25


@dataclasses.dataclass(frozen=True, kw_only=True)
class MatrixSlack(Slack):
    """The matrix D⁻¹S, which is self-adjoint in the inner product weighted by D."""

    domain: "Semidefinite"
    sign: int
    y: Array
    adjoint: Product
    row_sizes: Array  # of the terms of S

    def product(self, block: Array, cost_product: Array | None = None) -> Array:
        cost_product = self.domain.cost @ block if cost_product is None else cost_product
        return scale_rows(divide(1, self.weights), self.sign * cost_product - self.adjoint(block))

    def hermitian(self, shift: Array) -> Product:
        """The product with D^(−1/2) S D^(−1/2) − shift, which is zero off a face and on rows of weight 0."""
        cost = self.domain.cost
        scale = divide(1, jnp.sqrt(self.weights))
        shifts = shift * (scale > 0)
        if isinstance(cost, SparseMatrix) and isinstance(self.domain.operator, Diagonal):
            # Thousands of products follow, so all is folded into one matrix.
            cost = cost.compact or cost
            values = self.sign * cost.values * sparse.spread_both(cost.tiling, scale)
            diagonal = (self.sign * cost.diagonal - self.y) * scale * scale - shifts
            return lambda block: sparse.product(cost.tiling, values, block) + scale_rows(diagonal, block)

        def product(block: Array) -> Array:
            scaled = scale_rows(scale, block)
            image = self.sign * (cost @ scaled) - self.adjoint(scaled)
            return scale_rows(scale, image) - scale_rows(shifts, self.domain.operator.onto_face(block))

        return product

    def is_below(self, centre: Array, level: Array) -> Array:
        """Cholesky's test of λ < centre + level, for constraints on the diagonal."""
        cost = self.domain.cost
        scale = divide(1, jnp.sqrt(self.weights))
        # The slack's own diagonal is allowed for elsewhere. This is the backward error of the shift.
        error = jnp.finfo(level.dtype).eps * eigenvalue_bounds.dense_roundings(cost.n, cost.dtype)
        shift = centre + level - error * (jnp.abs(centre) + level)
        diagonal = jnp.where(scale > 0, shift - (self.sign * cost.diagonal - self.y) * scale * scale, 1)
        return cost.is_definite(-self.sign, scale, diagonal)

    def search(self, query: EigenvalueQuery) -> EigenvalueBound:
        return self.domain.search(self, query)


class Cover(NamedTuple):
    """A blend of the measurements that is a weighted trace."""

    multipliers: Array  # w: one, or one for each measurement
    diagonal: Array  # of A*(w), which is positive and has no other entries


class ImpliedTrace(NamedTuple):
    """The constraints imply <D, X> ≤ total, for a positive diagonal D = A*(multipliers)."""

    diagonal: Array
    multipliers: Array
    total: Array


@pytree
class Semidefinite(Domain):
    cost: Matrix  # C, complex if X is
    operator: Operator  # A
    # tr X = trace, or tr X ≤ trace if `trace_is_bound`. None if it is free or left to the constraints.
    trace: Array | None = None
    trace_is_bound: bool = field(default=False, metadata=STATIC)
    cover: Cover | None = field(default=None, kw_only=True)
    # Where the trace is free, what a builder expects it to stay below. The oracle's points have this size,
    # but no bound rests on it.
    likely_trace: Array | None = field(default=None, kw_only=True)
    # A weighted trace that the constraints were found to limit. Unless `trace_is_bound` they fix it, and its
    # weights are all one.
    implied: Cover | None = field(default=None, kw_only=True)
    # Stored sparse constraints, by the blocks of X. Like any sparse format, it cannot be made under tracing.
    layout: Layout | None = field(default=None, kw_only=True)
    # If X ends with rows that only fill up a size class, how many come before them.
    used_rows: Array | None = field(default=None, kw_only=True)

    @property
    def dtype(self) -> jnp.dtype:
        return self.cost.dtype

    @property
    def m(self) -> int:
        return self.operator.shape[0]

    @property
    def n(self) -> int:
        return self.cost.n

    @property
    def order(self) -> Array | int:
        return self.n if self.used_rows is None else self.used_rows

    @property
    def is_batch(self) -> bool:
        return self.cost.diagonal.ndim > 1

    @property
    def shrinks(self) -> bool:
        return self.trace_is_bound

    def radius(self, target: Target) -> Array | None:
        implied = self.implied_trace(target, jnp.ones(self.n, self.cost.diagonal.dtype))
        return self.trace if implied is None else implied.total / jnp.min(implied.diagonal)

    def reach(self, target: Target) -> Array:
        """The Frobenius norm of the oracle's points."""
        radius = self.radius(target) if self.likely_trace is None else self.likely_trace
        return jnp.ones((), self.cost.diagonal.dtype) if radius is None else radius

    def atom(self, factor: Array) -> Atom:
        cost_value = accurate_sum(jnp.sum((factor.conj() * (self.cost @ factor)).real, axis=1))
        return Atom(cost_value, self.operator.measure(factor), inner(factor, factor), factor)

    def start(self, target: Target, key: Array) -> Atom:
        signs = jnp.sign(random.uniform(key, (self.n, 1), self.dtype))
        return self.atom(jnp.sqrt(self.reach(target) / self.n) * signs)

    def best(self, target: Target, sign: int, y: Array, search: Search) -> tuple[Atom, Array | None]:
        product = self.scaled_slack(sign, y)
        assert search.start is not None
        start = search.start[:, 0]
        if search.by_power:
            norm = eigenvectors.estimate_norm(product, random.uniform(search.key, start.shape, start.dtype))
            vector = eigenvectors.shifted_power(product, start, search.rounds, _SHIFT_MARGIN * norm)
        else:
            vector = eigenvectors.restarted_lanczos(product, start, search.rounds)
        return self.along(target, sign, y, vector), vector[:, None]

    def along(self, target: Target, sign: int, y: Array, vector: Array) -> Atom:
        """The best point that a unit vector (n,) gives."""
        atom = self.atom(jnp.sqrt(self.reach(target)) * vector[:, None])
        if not self.shrinks and self.likely_trace is None:
            return atom
        useless = sign * atom.cost_value < inner(y, atom.z)
        return Atom(*(jnp.where(useless, 0, part) for part in atom))

    def scaled_slack(self, sign: int, y: Array) -> Product:
        """The product with a positive multiple of S, whose squares fit the number type."""
        adjoint_norm = jnp.max(jnp.abs(y) * self.operator.frobenius_norms(), initial=0)
        scale = divide(1, jnp.max(self.cost.row_sums) + adjoint_norm)
        adjoint = self.operator.adjoint(scale * y)
        return lambda block: sign * scale * (self.cost @ block) - adjoint(block)

    def slack(self, target: Target, sign: int, y: Array, z: Array) -> MatrixSlack:
        weights = jnp.ones(self.n, y.dtype)
        fold = None
        total = jnp.asarray(jnp.inf if self.trace is None else self.trace, y.dtype)
        if self.cover is not None:
            fold, weights = self.cover
            total = jnp.sum(fold * target.project(z))
        elif (implied := self.implied_trace(target, self.cost.row_sums)) is not None:
            weights, fold, total = implied
        sizes = self.operator.adjoint_sizes(y)
        norm = jnp.max(divide(self.cost.row_sums + sizes, weights))
        # A chain of k additions errs by about k / 4 roundings. Three more scale and shift the slack.
        chain = self.cost.chain + self.operator.rounding_chain
        roundings = 3 + chain / 4 + sum_roundings(max(self.n, self.m), y.dtype)
        return MatrixSlack(
            total=total,
            fold=fold,
            roundings=roundings,
            eigensolver_roundings=self._eigensolver_roundings(
                divide(self._largest_diagonal(sign, y, weights), norm)
            ),
            cost_size=jnp.sum(jnp.maximum(self.cost.field_sizes, jnp.abs(self.cost.diagonal))) / self.order,
            adjoint_size=jnp.sum(sizes) / self.order,
            domain=self,
            sign=sign,
            y=y,
            adjoint=self.operator.adjoint(y),
            weights=weights,
            norm=norm,
            row_sizes=self.cost.row_sums + sizes,
        )

    def _eigensolver_roundings(self, diagonal_share: Array) -> Array | float:
        """The backward error of Cholesky's method goes by the diagonal, which is this share of the norm."""
        if self.n <= DENSE_ORDER:
            return eigenvalue_bounds.dense_roundings(self.n, self.dtype)
        if (terms := self._cholesky_terms()) is None:
            return 0
        return diagonal_share * eigenvalue_bounds.dense_roundings(terms, self.dtype, CHOLESKY_ROUNDINGS)

    def _largest_diagonal(self, sign: int, y: Array, weights: Array) -> Array | float:
        if not isinstance(self.operator, Diagonal):
            return 0.0
        return jnp.max(divide(jnp.abs(sign * self.cost.diagonal - y), weights))

    def _cholesky_terms(self) -> int | None:
        """The length of the sums in a Cholesky factorisation of the slack, if one is affordable."""
        return self.cost.cholesky_terms if isinstance(self.operator, Diagonal) else None

    def search(self, slack: MatrixSlack, query: EigenvalueQuery) -> EigenvalueBound:
        forecast = jnp.zeros_like(query.aim)
        block = None
        is_below = None
        if self._cholesky_terms() is not None:
            is_below = functools.partial(slack.is_below, query.centre)
        if query.factor is not None and query.cost_product is not None:
            span = query.factor[:, : query.cost_product.shape[1]]
            image = slack.product(span, query.cost_product) - query.centre * span
            forecast = eigenvalue_bounds.largest_in_span(span, image, slack.weights)
            if is_below is not None and self.n <= DENSE_ORDER:
                return top_eigenvalue.small_by_cholesky(is_below, slack, query, forecast)
            if is_below is None and top_eigenvalue.suits_deflation(self.cost, query.factor):
                block = scale_rows(jnp.sqrt(slack.weights), query.factor)
        make_product = functools.partial(slack.hermitian, query.centre)
        return top_eigenvalue.by_products(
            make_product, self.dtype, slack, query, forecast, is_below=is_below, block=block
        )

    def cost_never_helps(self, sign: int) -> Array | bool:
        if isinstance(self.cost, DiagonalMatrix):
            return jnp.all(sign * self.cost.diagonal <= 0)
        return jnp.all(self.cost.row_sums == 0)  # a traced C may turn out to be zero

    def cost_magnitude(self, factor: Array, size: Array) -> Array:
        """How large the terms of <C, X> are, for an X of this trace with the diagonal of factor · factor*.

        Row i counts for the larger of |Cᵢᵢ| Xᵢᵢ and the length of the |Cᵢⱼ| √(Xᵢᵢ Xⱼⱼ), so a large entry
        that X avoids counts for nothing.
        """
        normalised = factor * divide(1, length(factor))
        shares = row_inner(normalised, normalised)
        unit = jnp.max(self.cost.row_sums)
        fields = unit * jnp.sqrt(shares * jnp.maximum(self.cost.squares_product(unit, shares), 0))
        return size * jnp.sum(jnp.maximum(fields, jnp.abs(self.cost.diagonal) * shares))

    def probes(self) -> list[Array]:
        vector = random.probe(self.n, self.dtype)
        limit = [] if self.trace is None else [-self.trace if self.trace_is_bound else self.trace]
        return [self.operator.measure(vector[:, None]), self.cost @ vector, *limit]

    def admissible(self, target: Target, y: Array) -> Array:
        # The search leaves out rows of weight zero, so the slack has to be zero there.
        if isinstance(self.operator, Diagonal) and isinstance(target, Equality) and self.trace is None:
            return jnp.where(self.cost.row_sums == 0, 0, y)
        return y

    def with_trace_multiplier(self, target: Target, y: Array, value: Array) -> Array:
        implied = self.implied_trace(target, jnp.ones(self.n, y.dtype))
        if implied is None:
            return y
        value = jnp.maximum(value, 0) if self.shrinks else value
        return y + divide(value, implied.total) * implied.multipliers

    def zeros(self) -> Array:
        return self.operator.zero_measurements(self.cost.diagonal.dtype)

    def measurement_sizes(self) -> Array | float:
        return self.operator.frobenius_norms() / self.order

    def implied_trace(self, target: Target, wanted: Array) -> ImpliedTrace | None:
        """A weighted trace that the constraints limit, with the `wanted` weights if there is a choice."""
        if self.implied is not None:
            multipliers, diagonal = self.implied
            _, total = target.without_loss().conjugate(multipliers, multipliers)
            return ImpliedTrace(diagonal, multipliers, total)
        if self.trace is not None or not isinstance(target, Equality):
            return None
        preimage = self.operator.diagonal_preimage(wanted)
        if preimage is None:
            return None
        diagonal, multipliers = preimage
        return ImpliedTrace(diagonal, multipliers, total=accurate_sum(multipliers * target.b))
