"""When to check, how hard to try for a proof, and when to give up.

A proof can cost as much as all the steps before it. So a check first forecasts the gap from the span of the
factor, and runs Lanczos only if the proof should succeed, or if the steps have doubled since the last search.

These rules are a few scalar operations. They are written for an array module `xp`, so that the compiled
loop runs them with `jax.numpy` and the host with NumPy, which has nothing to compile.
"""

import math
from types import ModuleType
from typing import Any, NamedTuple

from jaxsdp.certificate.certify import Diagnostics
from jaxsdp.certificate.request import MAX_PROOF_STEPS, RISK, Request
from jaxsdp.linalg.eigenvalue_bounds import GIVE_UP, PROMISING, LanczosBudget
from jaxsdp.model.matrices import SparseMatrix
from jaxsdp.model.problem import Problem
from jaxsdp.model.status import RUNNING, Status
from jaxsdp.model.targets import UnitDiagonal
from jaxsdp.solvers.base import Traits

# The steps before the first check, and the fewest between two.
_FIRST_CHECK = 24
_FEWEST_STEPS = 8
# A sweep costs a tenth of a check. Up to the next order most graphs need about this many.
_FIRST_CHECK_OF_SWEEPS = 36
_SWEPT_ORDER = 2**14
# From here on the whole space is searched whenever the steps double, in case the factor has too low a rank.
_FIRST_SEARCH = 100
# A fit from a random start lingers on a plateau, for some 70 steps at n = 1e6. So its first search waits that
# many times longer for each power of ten in n beyond this one.
_PLATEAU_DIGITS = 4

# The gap is taken to fall like steps^(−power), with a power in this range, or the last if none is known.
_LEAST_POWER = 2
_MOST_POWER = 8
_USUAL_POWER = 4
# The next check is set where the gap should be this share of the aim, which makes its proof cheap.
_AIMED_SHARE = 0.4
# From one check to the next the steps grow by at least the first factor. While a loss is falling towards
# zero, they grow by at most the second.
_LEAST_GROWTH = 1.25
_FALLING_GROWTH = 1.4
# A loss is falling if it changed by this share of itself since the last check.
_FALLING = 0.5
# A forecast was wrong if the search saw this many times more.
_WRONG_FORECAST = 1.1
# The gap lies outside the span of the factor if it is this many times the forecast, and this many times the
# objective's change since the last check.
_BEYOND_FORECAST = 4
_BEYOND_CHANGE = 8
# A solver's patience starts after this many steps without improvement.
_GRACE_STEPS = 128
# The waiting is skipped if the objective changed by less than the first share, while a gap above the second
# lies outside the span.
_STOPPED = 0.02
_FAR = 0.5
# After `Solver.adapt` a state gets a quarter of the steps so far, and at least as many again up to this
# number.
_SETTLING_STEPS = 96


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
    outside_span: Any  # whether the last search found an ascent direction that the steps cannot take


def first(xp: ModuleType, problem: Problem, tol: Any, max_steps: Any, resumed: bool) -> Plan:
    """An earlier solution is checked at once, since it may be good enough as it is."""
    delay = max(math.log10(problem.n) - _PLATEAU_DIGITS, 1) if problem.target.has_loss else 1
    zero = xp.int32(0)
    plan = Plan(
        done=zero,
        steps=zero,
        ending=zero,
        objective=xp.full_like(tol, xp.inf),
        forecast=xp.float32(xp.inf),
        searches=zero,
        next_search=xp.int32(_FIRST_SEARCH * delay),
        best=xp.float32(xp.inf),
        best_steps=zero,
        outside_span=xp.bool_(False),
    )
    is_swept = isinstance(problem.target, UnitDiagonal) and isinstance(problem.cost, SparseMatrix)
    count = _FIRST_CHECK_OF_SWEEPS if is_swept and problem.n <= _SWEPT_ORDER else _FIRST_CHECK
    plan = _check_after(xp, plan, 0 if resumed else count, xp.maximum(max_steps, 0))
    ending = xp.where((tol > 0) & (max_steps >= 0), plan.ending, Status.INVALID_INPUT.value)
    return plan._replace(ending=xp.int32(ending))


def cut_short(xp: ModuleType, plan: Plan, steps: Any) -> Plan:
    """The plan with its coming check brought forward, as the solver asked."""
    has_steps_left = (steps < plan.steps) & (plan.ending == Status.MAX_STEPS.value)
    return plan._replace(
        steps=xp.int32(steps), ending=xp.int32(xp.where(has_steps_left, RUNNING, plan.ending))
    )


def request(xp: ModuleType, plan: Plan, least: int = 0, affordable: int = MAX_PROOF_STEPS) -> Request:
    """The coming check. It spends from `least` to `affordable` Lanczos steps, on a hopeless proof too."""
    must_search = (plan.steps >= plan.next_search) | (least > 0)
    lanczos = LanczosBudget(
        min_steps=xp.int32(xp.where(must_search, xp.maximum(plan.steps, least), 0)),
        max_steps=xp.int32(min(affordable, MAX_PROOF_STEPS)),
        patient=xp.bool_(plan.ending != RUNNING),
    )
    # The shares 1 / (k (k + 1)) add up to less than one, however many searches there are.
    searches = xp.float32(plan.searches)
    risk = xp.float32(RISK / (searches + 1) / (searches + 2))
    return Request(lanczos=lanczos, number=plan.searches, risk=risk, ending=plan.ending)


