"""The derivative of a solution: K Δ = −∂F, solved by MINRES and then checked.

No threshold says which directions are singular. K is singular where X or y is not unique, but that matters
only if the right side has a part along such a direction, and then the system has no solution. So a gradient
that does not depend on what is undetermined is finite, and one that does is NaN. A system that is merely
ill-conditioned is solved in full, for as long as the precision gives its solution two digits.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsdp.linalg.arrays import divide
from jaxsdp.linalg.minres import Linear, minres
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.linalg.tree import add, scaled
from jaxsdp.model.problem import Problem
from jaxsdp.sensitivity.conditions import Conditions
from jaxsdp.sensitivity.newton import MOST_PRODUCTS, Refined, for_batches

# Rounding leaves MINRES with a larger residual than it believes. If that is over this many times its aim,
# iterative refinement follows, for up to the next number of rounds in all. Each is solved to the third share
# of its residual, and the solution is accepted once a correction is below the last share of it.
_RESIDUAL_MARGIN = 10
_MOST_ROUNDS = 4
_ROUND_TOL = 0.03
_SMALL_CORRECTION = 5e-3
# The error in F, times the factor by which K⁻¹ lengthened the right side, estimates the relative error of the
# derivative. This is the most that it may be.
MOST_ERROR = 2e-2
# Projecting the right side on the tangent space leaves this many eps of it as noise.
_PROJECTION_ROUNDINGS = 8


@jax.custom_jvp
def solution(conditions: Conditions, problem: Problem, refined: Refined) -> Any:
    """The refined point, as a function of the problem. It has derivatives of every order."""
    return refined.point


@solution.defjvp
@standard_promotion()
def _solution_jvp(primals: tuple[Conditions, Problem, Refined], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    conditions, problem, refined = primals
    point = solution(conditions, problem, refined)
    jacobian = conditions.fixed_jacobian(problem, point)
    _, change = jax.jvp(lambda problem: conditions.residual(problem, point), (problem,), (tangents[1],))

    def product(direction: Any) -> Any:
        """K, made regular by the metric on the directions in which the point may not move."""
        normal = add(direction, -1, conditions.tangent(problem, point, direction))
        return add(jacobian(direction), 1, conditions.times_metric(normal))

    solve = functools.partial(for_batches(problem, _checked_solve), conditions, problem, refined)
    return point, jax.tree.map(jnp.negative, symmetric_solve(product, change, solve))


class _Round(NamedTuple):
    number: Array
    x: Any
    residual: Any
    holds: Array


def _checked_solve(conditions: Conditions, problem: Problem, refined: Refined, right: Any) -> Any:
    """K⁻¹ times the right side, or NaN. Zero gives zero, so that a loss can mask out a member of a batch."""
    jacobian = conditions.fixed_jacobian(problem, refined.point)
    largest = functools.reduce(
        jnp.maximum, (jnp.max(jnp.abs(part), initial=0) for part in jax.tree.leaves(right))
    )
    whole = scaled(divide(1, largest), right)  # so that no square vanishes
    right = conditions.tangent(problem, refined.point, conditions.tangent(problem, refined.point, whole))
    size = conditions.residual_length(right)
    # At a solution of rank one the projection leaves only rounding, some of it along singular directions.
    noise = _PROJECTION_ROUNDINGS * jnp.finfo(size.dtype).eps * conditions.residual_length(whole)
    accuracy = jnp.maximum(refined.accuracy, divide(noise, size))

    def next_round(last: _Round) -> _Round:
        found = minres(
            jacobian,
            last.residual,
            conditions.preconditioner(problem, refined.point),
            tol=jnp.where(last.number == 0, accuracy, _ROUND_TOL),
            max_steps=MOST_PRODUCTS,
            is_too_long=lambda x: refined.error * conditions.length(x) > MOST_ERROR * size,
        )
        x = add(last.x, 1, found.x)
        residual = add(right, -1, jacobian(x))
        holds = conditions.residual_length(residual) <= _RESIDUAL_MARGIN * accuracy * size
        holds |= conditions.length(found.x) <= _SMALL_CORRECTION * conditions.length(x)
        number = jnp.where(found.converged, last.number + 1, _MOST_ROUNDS)
        return _Round(number=number, x=x, residual=residual, holds=holds & found.converged)

    first = _Round(
        number=jnp.where(refined.is_settled, 0, _MOST_ROUNDS).astype(jnp.int32),
        x=jax.tree.map(jnp.zeros_like, right),
        residual=right,
        holds=largest == 0,
    )
    last = lax.while_loop(lambda each: ~each.holds & (each.number < _MOST_ROUNDS), next_round, first)
    x = add(last.x, 1, conditions.over_metric(add(whole, -1, right)))
    return scaled(jnp.where(last.holds, largest, jnp.nan), x)


def symmetric_solve(product: Linear, right: Any, solve: Linear) -> Any:
    """solve(right), in a form that JAX can transpose and differentiate.

    The map is symmetric only over the reals, so JAX is shown one real vector.
    """

    def parts_of(vector: Any) -> Any:
        return jax.tree.map(lambda leaf: (leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else leaf, vector)

    flat, unravel = ravel_pytree(parts_of(right))

    def restored(flat: Array) -> Any:
        def joined(like: Array, parts: Any) -> Array:
            return lax.complex(*parts) if jnp.iscomplexobj(like) else parts

        return jax.tree.map(joined, right, unravel(flat))

    def on_flat(function: Linear, flat: Array) -> Array:
        return ravel_pytree(parts_of(function(restored(flat))))[0]

    matvec = functools.partial(on_flat, product)
    return restored(
        lax.custom_linear_solve(matvec, flat, lambda _, flat: on_flat(solve, flat), symmetric=True)
    )
