"""The method of multipliers around descent on a factor, after Burer and Monteiro.

Descent lowers the augmented Lagrangian, and the multipliers move every few steps, without waiting for it to
finish. The penalty drifts so that the violation and the gradient, each as a change in the objective, fall
together.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg.arrays import divide, inner, length, select
from jaxsdp.model import penalties
from jaxsdp.solvers.low_rank import lbfgs
from jaxsdp.solvers.low_rank.lbfgs import Landscape, Walker

_EPOCH = 8
# The penalty moves by this factor when the violation is outside this range, as a multiple of the gradient.
_DRIFT, _LEAST, _MOST = 1.25, 0.25, 0.8
_MOST_BALANCE = 1e8


class Dual(NamedTuple):
    y: Array  # in the sign of the maximum
    penalty: Array  # one, or one for each measurement
    balance: Array  # what it is multiplied by


def augmented(landscape: Landscape, dual: Dual) -> Landscape:
    loss = penalties.Augmented(landscape.loss, dual.y, dual.balance * dual.penalty)
    return dataclasses.replace(landscape, loss=loss)


def advance(landscape: Landscape, walker: Walker, dual: Dual, count: Array) -> tuple[Walker, Dual]:
    """`count` steps of descent. The landscape's loss is the constraint."""
    end = walker.age + count

    def run(carry: tuple[Walker, Dual]) -> tuple[Walker, Dual]:
        walker, dual = carry
        steps = jnp.minimum(_EPOCH - walker.age % _EPOCH, end - walker.age)
        walker = lbfgs.advance(augmented(landscape, dual), walker, steps)
        moved, gradient = _moved(landscape, walker, dual)
        dual, gradient = select(walker.age % _EPOCH == 0, (moved, gradient), (dual, walker.gradient.factor))
        return walker._replace(gradient=walker.gradient._replace(factor=gradient)), dual

    return lax.while_loop(lambda carry: carry[0].age < end, run, (walker, dual))


def _moved(landscape: Landscape, walker: Walker, dual: Dual) -> tuple[Dual, Array]:
    """The next multipliers, and the last gradient carried over to them, so that L-BFGS keeps its memory."""
    z, root = walker.totals.z, jnp.sqrt(dual.penalty)
    y = augmented(landscape, dual).loss.gradient(z)
    violation = length((y - dual.y) / root) / dual.balance * length(y / root)
    slope = length(walker.gradient.factor) * jnp.sqrt(walker.totals.size)
    way = jnp.where(
        violation > _MOST * slope, 1, jnp.where((violation < _LEAST * slope) & (violation > 0), -1, 0)
    )
    balance = jnp.clip(dual.balance * _DRIFT ** way.astype(z.dtype), 1 / _MOST_BALANCE, _MOST_BALANCE)
    moved = Dual(y, dual.penalty, balance)

    jolt = landscape.domain.operator.adjoint_of_lifted(
        augmented(landscape, moved).loss.gradient(z) - y, walker.lifted
    )
    if landscape.domain.trace is not None:
        jolt -= divide(inner(walker.factor, jolt), walker.totals.size) * walker.factor
    return moved, walker.gradient.factor + jolt