def after(xp: ModuleType, plan: Plan, found: Diagnostics, max_steps: Any, traits: Traits) -> Plan:
    """The next plan, given what the check found."""
    objective = found.errors.objective
    change = xp.abs(objective - plan.objective) / found.scale
    # While a loss falls towards zero its relative gap does not shrink, but that is progress too.
    is_falling = xp.isfinite(change) & (change > _FALLING) & (xp.abs(objective) < xp.abs(plan.objective))
    growth = xp.minimum(_growth_to_next_check(xp, plan, found), traits.check_growth)
    growth = xp.where(is_falling, xp.minimum(growth, _FALLING_GROWTH), growth)
    count = xp.int32(xp.maximum(xp.maximum(plan.steps, 1) * (growth - 1), _FEWEST_STEPS))

    explained = xp.maximum(_BEYOND_FORECAST * found.forecast, _BEYOND_CHANGE * change)
    outside_span = (found.seen > xp.maximum(explained, GIVE_UP * found.aim)) & traits.stays_in_span
    next_search = xp.where(plan.steps >= plan.next_search, 2 * plan.steps, plan.next_search)
    next_search = xp.where(is_falling, xp.maximum(next_search, plan.steps + count + 1), next_search)
    has_improved = is_falling | (found.searched & (found.seen < plan.best / 2))
    plan = plan._replace(
        done=plan.steps,
        objective=objective,
        forecast=xp.float32(found.forecast),
        searches=xp.int32(plan.searches + found.searched),
        next_search=xp.int32(next_search),
        best=xp.float32(xp.where(is_falling, xp.inf, xp.where(has_improved, found.seen, plan.best))),
        best_steps=xp.int32(xp.where(has_improved, plan.steps, plan.best_steps)),
        outside_span=xp.where(found.searched, outside_span, plan.outside_span),
    )

    has_stalled = plan.done // traits.patience > plan.best_steps + _GRACE_STEPS
    has_stalled |= found.searched & outside_span & (change < _STOPPED) & (found.seen > _FAR)
    plan = _check_after(xp, plan, xp.where(has_stalled, 0, count), max_steps)
    cause = xp.where(plan.outside_span, Status.RANK_LIMIT.value, Status.STALLED.value)
    return plan._replace(ending=xp.int32(xp.where(has_stalled, cause, plan.ending)))


def to_the_end(xp: ModuleType, plan: Plan, max_steps: Any) -> Plan:
    """The next plan for a solver that asks for its checks."""
    is_invalid = plan.ending == Status.INVALID_INPUT.value
    ending = xp.where(is_invalid, plan.ending, Status.MAX_STEPS.value)
    steps = xp.where(is_invalid, 0, max_steps)
    return plan._replace(done=plan.steps, steps=xp.int32(steps), ending=xp.int32(ending))


def after_adapting(xp: ModuleType, plan: Plan, max_steps: Any) -> Plan:
    """A new state needs time to settle, and the lack of progress so far does not count against it."""
    plan = plan._replace(best=xp.float32(xp.inf), best_steps=plan.done, outside_span=xp.bool_(False))
    count = max(plan.done // 4 + _FIRST_CHECK, min(plan.done, _SETTLING_STEPS))
    return _check_after(xp, plan, count, max_steps)


def _growth_to_next_check(xp: ModuleType, plan: Plan, found: Diagnostics) -> Any:
    """The factor on the steps that should bring the gap to where a proof is cheap. It is at most 2."""
    steps_ratio = xp.maximum(plan.steps, 1) / xp.maximum(plan.done, 1)
    power = xp.log(plan.forecast / found.forecast) / xp.log(steps_ratio)
    power = xp.clip(xp.nan_to_num(power, nan=_USUAL_POWER, posinf=_USUAL_POWER), _LEAST_POWER, _MOST_POWER)
    growth = xp.clip(xp.nan_to_num(found.seen / (_AIMED_SHARE * found.aim)) ** (1 / power), _LEAST_GROWTH, 2)
    # After a costly proof that was forecast and then failed, the forecast is no guide.
    was_misled = (found.forecast < PROMISING * found.aim) & (found.seen > _WRONG_FORECAST * found.forecast)
    return xp.where(was_misled, 2, growth)


def _check_after(xp: ModuleType, plan: Plan, count: Any, max_steps: Any) -> Plan:
    """The plan with its coming check `count` steps after the last, or as many as are left."""
    steps = xp.minimum(plan.done + count, max_steps)
    ending = xp.where(steps >= max_steps, Status.MAX_STEPS.value, RUNNING)
    return plan._replace(steps=xp.int32(steps), ending=xp.int32(ending))
