"""Orthogonal elimination of free variables and of squares, from dense equations that may be traced.

Minimise costs · (v, q, x) + ‖q‖² / 2 with W v + Q q + F x = b, for v in a cone. The equations are rotated so
that some give x, and some give q and so become a loss on v. The rest constrain v.

Whatever is a NumPy array stays one, so that constants are factorised once, and in float64.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import factorisations
from jaxsdp.linalg.arrays import matmul

# Within this many eps of its terms, an entry or a singular value is rounding error.
_ROUNDINGS = 16
# Singular values below this share of the largest count as zero, where a rank is decided.
DEPENDENT = 1e-10


class Equations(NamedTuple):
    W: Any
    Q: Any
    F: Any
    b: Any
    costs: tuple[Any, Any, Any]


class Ranks(NamedTuple):
    """Of F, and of what is then left of Q. None has it found from the data, which must be NumPy's."""

    free: int | None = None
    squares: int | None = None


class _Split(NamedTuple):
    """Combinations of the rows of a matrix M: those that make them orthonormal, and those that vanish."""

    onto: Any
    null: Any
    basis: Any  # onto @ M


class Eliminated(NamedTuple):
    """Minimise cost · v + ‖first rows of (matrix @ v − b)‖² / 2, with the other rows zero."""

    matrix: Any
    b: Any
    cost: Any
    given: Equations
    free: _Split
    squares: _Split
    multipliers: Any  # that price x
    square_costs: Any

    @property
    def ranks(self) -> Ranks:
        return Ranks(free=len(self.free.onto), squares=len(self.squares.onto))

    def restored(self, v: Array, y: Array) -> tuple[Array, Array, Array]:
        """q, x, and the derivative of the value in the given b, from v and that in the new b."""
        W, Q, _, b, _ = self.given
        fitted = len(self.squares.onto)
        q = times(y[:fitted], self.squares.basis) - self.square_costs
        x = times(times(self.free.onto, b - times(W, v) - times(Q, q)), self.free.basis)
        rotated = times(y[:fitted], self.squares.onto) + times(y[fitted:], self.squares.null)
        return q, x, self.multipliers + times(rotated, self.free.null)


def balanced(given: Equations) -> tuple[Equations, Any, Any]:
    """With rows and free columns of like sizes, if traced ones are to be rotated; and their scales."""
    W, Q, F, b, (cost, square_costs, free_costs) = given
    if _module(Q, F) is np:
        return given, 1.0, 1.0

    def inverse(sizes: Array) -> Array:
        return 1 / lax.stop_gradient(jnp.where(sizes > 0, sizes, 1))

    rotated = jnp.abs(jnp.hstack([Q, F])).max(axis=1, initial=0)
    rows = inverse(jnp.where(rotated > 0, rotated, jnp.abs(W).max(axis=1, initial=0)))
    W, Q, F = (rows[:, None] * each for each in (W, Q, F))
    columns = inverse(jnp.abs(F).max(axis=0, initial=0))
    return Equations(W, Q, F * columns, rows * b, (cost, square_costs, columns * free_costs)), rows, columns


def eliminate(given: Equations, ranks: Ranks) -> Eliminated:
    W, Q, F, b, (cost, square_costs, free_costs) = given
    free = _split(F, ranks.free, reference=F)
    multipliers = times(times(free.basis, free_costs), free.onto)
    cost = _without_noise(cost - times(multipliers, W), multipliers, W)
    square_costs = square_costs - times(multipliers, Q)

    squares = _split(times(free.null, Q), ranks.squares, reference=Q)
    xp = _module(squares.onto)
    rotation = times(xp.vstack([squares.onto, squares.null]), free.null)
    b = b + times(Q, square_costs)
    return Eliminated(
        matrix=_without_noise(times(rotation, W), rotation, W),
        b=_without_noise(times(rotation, b), rotation, b),
        cost=cost,
        given=given,
        free=free,
        squares=squares,
        multipliers=multipliers,
        square_costs=square_costs,
    )


def times(first: Any, second: Any) -> Any:
    if _module(first, second) is np:
        return first @ second
    if 0 in first.shape or 0 in second.shape:
        return np.zeros(first.shape[:-1] + second.shape[1:])
    return matmul(first, second)


def _module(*arrays: Any) -> Any:
    return np if all(isinstance(each, np.ndarray) for each in arrays) else jnp


def _without_noise(product: Any, left: Any, right: Any) -> Any:
    """Scaling would take the rounding error in an entry that should vanish for data."""
    xp = _module(product)
    if xp is np and _module(left, right) is not np:
        return product  # of an empty sum
    norms = xp.linalg.norm(left, axis=-1), xp.linalg.norm(right, axis=0)
    is_noise = abs(product) <= _ROUNDINGS * xp.finfo(product.dtype).eps * xp.tensordot(*norms, axes=0)
    noise = xp.where(is_noise, product, 0)
    return product - (noise if xp is np else lax.stop_gradient(noise))


def _split(matrix: Any, rank: int | None, reference: Any) -> _Split:
    """A rank is decided against the size of `reference`."""
    if rank == 0 or 0 in matrix.shape:
        return _Split(np.zeros((0, len(matrix))), np.eye(len(matrix)), np.zeros((0, matrix.shape[1])))
    if isinstance(matrix, np.ndarray):
        left, values, right = np.linalg.svd(matrix)
        rank = rank or int(np.sum(values > DEPENDENT * np.abs(reference).max()))
        return _Split(onto=left.T[:rank] / values[:rank, None], null=left.T[rank:], basis=right[:rank])

    left, values = factorisations.left_singular(lax.stop_gradient(matrix))
    least = _ROUNDINGS * jnp.finfo(values.dtype).eps * jnp.where(values[0] > 0, values[0], 1)
    onto = left.T[:rank] / jnp.maximum(values[:rank, None], least)
    null = left.T[rank:]

    # The rotation is a constant. Series in a change of zero make it follow the matrix to second order.
    basis = matmul(onto, matrix)
    change = _change(matmul(basis, basis.T))
    once = matmul(change, onto)
    twice = matmul(change, once)
    null -= matmul(matmul(_change(matmul(null, matrix)), basis.T), onto - once)
    onto += 3 / 8 * twice - once / 2
    return _Split(onto=onto, null=null, basis=matmul(onto, matrix))


def _change(value: Array) -> Array:
    return value - lax.stop_gradient(value)
