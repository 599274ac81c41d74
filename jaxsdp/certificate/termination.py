"""When a point counts as solved, when rounding forbids that, and which status follows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp.model.scales import NEGLIGIBLE
from jaxsdp.model.solution import Residuals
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
# A value may be zero if it is within this multiple of its uncertainty. That is at least the next number of
# eps of its terms. A solver that can reach the precision must first bring it within the last number.
_ZERO_DISTANCE = 2
_LEAST_UNCERTAINTY = 16
_RESOLVED = 1e3


class GapBudget(NamedTuple):
    """How the tolerance is shared out before the eigenvalue is searched for. All but `rate` are relative."""

    rate: Array  # what one unit of λ adds to the gap, or to the dual residual
    known: Array  # the part of the gap that does not depend on λ
    rounding: Array  # the part that the rounding allowance takes
    aim: Array  # the part that is left for λ; if nothing is, as much as the rounding takes
    is_reachable: Array


class Findings(NamedTuple):
    """What one check has established."""

    within_tol: Array
    at_precision: Array | bool = False  # only rounding stands between the proof and the tolerance
    infeasible: Array | bool = False
    unbounded: Array | bool = False
    convex: Array | bool = True  # if not, nothing is proved, and `within_tol` means a stationary point


def gap_budget(tol: Array, *, rate: Array, known: Array, spent: Array, rounding: Array) -> GapBudget:
    """`spent` is the part of `known` that shares the tolerance with λ."""
    room = _AIMED_SHARE * tol - spent - rounding
    is_reachable = room > rounding * _LEAST_ROOM
    aim = jnp.where(is_reachable, room, rounding)
    return GapBudget(rate=rate, known=known, rounding=rounding, aim=aim, is_reachable=is_reachable)


def is_within_tol(residuals: Residuals, priced_violation: Array, budget: GapBudget, tol: Array) -> Array:
    """All three residuals are at most tol, and the violation, priced at y, is at most twice that.

    An infeasible point can beat the optimum, and so meet a loose bound by chance. The last test prevents it.
    """
    return jnp.all(jnp.stack(residuals) <= tol) & (priced_violation <= 2 * tol + budget.rounding)


def near_zero(
    objective: Array, least_scale: Array, floor: Array, error: Array, can_go_on: Array | bool
) -> tuple[Array, Array]:
    """For an objective that is so small that its relative `error` was measured against the floor.

    Returns a factor for the residuals, which puts `least_scale` in the floor's place if the value is plainly
    not zero; and whether the point may count as solved. Terms of 1e10 can leave a value of 3, which looks
    like zero at first. So a solver that `can_go_on` towards the precision has to.
    """
    rounding = jnp.finfo(floor.dtype).eps * floor / NEGLIGIBLE
    uncertainty = error * floor
    has_floor = floor > least_scale
    may_be_zero = jnp.abs(objective) <= _ZERO_DISTANCE * (uncertainty + _LEAST_UNCERTAINTY * rounding)
    factor = jnp.where(has_floor & ~may_be_zero, floor / least_scale, 1)
    return factor, ~(has_floor & may_be_zero & can_go_on & (uncertainty > _RESOLVED * rounding))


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
    findings: Findings, *, real: jnp.dtype, is_broken: Array, driver: Array | int, solver: Array | int
) -> Array:
    """The status code. `driver` and `solver` are RUNNING, or the status with which each would give up."""
    success = jnp.where(findings.convex, Status.SOLVED.value, Status.STATIONARY.value)
    # Each rule overrides those before it.
    rules = [
        (findings.at_precision, precision_status(real)),
        (solver != RUNNING, solver),
        (findings.unbounded, Status.UNBOUNDED.value),
        (findings.infeasible, Status.INFEASIBLE.value),
        (findings.within_tol, success),
        (is_broken, Status.NOT_FINITE.value),
        (driver == Status.INVALID_INPUT.value, driver),
    ]
    code = jnp.asarray(driver)
    for applies, outcome in rules:
        code = jnp.where(applies, outcome, code)
    return code.astype(jnp.int32)
