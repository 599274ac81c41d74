"""One step of the Riemannian trust-region method (Absil, Baker and Gallivan), with Steihaug's truncated CG.

Lengths are in the norm of the preconditioner.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import loops
from jaxsdp.linalg.arrays import divide, inner, select
from jaxsdp.solvers.low_rank.structured import lagrangian
from jaxsdp.solvers.low_rank.structured.lagrangian import Model, Multipliers, Point, Structured

# CG stops once it has reduced its residual to the relative size of the gradient, within the first two
# numbers; or after so many products.
_LEAST_FORCING = 0.003
_FORCING = 0.1
_MOST_PRODUCTS = 300
_PRODUCTS_PER_WAIT = 4  # on an accelerator: see `loops`
# A step is taken if it gives the first share of the decrease that the model predicts. The radius shrinks
# below the second, and grows above the third.
_ACCEPTED = 0.05
_POOR = 0.25
_GOOD = 0.75
_SHRINKING = 0.3
_GROWTH = 2.5


class Outcome(NamedTuple):
    point: Point
    radius: Array
    # What the model promised, if its minimum lay within the radius. Otherwise infinity.
    remaining: Array


class _Search(NamedTuple):
    step: Array
    residual: Array
    direction: Array
    square: Array  # of the residual
    products: Array  # (3,): step · step, step · direction and direction · direction
    decrease: Array
    is_cut: Array
    steps: Array


def step(problem: Structured, multipliers: Multipliers, point: Point, radius: Array) -> Outcome:
    """A radius of zero stands for the length of the first preconditioned step."""
    model = lagrangian.model_at(problem, multipliers, point)
    # While multipliers move, an exact step would be wasted.
    value = jnp.abs(lagrangian.objective(problem, point)) if multipliers.y is None else 0
    found, radius = _truncated_cg(model, radius, value)
    candidate = lagrangian.point_at(problem, point.factor + found.step)
    # Near the end both decreases are lost in rounding, and the model is believed.
    rounding = lagrangian.rounding(problem, point)
    actual = lagrangian.decrease(problem, multipliers, point, candidate)
    ratio = jnp.nan_to_num(divide(actual + rounding, found.decrease + rounding))
    taken = jnp.where(found.is_cut, radius, jnp.sqrt(found.products[0]))
    grown = jnp.where((ratio > _GOOD) & found.is_cut, _GROWTH * radius, radius)
    return Outcome(
        point=select(ratio > _ACCEPTED, candidate, point),
        radius=jnp.where(ratio < _POOR, _SHRINKING * taken, grown),
        remaining=jnp.where(found.is_cut & (found.decrease > rounding), jnp.inf, found.decrease),
    )


def _truncated_cg(model: Model, radius: Array, value: Array | float) -> tuple[_Search, Array]:
    preconditioned = model.precondition(model.gradient)
    first = jnp.maximum(inner(model.gradient, preconditioned), 0)
    radius = jnp.where(radius > 0, radius, jnp.sqrt(first))
    forcing = jnp.where(value > 0, jnp.clip(divide(first, value) ** 0.5, _LEAST_FORCING, _FORCING), _FORCING)

    def goes_on(search: _Search) -> Array:
        return ~search.is_cut & (search.square > forcing**2 * first) & (search.steps < _MOST_PRODUCTS)

    def iterate(search: _Search) -> _Search:
        image = model.hessian(search.direction)
        curvature = inner(search.direction, image)
        ss, sd, dd = search.products
        to_edge = divide(jnp.sqrt(jnp.maximum(sd * sd + dd * (radius * radius - ss), 0)) - sd, dd)
        is_cut = search.square >= curvature * to_edge
        alpha = jnp.where(is_cut, to_edge, divide(search.square, curvature))
        residual = search.residual + alpha * image
        preconditioned = model.precondition(residual)
        square = inner(residual, preconditioned)
        beta = divide(square, search.square)
        products = ss + alpha * (2 * sd + alpha * dd), beta * (sd + alpha * dd), square + beta * beta * dd
        return _Search(
            step=search.step + alpha * search.direction,
            residual=residual,
            direction=beta * search.direction - preconditioned,
            square=square,
            products=jnp.stack(products),
            decrease=search.decrease + alpha * (2 * search.square - alpha * curvature),
            is_cut=is_cut,
            steps=search.steps + 1,
        )

    zero = jnp.zeros_like(first)
    start = _Search(
        step=jnp.zeros_like(preconditioned),
        residual=model.gradient,
        direction=-preconditioned,
        square=first,
        products=jnp.stack([zero, zero, first]),
        decrease=zero,
        is_cut=jnp.bool_(False),
        steps=jnp.int32(0),
    )
    return loops.while_loop(goes_on, iterate, start, run=_PRODUCTS_PER_WAIT), radius
