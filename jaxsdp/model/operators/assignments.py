"""The cost and the constraints of the relaxed quadratic assignment problem. No Kronecker product is formed.

A column of the factor is a number t and then a matrix P (n, n), row by row. X = [[1, pᵀ], [p, Y]], where
Y[(i, a), (j, b)] stands for "i goes to a, and j to b".

The constraints force every row and column of P to sum to t. So no feasible X is positive definite (Slater's
condition fails), and the multipliers could grow without limit. Cost and constraints therefore first project
each column onto that subspace. This facial reduction changes neither the feasible set nor any value on it.
"""

from dataclasses import field
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxsdp.linalg.arrays import STATIC, divide, matmul, pytree
from jaxsdp.linalg.blocks import hermitian_part
from jaxsdp.linalg.sparse import take
from jaxsdp.model.matrices import Matrix
from jaxsdp.model.operators.base import LiftedOperator

Parts = tuple[Array, Array]  # t (r,) and P (n, n, r)

# The roundings to allow for in a product are this many times the square root of the length of its sums.
_ROUNDING_FACTOR = 8


def _einsum(signature: str, *operands: Array) -> Array:
    return jnp.einsum(signature, *operands, precision=lax.Precision.HIGHEST)


def _projected(t: Array, P: Array) -> Parts:
    """The orthogonal projection onto the subspace where every row and column of P sums to t."""
    n = len(P)
    row_means = P.mean(axis=1, keepdims=True)
    column_means = P.mean(axis=0, keepdims=True)
    mean = row_means.mean(axis=(0, 1))
    t = (t + n * mean) / 2
    return t, P - row_means - column_means + (mean + t / n)


def parts_of(block: Array, n: int) -> Parts:
    return block[0], block[1:].reshape(n, n, -1)


def _joined(t: Array, P: Array) -> Array:
    return jnp.vstack([t, P.reshape(-1, t.size)])


@pytree
class Kronecker(Matrix):
    """The sum over k of values[k] ⊗ others[k], on that subspace. `diagonal` is zero: it is not kept apart."""

    others: Array  # (terms, n, n), like `values`

    @property
    def chain(self) -> int:
        return _ROUNDING_FACTOR * int(self.others.shape[-1] ** 0.5)

    def off_diagonal_product(self, block: Array) -> Array:
        n = self.others.shape[-1]
        t, P = _projected(*parts_of(block.reshape(len(block), -1), n))
        image = _projected(0 * t, _sandwich(self.values, P, self.others))
        return _joined(*image).reshape(block.shape)

    def squares_product(self, unit: Array, vector: Array) -> Array:
        size = jnp.max(jnp.abs(self.others))
        first = (self.values * divide(size, unit)) ** 2
        second = divide(self.others, size) ** 2
        _, P = parts_of(vector[:, None], second.shape[-1])
        return jnp.append(0, _sandwich(first, P, second))

    def sweep(self, *_: object) -> NoReturn:
        raise NotImplementedError

    _spread_rows = sweep  # type: ignore[assignment]

    def host_off_diagonal(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(np.asarray(self @ jnp.eye(self.n, dtype=self.dtype)))


def _sandwich(first: Array, P: Array, second: Array) -> Array:
    """Σₖ first[k] · P · second[k]ᵀ, which is (Σₖ first[k] ⊗ second[k]) vec(P), for each column."""
    return _einsum("kab,kibr->iar", second, _einsum("kij,jbr->kibr", first, P))


@pytree
class Assignments(LiftedOperator):
    """In turn: X₀₀; the sums of p's rows, and of its columns; the two partial traces of Y, each (n, n);
    diag(Y) − p; p; and for each of some pairs (i, j), the block Y[(i, ·), (j, ·)].
    """

    pairs: Array  # (2, count)
    n: int = field(metadata=STATIC)
    transposed: bool = field(metadata=STATIC)  # the pairs are of places (a, b), with blocks Y[(·, a), (·, b)]
    like: Array  # empty, and of the measurements' type

    @property
    def shape(self) -> tuple[int, int]:
        return 1 + 2 * self.n + (4 + self.pairs.shape[-1]) * self.n**2, 1 + self.n**2

    @property
    def rounding_chain(self) -> int:
        return _ROUNDING_FACTOR * int((self.n + self.pairs.shape[-1]) ** 0.5)

    def lift(self, factor: Array) -> Parts:
        return _projected(*parts_of(factor, self.n))

    def measure_pair(self, first: Parts, second: Parts) -> Array:
        if first is second:
            return self._bilinear(first, first)
        return (self._bilinear(first, second) + self._bilinear(second, first)) / 2

    def adjoint_of_lifted(self, y: Array, lifted: Parts) -> Array:
        _, pull_back = jax.vjp(lambda parts: self._bilinear(parts, parts), lifted)
        (gradient,) = pull_back(y)
        return _joined(*_projected(*gradient)) / 2

    def _bilinear(self, first: Parts, second: Parts) -> Array:
        t, P = first
        s, Q = second
        p = _einsum("iar,r->ia", P, s)
        partial_traces = (_einsum("iar,jar->ij", P, Q), _einsum("iar,ibr->ab", P, Q))
        diagonal = jnp.sum(P * Q, axis=2)
        if self.transposed:
            P = P.swapaxes(0, 1)
            Q = Q.swapaxes(0, 1)
        blocks = _einsum("ear,ebr->eab", take(P, self.pairs[0]), take(Q, self.pairs[1]))
        parts = (jnp.sum(t * s), p.sum(axis=1), p.sum(axis=0), *partial_traces, diagonal - p, p, blocks)
        return jnp.concatenate([part.ravel() for part in parts])

    def frobenius_norms(self) -> Array:
        n = self.n
        spans = (
            (1, 1.0),  # X₀₀
            (2 * n, (n / 2) ** 0.5),  # the row and column sums
            (2 * n * n, (n / 2) ** 0.5),  # the partial traces
            ((2 + self.pairs.shape[-1]) * n**2, 1.0),  # single entries
        )
        return jnp.concatenate([jnp.full(size, norm, self.like.dtype) for size, norm in spans])


@pytree
class Entries(LiftedOperator):
    """Every entry of X, row by row. An entry and its mirror image must have the same target."""

    n: int = field(metadata=STATIC)

    @property
    def shape(self) -> tuple[int, int]:
        return (1 + self.n**2) ** 2, 1 + self.n**2

    @property
    def rounding_chain(self) -> int:
        return _ROUNDING_FACTOR * self.n

    @property
    def face_dimension(self) -> int:
        return 1 + (self.n - 1) ** 2

    def onto_face(self, block: Array) -> Array:
        parts = parts_of(block.reshape(len(block), -1), self.n)
        return _joined(*_projected(*parts)).reshape(block.shape)

    def has_orthogonal_rows(self) -> bool:
        return True

    def lift(self, factor: Array) -> Array:
        return self.onto_face(factor)

    def measure_pair(self, first: Array, second: Array) -> Array:
        return hermitian_part(matmul(first, second.T)).ravel()

    def adjoint_of_lifted(self, y: Array, lifted: Array) -> Array:
        return self.onto_face(matmul(hermitian_part(y.reshape(len(lifted), -1)), lifted))

    def frobenius_norms(self) -> float:
        return 1.0

    def adjoint_sizes(self, y: Array) -> Array:
        return jnp.max(hermitian_part(jnp.abs(y).reshape(self.shape[1], -1)).sum(axis=1))
