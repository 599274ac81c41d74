"""The linear system (AA* + D) x = r of a step, for rows of norm one and a diagonal D of zeros and ones.

Constraints that share no entry of X are orthogonal, so AA* is often block diagonal with small blocks. The
inverses of those blocks, found on the host, then make conjugate gradients end in one step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from jaxsdp.linalg import blocks
from jaxsdp.linalg.arrays import divide, inner
from jaxsdp.model.blockwise import layout
from jaxsdp.model.operators.base import Coordinates

# The system is shifted by this many eps, towards the guess, so that dependent constraints do no harm.
_PROXIMITY = {"float32": 1e2, "float64": 1e4}
# Conjugate gradients stop after this many steps.
_MOST_STEPS = 100
# A block is inverted up to this order, if the inverses hold no more than this many numbers in all.
_LARGEST_BLOCK = 2500
_MOST_NUMBERS = 2**23
# Above this share of nonzeros, a dense product forms AA* faster than a sparse one.
_DENSE_SHARE = 0.05


class Inverses(NamedTuple):
    """Of the blocks of one order."""

    members: Array  # (count, order): the constraints in each, padded with m
    matrices: Array


def invert_blocks(
    entries: Coordinates, weights: np.ndarray, is_open: np.ndarray, real: np.dtype
) -> tuple[Inverses, ...]:
    """For the rows weights[i] · Aᵢ. Constraints that are alone, or in too large a block, are left out."""
    m = weights.size
    table = _as_table(entries._replace(values=entries.values * weights[entries.which]), m)
    graph = scipy.sparse.block_array([[None, table], [table.T, None]])
    _, labels = np.unique(connected_components(graph, directed=False)[1][:m], return_inverse=True)
    sizes = np.bincount(labels)
    by_size = np.sort(sizes[sizes <= _LARGEST_BLOCK])
    largest = by_size[np.cumsum(by_size.astype(float) ** 2) <= _MOST_NUMBERS].max(initial=0)
    chosen = np.flatnonzero((sizes[labels] > 1) & (sizes[labels] <= largest))
    if not chosen.size:
        return ()

    rows = table[chosen]
    rows = rows[:, np.unique(rows.indices)]
    is_dense = rows.nnz > _DENSE_SHARE * np.prod(rows.shape, dtype=float)
    gram = scipy.sparse.coo_array((dense := rows.toarray()) @ dense.T if is_dense else rows @ rows.T)
    diagonal = np.append(is_open[chosen], [1]) + np.finfo(real).eps ** 0.5
    found = []
    for members in layout.stacks(np.unique(labels[chosen], return_inverse=True)[1]):
        order = members.shape[1]
        home = np.full(chosen.size + 1, -1)
        home[members.ravel()] = np.arange(members.size)
        is_here = home[gram.row] >= 0
        matrices = np.zeros((members.size, order))
        matrices[home[gram.row[is_here]], home[gram.col[is_here]] % order] = gram.data[is_here]
        matrices = matrices.reshape(-1, order, order) + diagonal[members][:, None] * np.eye(order)
        parts: Any = np.append(chosen, [m])[members].astype(np.uint32), _inverted(matrices).astype(real)
        found.append(Inverses(*parts))
    return jax.device_put(tuple(found))


def _inverted(matrices: np.ndarray) -> np.ndarray:
    """Of positive definite ones. For a single large one, Cholesky's method takes a third of the work."""
    if len(matrices) > 1:
        return np.linalg.inv(matrices)
    lower = np.tril(lapack.dpotri(lapack.dpotrf(matrices[0].T, lower=True)[0], lower=True)[0])
    return (lower + np.tril(lower, -1).T)[None]


def _as_table(entries: Coordinates, m: int) -> scipy.sparse.csr_array:
    """A row for each Aᵢ, with the same inner products: a column for each real number in X that is read."""
    which, rows, columns, values = entries
    values = values * np.where(rows == columns, 1, 2**0.5)
    places = rows * (columns.max(initial=0) + 1) + columns
    numbers = np.append(values.real, values.imag)
    is_used = numbers != 0
    used, column = np.unique(np.append(2 * places, 2 * places + 1)[is_used], return_inverse=True)
    return scipy.sparse.csr_array((numbers[is_used], (np.tile(which, 2)[is_used], column)), (m, used.size))


class _Iteration(NamedTuple):
    x: Array
    adjoint: Array  # A*(x)
    residual: Array
    direction: Array
    size: Array  # of the last residual, in the preconditioner's inner product
    number: Array


def solve(
    measure: Callable[[Array], Array],
    adjoint: Callable[[Array], Array],
    diagonal: Array,
    inverses: tuple[Inverses, ...],
    residual: Array,
    allowed: Array,
    like: Array,
) -> tuple[Array, Array]:
    """The x and the A*(x) that bring this residual of the system down to `allowed`. A*(x) is `like` that."""
    shift = _PROXIMITY[residual.dtype.name] * jnp.finfo(residual.dtype).eps

    def preconditioned(residual: Array) -> Array:
        result = residual / (1 + diagonal)
        for members, matrices in inverses:
            part = residual.at[members].get(mode="fill", fill_value=0)
            result = result.at[members].set(blocks.times(matrices, part[..., None])[..., 0], mode="drop")
        return result

    def goes_on(last: _Iteration) -> Array:
        is_unfinished = (inner(last.residual, last.residual) > allowed**2) | (last.number == 0)
        return is_unfinished & (last.number < _MOST_STEPS)

    def iterate(last: _Iteration) -> _Iteration:
        gradient = preconditioned(last.residual)
        size = inner(last.residual, gradient)
        direction = gradient + divide(size, last.size) * last.direction
        lifted = adjoint(direction)
        image = measure(lifted) + (diagonal + shift) * direction
        alpha = divide(size, inner(direction, image))
        return _Iteration(
            x=last.x + alpha * direction,
            adjoint=last.adjoint + alpha * lifted,
            residual=last.residual - alpha * image,
            direction=direction,
            size=size,
            number=last.number + 1,
        )

    zeros = jnp.zeros_like(residual)
    first = _Iteration(
        x=zeros,
        adjoint=jnp.zeros_like(like),
        residual=residual,
        direction=zeros,
        size=jnp.zeros((), residual.dtype),
        number=jnp.int32(0),
    )
    last = lax.while_loop(goes_on, iterate, first)
    return last.x, last.adjoint
