"""The scaling of Curtis and Reid, for the matrices of an SDP.

With a scale 2^ρᵢ for each matrix and 2^σⱼ for each row of X, it minimises the weighted sum of

    (log₂ |Mᵢ[j, k]| + ρᵢ + σⱼ + σₖ)²

over the nonzero entries. C is one more matrix, and b the entry of one more row. A change in the units of a
constraint, a variable or the objective only shifts ρ and σ, and so leaves the scaled data as they are.

It is written for an array module `xp`: NumPy for concrete data, which has nothing to compile, or `jax.numpy`.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Entries such as 1e-17 for 0 must not pull the fit. So it is repeated, and an entry that lies this many bits
# below the last fit gets half its weight.
_ROUNDS = 3
_OUTLIER_BITS = 3
# Conjugate gradients stop when the weighted residuals are this many bits, which finds σ to within about one.
_RESIDUAL_BITS = 1e-3
_MOST_STEPS = 100
# This share of the diagonal settles the scales that the data leave free.
_RIDGE = 1e-6


class Entries(NamedTuple):
    """The entries of m + 1 matrices of order n + 1, in any layout. The unknowns are u = (ρ, σ)."""

    magnitudes: Any  # zero where there is no entry
    weights: Any
    spread: Callable[[Any], Any]  # u -> ρᵢ + σⱼ + σₖ at each entry
    collect: Callable[[Any], Any]  # its transpose


def listed(xp: ModuleType, which: Any, rows: Any, columns: Any, values: Any, b: Any, n: int) -> Entries:
    """From coordinates on and above the diagonals, in which C is matrix number m."""
    m = b.size

    def sum_at(size: int, index: Any, terms: Any) -> Any:
        return (
            np.bincount(index, terms, size) if xp is np else jnp.zeros(size, terms.dtype).at[index].add(terms)
        )

    # A whole matrix has the weight of one entry of b, so that a dense one does not outvote the others.
    is_present = (values != 0).astype(b.dtype)
    weights = xp.append(is_present / xp.maximum(sum_at(m + 1, which, is_present), 1)[which], b != 0)
    corner = xp.full(m, n, rows.dtype)
    first = xp.append(which, xp.arange(m, dtype=which.dtype))
    places = xp.stack([first, xp.append(rows, corner) + (m + 1), xp.append(columns, corner) + (m + 1)])
    return Entries(
        magnitudes=xp.append(xp.abs(values), b),
        weights=weights,
        spread=lambda u: u[places].sum(axis=0),
        collect=lambda terms: sum_at(m + n + 2, places.ravel(), xp.tile(terms, 3)),
    )


def stacked(matrices: Array, b: Array) -> Entries:
    """From dense matrices (m + 1, n, n), of which C is the last. This needs no gather and no scatter."""
    count, n, _ = matrices.shape
    rows = jnp.arange(n + 1)
    is_corner = (rows[:, None] == n) & (rows == n)
    padded = jnp.pad(jnp.abs(matrices), ((0, 0), (0, 1), (0, 1)))
    magnitudes = jnp.where(is_corner, jnp.pad(b, (0, 1))[:, None, None], padded)
    counts = jnp.sum((padded != 0).astype(b.dtype), axis=(1, 2), keepdims=True)

    def collect(terms: Array) -> Array:
        by_row = terms.sum(axis=2)
        return jnp.append(by_row.sum(axis=1), 2 * by_row.sum(axis=0))

    return Entries(
        magnitudes=magnitudes,
        weights=(magnitudes != 0) / jnp.where(is_corner, 1, jnp.maximum(counts, 1)),
        spread=lambda u: u[:count, None, None] + u[count:, None] + u[count:],
        collect=collect,
    )


def tabled(values: Array, rows: Any, columns: Any, b: Array, n: int) -> Entries:
    """From the entries (m + 1, places) of matrices with one pattern, of which C is the last."""
    count = len(values)
    is_present = (values != 0).astype(b.dtype)
    weights = is_present / jnp.maximum(is_present.sum(axis=1, keepdims=True), 1)
    ends = count + np.stack([np.append(rows, [n]), np.append(columns, [n])])
    b = jnp.pad(b, (0, 1))[:, None]

    def collect(terms: Array) -> Array:
        return jnp.pad(terms.sum(axis=1), (0, n + 1)).at[ends].add(terms.sum(axis=0))

    return Entries(
        magnitudes=jnp.hstack([jnp.abs(values), b]),
        weights=jnp.hstack([weights, b != 0]),
        spread=lambda u: u[:count, None] + u[ends[0]] + u[ends[1]],
        collect=collect,
    )


class _Search(NamedTuple):
    """The state of conjugate gradients."""

    steps: Any
    u: Any
    residual: Any
    direction: Any
    size: Any  # of the last preconditioned residual


def fit(xp: ModuleType, entries: Entries, size: int) -> tuple[Any, Any]:
    """u, and which of its unknowns occur in any entry."""
    logs = xp.log2(xp.where(entries.magnitudes != 0, entries.magnitudes, 1))

    def refit(carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        number, u, _ = carry
        errors = logs + entries.spread(u)
        below = xp.where(number == 0, 0, xp.minimum(errors, 0)) / _OUTLIER_BITS
        weights = entries.weights / (1 + below**2)
        totals = entries.collect(weights)
        diagonal = xp.where(totals > 0, totals, 1)

        def step(last: _Search) -> _Search:
            preconditioned = last.residual / diagonal
            size = xp.sum(last.residual * preconditioned)
            direction = preconditioned + size / last.size * last.direction
            image = entries.collect(weights * entries.spread(direction)) + _RIDGE * diagonal * direction
            length = size / xp.sum(direction * image)
            return _Search(
                last.steps + 1, last.u + length * direction, last.residual - length * image, direction, size
            )

        def goes_on(last: _Search) -> Any:
            return (last.steps < _MOST_STEPS) & (xp.max(xp.abs(last.residual / diagonal)) > _RESIDUAL_BITS)

        residual = -entries.collect(weights * errors)
        first = _Search(xp.int32(0), u, residual, direction=xp.zeros_like(u), size=xp.ones((), u.dtype))
        return number + 1, _while(xp, goes_on, step, first).u, totals > 0

    start = (xp.int32(0), xp.zeros(size, logs.dtype), xp.zeros(size, bool))
    _, u, occurs = _while(xp, lambda carry: carry[0] < _ROUNDS, refit, start)
    return u, occurs


def _while(xp: ModuleType, goes_on: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    if xp is not np:
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state
