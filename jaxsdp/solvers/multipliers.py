"""The method of multipliers around descent on a factor, as in Burer and Monteiro's SDPLR.

Descent lowers the augmented Lagrangian. The multipliers move as soon as what is left of its gradient is small
beside the jolt that moving them gives it, which is Eckstein and Silva's relative criterion. The penalty rises
while descent finds its task easy, and falls while it does not.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg.arrays import divide, inner, length
from jaxsdp.model import penalties
from jaxsdp.solvers import factor_descent
from jaxsdp.solvers.factor_descent import Landscape, Walker

import os
_EPOCH = int(os.environ.get("EP", 8))
_SETTLED = float(os.environ.get("SE", 0.3))
_EASY, _HARD = int(os.environ.get("EA", 16)), int(os.environ.get("HA", 64))
_MOST_CHANGE = 1e8


class Dual(NamedTuple):
    y: Array  # in the sign of the maximum
    penalty: Array  # one, or one for each measurement
    balance: Array  # what it is multiplied by
    waited: Array  # steps since y last moved


def augmented(landscape: Landscape, dual: Dual) -> Landscape:
    loss = penalties.Augmented(landscape.loss, dual.y, dual.balance * dual.penalty)
    return dataclasses.replace(landscape, loss=loss)


def advance(landscape: Landscape, walker: Walker, dual: Dual, count: Array) -> tuple[Walker, Dual]:
    """`count` steps of descent. The landscape's loss is the constraint."""
    end = walker.age + count

    def run(carry: tuple[Walker, Dual]) -> tuple[Walker, Dual]:
        walker, dual = carry
        steps = jnp.minimum(_EPOCH - walker.age % _EPOCH, end - walker.age)
        walker = factor_descent.advance(augmented(landscape, dual), walker, steps)
        return _review(landscape, walker, dual._replace(waited=dual.waited + steps))

    return lax.while_loop(lambda carry: carry[0].age < end, run, (walker, dual))


def _review(landscape: Landscape, walker: Walker, dual: Dual) -> tuple[Walker, Dual]:
    def gradient(dual: Dual) -> Array:
        return augmented(landscape, dual).loss._gradient(walker.totals.z)

    def pull(change: Array) -> Array:
        image = landscape.domain.operator._lower(change, walker.lifted)
        if landscape.domain.trace is None:
            return image
        return image - divide(inner(walker.factor, image), walker.totals.size) * walker.factor

    y, due = gradient(dual), walker.age % _EPOCH == 0
    jolt = pull(y - dual.y)
    settled = due & (length(walker.gradient.factor) <= _SETTLED * length(jolt))
    slow = due & ~settled & (dual.waited % _HARD == 0)
    change = jnp.where(settled & (dual.waited <= _EASY), 1.5, jnp.where(slow, 0.7, 1))
    balance = jnp.clip(change * dual.balance, 1 / _MOST_CHANGE, _MOST_CHANGE)
    moved = settled | slow
    new = Dual(jnp.where(moved, y, dual.y), dual.penalty, balance, jnp.where(moved, 0, dual.waited))
    # The last gradient is carried over to the new Lagrangian, so that L-BFGS may keep its memory.
    carried = walker.gradient.factor + jnp.where(moved, change, 0) * jolt
    return walker._replace(gradient=walker.gradient._replace(factor=carried)), new
