"""How the tolerance is shared out, when rounding forbids meeting it, and which status follows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp.certificate.accuracy import Verdict
from jaxsdp.model.status import RUNNING, Status

# The share of the tolerance that a proof aims for. The rest covers the rounding of the gap itself.
_AIMED_SHARE = 0.99
# A proof is tried if the room for its eigenvalue is at least this share of the rounding allowance.
_LEAST_ROOM = 1 / 8
# A primal residual of this many eps is as small as rounding lets it be.
_ROUNDED_RESIDUAL = 64
# An allowance above this relative size comes from a trace that is far too loose, and not from the precision.
_LOOSE_TRACE = 0.01
# The eigenvalue has met its aim if it is within this factor of it.
_AIM_SLACK = 1.01


class GapBudget(NamedTuple):
    """How the tolerance is shared out before the eigenvalue is searched for. All but `rate` are relative."""

    rate: Array  # what one unit of λ adds to the gap, or to the dual residual
    known: Array  # the part of the gap that does not depend on λ
    rounding: Array  # the part that the rounding allowance takes
    aim: Array  # the part that is left for λ; if nothing is, as much as the rounding takes
    is_reachable: Array


class Findings(NamedTuple):
    """What one check has established, apart from the accuracy."""

    at_precision: Array | bool = False  # only rounding stands between the proof and the tolerance
    infeasible: Array | bool = False
    unbounded: Array | bool = False
    convex: Array | bool = True  # if not, nothing is proved, and the tolerance means a stationary point


def gap_budget(tol: Array, *, rate: Array, known: Array, spent: Array, rounding: Array) -> GapBudget:
    """`spent` is the part of `known` that shares the tolerance with λ."""
    room = _AIMED_SHARE * tol - spent - rounding
    is_reachable = room > rounding * _LEAST_ROOM
    aim = jnp.where(is_reachable, room, rounding)
    return GapBudget(rate=rate, known=known, rounding=rounding, aim=aim, is_reachable=is_reachable)


def is_at_precision(
    budget: GapBudget, excess: Array, primal: Array, tol: Array, total_is_tight: bool
) -> Array:
    """Whether the point is as good as rounding can show, and that is not enough for `tol`.

    `excess` is the limit that was proved on λ, above its mean under X.
    """
    at_precision = ~budget.is_reachable & (budget.known <= budget.rounding)
    at_precision &= excess * budget.rate <= _AIM_SLACK * budget.aim
    at_precision &= primal <= jnp.maximum(tol, _ROUNDED_RESIDUAL * jnp.finfo(primal.dtype).eps)
    return at_precision if total_is_tight else at_precision & (budget.rounding <= _LOOSE_TRACE)


def precision_status(real: jnp.dtype) -> int:
    """The status of a solve that rounding has stopped."""
    return (Status.NEEDS_X64 if real == jnp.float32 else Status.STALLED).value


def status(
    verdict: Verdict,
    findings: Findings,
    *,
    real: jnp.dtype,
    is_broken: Array,
    driver: Array | int,
    solver: Array | int,
) -> Array:
    """The status code. `driver` and `solver` are RUNNING, or the status with which each would give up."""
    success = jnp.where(findings.convex, Status.SOLVED.value, Status.STATIONARY.value)
    # Each rule overrides those before it.
    rules = [
        (findings.at_precision, precision_status(real)),
        (solver != RUNNING, solver),
        (verdict.is_lost, Status.NEEDS_X64.value),
        (findings.unbounded, Status.UNBOUNDED.value),
        (findings.infeasible, Status.INFEASIBLE.value),
        (verdict.is_met, success),
        (is_broken, Status.NOT_FINITE.value),
        (driver == Status.INVALID_INPUT.value, driver),
    ]
    code = jnp.asarray(driver)
    for applies, outcome in rules:
        code = jnp.where(applies, outcome, code)
    return code.astype(jnp.int32)
