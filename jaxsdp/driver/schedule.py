"""When to check, how hard to try for a proof, and when to give up.

These rules are a few scalar operations. They are written for an array module `xp`, so that the compiled
loop runs them with `jax.numpy` and the host with NumPy, which has nothing to compile.
"""

import math
from types import ModuleType
from typing import Any, NamedTuple

from jaxsdp.certificate.certify import RISK, Diagnostics
from jaxsdp.linalg.eigenvalue_bounds import GIVE_UP, PROMISING, LanczosBudget
from jaxsdp.model.problem import Problem
from jaxsdp.model.status import Status
from jaxsdp.solvers.base import MAX_PROOF_STEPS, Pace

RUNNING = -1
_FIRST_CHECK = 24
# From here on the whole space is searched whenever the steps double, in case the factor is too thin.
_FIRST_SEARCH = 100


class Plan(NamedTuple):
    """What the driver remembers between checks, as scalars. Steps count from the start of this call."""

    done: Any  # steps at the last check
    steps: Any  # steps at the coming check
    ending: Any  # RUNNING, or the status to end with unless the coming check does better
    objective: Any  # at the last check
    forecast: Any  # at the last check
    searches: Any  # checks that spent some of the risk
    next_search: Any
    best: Any  # the least gap seen, to within a factor of 2
    best_steps: Any
    missing: Any  # the last search found an ascent direction outside the factor


class Request(NamedTuple):
    """What one check is asked to do."""

    budget: LanczosBudget
    number: Any  # selects a fresh key
    risk: Any
    ending: Any


def first(xp: ModuleType, problem: Problem, tol: Any, max_steps: Any, resumed: bool) -> Plan:
    """An earlier solution is checked at once, since it may be good enough as it is."""
    # A fit from a random start lingers on a plateau, for some 70 steps at n = 1e6. It is no lack of rank.
    delay = max(math.log10(problem.n) - 4, 1) if problem.target.has_loss else 1
    zero, infinity = xp.int32(0), xp.float32(xp.inf)
    plan = Plan(
        done=zero,
        steps=zero,
        ending=zero,
        objective=xp.full_like(tol, xp.inf),
        forecast=infinity,
        searches=zero,
        next_search=xp.int32(_FIRST_SEARCH * delay),
        best=infinity,
        best_steps=zero,
        missing=xp.bool_(False),
    )
    plan = schedule(xp, plan, 0 if resumed else _FIRST_CHECK, xp.maximum(max_steps, 0))
    ending = xp.where((tol > 0) & (max_steps >= 0), plan.ending, Status.INVALID_INPUT.value)
    return plan._replace(ending=xp.int32(ending))


def schedule(xp: ModuleType, plan: Plan, count: Any, max_steps: Any) -> Plan:
    """The plan with its coming check `count` steps after the last, or as many as are left."""
    steps = xp.minimum(plan.done + count, max_steps)
    ending = xp.where(steps >= max_steps, Status.MAX_STEPS.value, RUNNING)
    return plan._replace(steps=xp.int32(steps), ending=xp.int32(ending))


def cut_short(xp: ModuleType, plan: Plan, steps: Any) -> Plan:
    """The plan with its coming check brought forward, as the solver asked."""
    early = (steps < plan.steps) & (plan.ending == Status.MAX_STEPS.value)
    return plan._replace(steps=xp.int32(steps), ending=xp.int32(xp.where(early, RUNNING, plan.ending)))


def request(xp: ModuleType, plan: Plan, least: int = 0, affordable: int = MAX_PROOF_STEPS) -> Request:
    """The coming check. It spends from `least` to `affordable` Lanczos steps, on a hopeless proof too."""
    last = plan.ending != RUNNING
    wanted = xp.where((plan.steps >= plan.next_search) | (least > 0), xp.maximum(plan.steps, least), 0)
    budget = LanczosBudget(xp.int32(wanted), xp.int32(min(affordable, MAX_PROOF_STEPS)), xp.bool_(last))
    # These shares add up to less than the whole, however many searches there are.
    risk = xp.float32(RISK / (plan.searches + 1.0) / (plan.searches + 2.0))
    return Request(budget, plan.searches, risk, plan.ending)


def after(xp: ModuleType, plan: Plan, diagnostics: Diagnostics, max_steps: Any, pace: Pace) -> Plan:
    """The next plan, given what the check found."""
    # The gap falls like a power of the steps. Aim a little past where that says a proof will be cheap.
    now = xp.maximum(plan.steps, 1)
    power = xp.log(plan.forecast / diagnostics.forecast) / xp.log(now / xp.maximum(plan.done, 1))
    power = xp.clip(xp.nan_to_num(power, nan=4, posinf=4), 2, 8)
    stretch = xp.clip(xp.nan_to_num(diagnostics.seen / (0.4 * diagnostics.aim)) ** (1 / power), 1.25, 2)
    # After a costly proof that was forecast and then failed, the forecast is no guide.
    misled = (diagnostics.forecast < PROMISING * diagnostics.aim) & (
        diagnostics.seen > 1.1 * diagnostics.forecast
    )
    stretch = xp.minimum(xp.where(misled, 2, stretch), pace.stretch)

    # The rank is to blame if the gap comes from outside the factor, and the objective is not closing it.
    gain = xp.abs(diagnostics.objective - plan.objective) / diagnostics.scale
    missing = diagnostics.seen > xp.maximum(
        xp.maximum(4 * diagnostics.forecast, 8 * gain), GIVE_UP * diagnostics.aim
    )
    missing &= pace.limited_by_rank
    # While a loss falls towards zero its relative gap does not shrink, but that is progress too.
    falling = xp.isfinite(gain) & (gain > 0.5) & (xp.abs(diagnostics.objective) < xp.abs(plan.objective))
    count = xp.int32(xp.maximum(now * (xp.where(falling, xp.minimum(stretch, 1.4), stretch) - 1), 8))
    next_search = xp.where(plan.steps >= plan.next_search, 2 * plan.steps, plan.next_search)
    improved = falling | (diagnostics.searched & (diagnostics.seen < plan.best / 2))
    plan = plan._replace(
        done=plan.steps,
        objective=diagnostics.objective,
        forecast=xp.float32(diagnostics.forecast),
        searches=xp.int32(plan.searches + diagnostics.searched),
        next_search=xp.int32(xp.where(falling, xp.maximum(next_search, plan.steps + count + 1), next_search)),
        best=xp.float32(xp.where(falling, xp.inf, xp.where(improved, diagnostics.seen, plan.best))),
        best_steps=xp.int32(xp.where(improved, plan.steps, plan.best_steps)),
        missing=xp.where(diagnostics.searched, missing, plan.missing),
    )

    stalled = plan.done // pace.patience > plan.best_steps + 128
    # No patience is owed to an objective that has all but stopped, far from the bound, for want of rank.
    stalled |= diagnostics.searched & missing & (gain < 0.02) & (diagnostics.seen > 0.5)
    plan = schedule(xp, plan, xp.where(stalled, 0, count), max_steps)
    cause = xp.where(plan.missing, Status.RANK_LIMIT.value, Status.STALLED.value)
    return plan._replace(ending=xp.int32(xp.where(stalled, cause, plan.ending)))
