"""The central path under a unit diagonal, by the method of Helmberg, Rendl, Vanderbei and Wolkowicz.

Only the diagonal d of the slack is unknown. With W = Z⁻¹, Newton's step towards X Z = μ I is

    Re(X ∘ W̄) Δd = μ diag W − 1,      X + ΔX = μ W − X Diag(Δd) W, made Hermitian.

From a solution it takes some five steps, each a tenth of the work of a general one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import blocks, factorisations
from jaxsdp.linalg.arrays import inner, matmul
from jaxsdp.linalg.stacks import Stacks
from jaxsdp.model.blockwise.factors import cost_on
from jaxsdp.model.problem import Problem
from jaxsdp.solvers.interior_point.central_path import CENTRED, MOST_STEPS, Centre

# The first X has this share of the identity.
_IDENTITY_SHARE = 0.1
# A step that leaves the cone is cut by this factor.
_BACKTRACKING = 0.6


class _Search(NamedTuple):
    X: Array
    d: Array
    primal_step: Array
    dual_step: Array
    factor: Array  # of X
    distance: Array  # of X from the centre
    next_distance: Array  # after a full step: the square of Newton's decrement
    steps: Array


def centre(problem: Problem, gap: Array, factor: Array | None, y: Array) -> Centre:
    """The point with this complementarity, from the factor and the multipliers of a solution."""
    n = problem.n
    cost = cost_on(Stacks.whole(n), problem).reshape(n, n)
    is_diagonal = jnp.eye(n, dtype=bool)
    mu = gap / n

    def with_newton_step(last: _Search, X: Array, d: Array, factor: Array, dual_factor: Array) -> _Search:
        root = blocks.invert_lower(dual_factor)
        W = matmul(blocks.dagger(root), root)
        residual = mu * blocks.diagonal(W) - 1
        schur = factorisations.cholesky((X * W.conj()).real)
        change = factorisations.solve_cholesky(schur, residual[:, None])[:, 0]
        return last._replace(
            X=X,
            d=d,
            primal_step=mu * W - X - blocks.hermitian_part(matmul(X * change, W)),
            dual_step=change,
            factor=factor,
            distance=last.next_distance,
            next_distance=jnp.abs(inner(change, residual)) / mu,
        )

    def next_trip(last: _Search) -> _Search:
        X = last.X + last.primal_step
        d = last.d + last.dual_step
        factors = factorisations.cholesky(X), factorisations.cholesky(jnp.where(is_diagonal, d, cost))
        primal_holds, dual_holds = (jnp.isfinite(each[-1, -1]) for each in factors)

        def cut() -> _Search:
            return last._replace(
                primal_step=last.primal_step * jnp.where(primal_holds, 1, _BACKTRACKING).astype(mu.dtype),
                dual_step=last.dual_step * jnp.where(dual_holds, 1, _BACKTRACKING).astype(mu.dtype),
                next_distance=infinity,
            )

        found = lax.cond(primal_holds & dual_holds, lambda: with_newton_step(last, X, d, *factors), cut)
        return found._replace(steps=last.steps + 1)

    def goes_on(search: _Search) -> Array:
        return (search.distance > CENTRED[problem.real.name]) & (search.steps < MOST_STEPS)

    # The first step goes to the solution, from a point that is surely inside.
    identity = is_diagonal.astype(cost.dtype)
    solution = identity if factor is None else matmul(factor, blocks.dagger(factor))
    dominant = problem.cost.row_sums + mu
    infinity = jnp.full_like(mu, jnp.inf)
    first = _Search(
        X=identity,
        d=dominant,
        primal_step=(1 - _IDENTITY_SHARE) * (solution - identity),
        dual_step=blocks.diagonal(cost) + problem.sign * y + mu - dominant,
        factor=identity,
        distance=infinity,
        next_distance=infinity,
        steps=jnp.int32(0),
    )
    last = lax.while_loop(goes_on, next_trip, first)
    return Centre(
        factor=last.factor.ravel(),
        y=blocks.diagonal(cost) - last.d,
        w=jnp.ones_like(y),
        compliance=jnp.zeros_like(y),
        pulls=jnp.full((2, n), 0.5, y.dtype),
        mu=mu,
        distance=last.distance,
    )
