"""MINRES, of Paige and Saunders, for a symmetric system of pytrees that may be indefinite or singular.

It minimises the residual over a Krylov space that starts from the right side. So a singular direction is
never entered unless the right side has a part along it, and then the residual shows that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import loops
from jaxsdp.linalg.arrays import divide
from jaxsdp.linalg.tree import add, dot, scaled

Linear = Callable[[Any], Any]

_STEPS_PER_WAIT = 8  # on an accelerator: see `loops`


class Result(NamedTuple):
    x: Any
    converged: Array
    steps: Array


class _State(NamedTuple):
    x: Any
    # Lanczos: the last two vectors, not yet normalised, their lengths, and the last one preconditioned.
    older: Any
    newer: Any
    older_beta: Array
    beta: Array
    preconditioned: Any
    # The QR factorisation of the tridiagonal matrix: the last rotation, and what that leaves for later.
    cosine: Array
    sine: Array
    delta: Array
    epsilon: Array
    older_direction: Any
    direction: Any
    residual: Array  # in the norm of the preconditioner
    gave_up: Array
    steps: Array


def minres(
    product: Linear,
    right: Any,
    precondition: Linear,
    *,
    tol: Array | float,
    max_steps: Array | int,
    is_too_long: Callable[[Any], Array],
    needs_curvature: bool = False,
) -> Result:
    """Solve product(x) = right to the relative residual `tol`. `precondition` must be positive definite.

    It gives up once x `is_too_long`. With `needs_curvature` it also does so on finding a direction of
    negative curvature, by the test of Liu and Roosta. x is then a descent direction for the quadratic
    <x, product(x)> / 2 − <right, x>.
    """

    def step(state: _State) -> _State:
        vector = scaled(divide(1, state.beta), state.preconditioned)
        image = add(product(vector), -divide(state.beta, state.older_beta), state.older)
        alpha = dot(vector, image)
        image = add(image, -divide(alpha, state.beta), state.newer)
        preconditioned = precondition(image)
        beta = jnp.sqrt(jnp.maximum(dot(image, preconditioned), 0))

        delta = state.cosine * state.delta + state.sine * alpha
        pivot = state.sine * state.delta - state.cosine * alpha
        gamma = jnp.hypot(pivot, beta)
        cosine = divide(pivot, gamma)
        sine = jnp.where(gamma > 0, divide(beta, gamma), 1)
        direction = add(add(vector, -state.epsilon, state.older_direction), -delta, state.direction)
        direction = scaled(divide(1, gamma), direction)

        step_size = cosine * state.residual
        is_concave = needs_curvature & (state.cosine * pivot >= 0)
        # The full step would go uphill along this direction, so it is reversed.
        step_size = jnp.where(is_concave, -step_size, step_size)
        x = add(state.x, step_size, direction)
        return _State(
            x=x,
            older=state.newer,
            newer=image,
            older_beta=state.beta,
            beta=beta,
            preconditioned=preconditioned,
            cosine=cosine,
            sine=sine,
            delta=-state.cosine * beta,
            epsilon=state.sine * beta,
            older_direction=state.direction,
            direction=direction,
            residual=sine * state.residual,
            gave_up=is_concave | (gamma == 0) | is_too_long(x),
            steps=state.steps + 1,
        )

    zeros = jax.tree.map(jnp.zeros_like, right)
    preconditioned = precondition(right)
    size = jnp.sqrt(dot(right, preconditioned))
    zero = jnp.zeros_like(size)
    first = _State(
        x=zeros,
        older=zeros,
        newer=right,
        older_beta=zero,
        beta=size,
        preconditioned=preconditioned,
        cosine=zero - 1,
        sine=zero,
        delta=zero,
        epsilon=zero,
        older_direction=zeros,
        direction=zeros,
        residual=size,
        gave_up=jnp.bool_(False),
        steps=jnp.int32(0),
    )

    def goes_on(state: _State) -> Array:
        return (state.residual > tol * size) & ~state.gave_up & (state.steps < max_steps)

    last = loops.while_loop(goes_on, step, first, run=_STEPS_PER_WAIT)
    return Result(x=last.x, converged=(last.residual <= tol * size) & ~last.gave_up, steps=last.steps)
