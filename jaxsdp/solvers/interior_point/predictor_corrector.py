"""One predictor-corrector step of the interior-point method, on a `Form`.

The primal is: minimise <C, X> with A(X) = w and w between its ends. The dual slack is Z = C − A*(y). Neither
side need be feasible. The direction is that of Helmberg, Rendl, Vanderbei and Wolkowicz, of Kojima, Shindoh
and Hara, and of Monteiro:

    ΔZ = C − Z − A*(y + Δy),      ΔX = τ Z⁻¹ − X − X ΔZ Z⁻¹, made Hermitian,

with Δy chosen so that A(X + ΔX) = w + Δw. Mehrotra's predictor has τ = 0, and tells the corrector its τ and
the product ΔX ΔZ that the linearisation drops. The rules for τ and the step are Toh, Todd and Tütüncü's.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import blocks, factorisations
from jaxsdp.linalg.arrays import divide, inner, length, scale_rows, select
from jaxsdp.linalg.blocks import dagger, hermitian_part, times
from jaxsdp.linalg.tree import add, dot
from jaxsdp.model.blockwise.groups import Point
from jaxsdp.solvers.interior_point.standard_form import Form, Stacks

_MOST_REFINEMENTS, _IDLE_REFINEMENTS, _MOST_RETREATS = 12, 3, 12
_LONGEST_MEND = 1e4
# The way in which w moves away from its lower end, and from its upper end.
_INWARD = np.array([[1], [-1]], np.int8)


class Variables(NamedTuple):
    """A point, or a direction."""

    primal: Stacks
    dual: Stacks
    y: Array
    w: Array
    room: Array  # (2, m): from w to each end; 1 where there is none, or where the two are equal
    price: Array  # (2, m): the multiplier of that room, or 0


class Errors(NamedTuple):
    primal: Array  # w − A(X)
    dual: Stacks  # C − Z − A*(y)
    gap: Array  # the complementarity


class _Mending(NamedTuple):
    rounds: Array
    way: Variables
    missing: Array  # w + Δw − A(X + ΔX)
    y: Array  # the last conjugate direction
    size: Array
    best: Variables  # the way that has missed by least
    least: Array
    idle: Array  # rounds since then


def open_ends(form: Form) -> Array:
    """(2, m): which ends are those of an inequality."""
    return jnp.isfinite(form.ends) & (form.ends[0] < form.ends[1])


def errors(form: Form, costs: Stacks, at: Variables) -> Errors:
    dual = add(add(costs, -1, at.dual), -1, form.adjoint(at.y))
    primal = jnp.where(jnp.isfinite(form.ends).any(axis=0), at.w - form.measure(at.primal), 0)
    return Errors(primal, dual, _gap(at))


def _gap(at: Variables) -> Array:
    return dot((at.primal, at.room), (at.dual, at.price))


def roots_of(at: Variables) -> Stacks:
    """The Cholesky factors of X and of Z, as stacks (2, count, order, order)."""
    return tuple(blocks.cholesky(jnp.stack(pair)) for pair in zip(at.primal, at.dual, strict=True))


def step(
    form: Form, at: Variables, roots: Stacks, off: Errors, allowed: Array, shift: Array, early: Array
) -> tuple[Variables, Stacks, Array]:
    """The next point, its roots, which are NaN on failure, and the shift that the Schur complement needed.

    A(X) may err by `allowed`, for Aᵢ of norm one. `shift` is that of the last step. While it is `early`,
    what rounding has added to y along dependent constraints is taken out again.
    """
    inverse_roots = tuple(map(blocks.invert_lower, roots))
    inverses = tuple(times(dagger(pair[1]), pair[1]) for pair in inverse_roots)
    points = (
        Point(x, r[0], z, i[1]) for x, r, z, i in zip(at.primal, roots, inverses, inverse_roots, strict=True)
    )
    is_open = open_ends(form)
    give = divide(1, jnp.sum(at.price / at.room, axis=0))  # how far w yields to a change in y
    solve, shift, added = _factorised(
        form.schur(tuple(points)), give, jnp.isfinite(form.ends).any(axis=0), shift
    )
    weights = jnp.where(jnp.isfinite(form.ends).any(axis=0), divide(1, form.norms), 0)
    barrier = sum(x.shape[0] * x.shape[1] for x in at.primal) + jnp.sum(is_open, dtype=off.gap.dtype)

    def sandwich(left: Stacks, middle: Stacks) -> Stacks:
        # Z⁻¹ goes in as two factors. As one, it would spread the rounding into directions where X is tiny.
        parts = zip(left, middle, inverse_roots, strict=True)
        return tuple(hermitian_part(times(a, times(times(b, dagger(c[1])), c[1]))) for a, b, c in parts)

    def refine(last: _Mending) -> _Mending:
        """A plain solve, and then conjugate gradients, which undo the shift and the rounding."""
        solved = solve(last.missing - jnp.where(early & (last.rounds == 0), added * (at.y + last.way.y), 0))
        size = inner(last.missing, solved)
        y = solved + jnp.where(last.rounds > 1, divide(size, last.size), 0) * last.y
        pull = form.adjoint(y)
        primal = sandwich(at.primal, pull)
        effect = form.measure(primal) + give * y
        share = jnp.where(last.rounds == 0, 1, jnp.clip(divide(size, inner(y, effect)), 0, _LONGEST_MEND))
        way = last.way._replace(
            primal=add(last.way.primal, share, primal),
            dual=add(last.way.dual, -share, pull),
            y=last.way.y + share * y,
            w=last.way.w - share * give * y,
        )
        missing = last.missing - share * effect
        miss = length(weights * missing)
        better = (last.rounds == 0) | (miss < last.least)
        record = select(better, (way, miss, jnp.int32(0)), (last.best, last.least, last.idle + 1))
        return _Mending(last.rounds + 1, way, missing, y, size, *record)

    # The predictor and the corrector are two passes of one loop, which halves the compiling.
    def improve(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        way, left, dropped, target, _, last_sizes = carry
        aims = jnp.where(is_open, (target - dropped) / at.room, 0)
        way = way._replace(
            primal=add(add(way.primal, target, inverses), -1, sandwich(left, way.dual)),
            w=way.w + give * jnp.sum(_INWARD * aims, axis=0),
        )
        missing = off.primal + way.w - form.measure(way.primal)
        most = jnp.where(index == 0, 3, _MOST_REFINEMENTS)
        zero = jnp.int32(0)
        way = lax.while_loop(
            lambda last: (last.least > allowed) & (last.rounds < most) & (last.idle < _IDLE_REFINEMENTS),
            refine,
            _Mending(zero, way, missing, jnp.zeros_like(missing), 0 * target, way, target + jnp.inf, zero),
        ).best
        room = jnp.where(is_open, _INWARD * way.w, 0)
        way = way._replace(room=room, price=aims - at.price * (1 + room / at.room))

        caution = jnp.where(index == 0, 0.98, 0.9 + 0.09 * jnp.min(last_sizes))
        sizes = caution / jnp.maximum(_shrink_rates(at, inverse_roots, way), caution)
        fall = jnp.clip(_gap(_moved(at, way, sizes)) / off.gap, 0, 1)
        target = fall ** jnp.maximum(1, 3 * jnp.min(sizes) ** 2) * off.gap / barrier
        return way, way.primal, way.room * way.price, target, sizes, sizes

    zeros = jnp.zeros_like(at.room)
    way = Variables(jax.tree.map(jnp.negative, at.primal), off.dual, 0 * at.y, -give * at.y, zeros, zeros)
    ones = jnp.ones(2, off.gap.dtype)
    way, *_, sizes = lax.fori_loop(0, 2, improve, (way, at.primal, zeros, 0 * off.gap, ones, ones))
    return *_retreat(at, roots, way, sizes), shift


def _factorised(
    schur: Array, give: Array, used: Array, last: Array
) -> tuple[Callable[[Array], Array], Array, Array]:
    """Solves with the Schur complement; its shift, and what that adds to the diagonal.

    The shift grows until Cholesky's method works, which lets constraints be dependent.
    """
    eps, diagonal = jnp.finfo(give.dtype).eps, jnp.diagonal(schur) + give
    # An empty constraint is given a size, so that its multiplier can grow if it is violated.
    least = jnp.max(diagonal, initial=0) * eps**2
    scale = jnp.where(used, lax.rsqrt(jnp.where(diagonal > 0, diagonal, jnp.where(least > 0, least, 1))), 0)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = 4 * carry[0]
        shifted = jnp.where(jnp.eye(give.size, dtype=bool), 1 + shift, scale_rows(scale, schur) * scale)
        return shift, factorisations.cholesky(shifted.T).T

    def failed(carry: tuple[Array, Array]) -> Array:
        return jnp.isnan(jnp.sum(jnp.diagonal(carry[1]))) & (carry[0] < 0.1)

    shift, upper = lax.while_loop(
        failed, attempt, (jnp.maximum(last / 8, eps / 4), jnp.full_like(schur, jnp.nan))
    )
    return (
        lambda vector: scale * factorisations.solve_cholesky(upper.T, (scale * vector)[:, None])[:, 0],
        shift,
        divide(shift, scale**2),
    )


def _shrink_rates(at: Variables, inverse_roots: Stacks, way: Variables) -> Array:
    """One over the longest primal step that stays in the cone, and the same for the dual."""
    scalars = jnp.stack([-way.room / at.room, -divide(way.price, at.price)]).max(axis=(1, 2), initial=0)
    changes = map(jnp.stack, zip(way.primal, way.dual, strict=True))
    rates = (blocks.shrink_rates(*pair).max(axis=1) for pair in zip(inverse_roots, changes, strict=True))
    return functools.reduce(jnp.maximum, rates, scalars)


def _moved(at: Variables, way: Variables, sizes: Array) -> Variables:
    sides = (0, 1, 1, 0, 0, 1)
    return Variables(
        *(add(part, sizes[side], change) for part, change, side in zip(at, way, sides, strict=True))
    )


def _retreat(at: Variables, roots: Stacks, way: Variables, sizes: Array) -> tuple[Variables, Stacks]:
    """Take the step, or as much of it as Cholesky's method confirms."""

    def attempt(carry: tuple[Array, Array, Stacks, Array]) -> tuple[Array, Array, Stacks, Array]:
        count, sizes, _, good = carry
        sizes = jnp.where(good | (count == 0), sizes, 0.7 * sizes)
        roots = roots_of(_moved(at, way, sizes))
        sums = functools.reduce(jnp.add, (blocks.diagonal(pair).sum(axis=(1, 2)) for pair in roots))
        return count + 1, sizes, roots, jnp.isfinite(sums)

    start = (jnp.int32(0), sizes, roots, jnp.zeros(2, bool))
    _, sizes, roots, _ = lax.while_loop(lambda c: ~c[3].all() & (c[0] < _MOST_RETREATS), attempt, start)
    return _moved(at, way, sizes), roots
