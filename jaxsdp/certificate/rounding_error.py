"""Allowances for rounding. Each is added on the side that weakens the bound.

They are error estimates from the standard model of floating point, and not interval arithmetic. `Slack.norm`
limits the terms that make up the slack, so that terms which cancel still count in full.
"""

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import divide, sum_roundings
from jaxsdp.model.domains.base import Slack
from jaxsdp.model.problem import Problem

# Roundings in a short formula, such as one value of a loss.
FEW_ROUNDINGS = 4


def _eps(slack: Slack) -> float:
    return float(jnp.finfo(slack.norm.dtype).eps)


def in_products(slack: Slack) -> Array:
    """Of λ from products with the slack: eps · roundings · norm. The domain counts the roundings."""
    return _eps(slack) * slack.roundings * slack.norm


def in_eigensolver(slack: Slack) -> Array:
    """Of λ from a dense eigensolver: p(n) · eps · norm. See `eigenvalue_bounds.dense_roundings` for p."""
    return _eps(slack) * slack.eigensolver_roundings * slack.norm


def in_formed_slack(problem: Problem, slack: Slack) -> Array:
    """Of λ from forming the slack: eps · roundings · norm. The dense eigensolver adds its own error."""
    return _eps(slack) * forming_roundings(problem) * slack.norm


def forming_roundings(problem: Problem) -> float:
    """In one entry of C − A*(y), as a multiple of its terms' magnitudes.

    A rounding is at most eps / 2, so 2 covers an entry of a few terms at worst. The errors of many terms add
    up like a random walk, and stay far below the sum of their magnitudes.
    """
    return 2 + problem.domain.m**0.5 / 8


def in_dual_value(problem: Problem, y: Array, z: Array) -> Array:
    """Of b · y + offset: eps · ((2 + the roundings of the sum) · Σ |bᵢ yᵢ| + 2 |offset|)."""
    terms = (2 + sum_roundings(y.size, y.dtype)) * problem.target.conjugate_terms(y, z)
    return jnp.finfo(y.dtype).eps * (terms + 2 * jnp.abs(problem.offset))


def in_last_term(term: Array) -> Array:
    """Of λ · total and of adding it, or of λ as it is moved into y: 4 · eps · |term|."""
    return FEW_ROUNDINGS * jnp.finfo(term.dtype).eps * jnp.abs(term)


def in_loss(problem: Problem, slack: Slack, z: Array) -> Array:
    """Of the loss within h*(y), as an addition to λ: 4 · eps · |h(z)| / total."""
    return FEW_ROUNDINGS * _eps(slack) * divide(jnp.abs(problem.target.loss_at(z)), slack.total)
