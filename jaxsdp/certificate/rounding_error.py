"""Allowances for rounding. Each is added on the side that weakens the bound.

They are error estimates from the standard model of floating point, and not interval arithmetic. `Slack.norm`
limits the terms that make up the slack, so that terms which cancel still count in full.
"""

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import divide, inner, sum_roundings
from jaxsdp.model.domains.base import Slack
from jaxsdp.model.problem import Problem

# Roundings in one entry of a slack that is formed, or in one value of a loss.
FEW_ROUNDINGS = 4


def _eps(slack: Slack) -> float:
    return float(jnp.finfo(slack.norm.dtype).eps)


def in_products(slack: Slack) -> Array:
    """Of λ from products with the slack: eps · roundings · norm. The domain counts the roundings."""
    return _eps(slack) * slack.roundings * slack.norm


def in_formed_slack(slack: Slack) -> Array:
    """Of λ from a slack that is formed, and so has no long sums in it: 4 · eps · norm."""
    return FEW_ROUNDINGS * _eps(slack) * slack.norm


def in_dual_value(problem: Problem, y: Array, z: Array) -> Array:
    """Of b · y: eps · (1 + the roundings of the sum) · Σ |bᵢ yᵢ|. For a set, b is its point nearest to z."""
    roundings = 1 + sum_roundings(y.size, y.dtype)
    terms = inner(jnp.abs(y), jnp.abs(problem.target.project(z)))
    return jnp.finfo(y.dtype).eps * roundings * terms


def in_loss(problem: Problem, slack: Slack, z: Array) -> Array:
    """Of the loss within h*(y), as an addition to λ: 4 · eps · |h(z)| / total."""
    return FEW_ROUNDINGS * _eps(slack) * divide(jnp.abs(problem.target.loss_at(z)), slack.total)
