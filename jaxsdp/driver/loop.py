"""The compiled pieces of a solve: take some steps, check, and decide what comes next.

`run` joins them into one loop for `jit`, `vmap` and `grad`. `host.run` calls the same pieces from Python.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg.spectrum import Effort
from jaxsdp.model.certificate import RISK, Outlook, Proof, certify
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import Status
from jaxsdp.solvers.base import MAX_PROOF_STEPS, Solver, State, assemble, final_effort, proof_key, verdict

RUNNING = -1
_FIRST_CHECK = 24
# A proof costs more the nearer the eigenvalue is to the aim; above this share, further steps are cheaper.
_GIVE_UP = 0.7
# From here on the whole space is searched whenever the steps double, in case the factor is too thin.
_FIRST_SEARCH = 100


class Limits(NamedTuple):
    """What the caller asks for. All of it is traced, so new values do not compile again."""

    tol: Array
    max_steps: Array
    max_proof_steps: Array  # Lanczos steps in one check
    report: Array  # whether every check should prove some bound, for a progress display


class Plan(NamedTuple):
    """What the driver remembers between checks. Steps count from the start of this call."""

    steps: Array  # at the coming check
    last_steps: Array  # at the check before
    last_forecast: Array
    searches: Array  # checks that spent some of the risk
    next_search: Array
    best: Array  # the least gap seen, to within a factor of 2
    best_steps: Array
    missing: Array  # the last search found an ascent direction outside the factor
    ending: Array  # RUNNING, or the status to end with unless the coming check does better


class Carry(NamedTuple):
    proof: Proof
    plan: Plan


_compiled = functools.partial(jax.jit, static_argnums=0)


@_compiled
def start(
    solver: Solver[Any], problem: Problem, key: Array, earlier: Solution | None, limits: Limits
) -> tuple[State, Carry]:
    state = solver.init(problem, key) if earlier is None else solver._resume(problem, earlier, key)
    y = jax.eval_shape(problem.operator.measure, jax.ShapeDtypeStruct((problem.n, 1), problem.cost.dtype))
    infinity, zero = jnp.full((), jnp.inf, y.dtype), jnp.int32(0)
    # An earlier solution may be good enough as it is.
    steps = jnp.clip(limits.max_steps, 0, _FIRST_CHECK if earlier is None else 0)
    ending = jnp.where(steps >= limits.max_steps, jnp.int32(Status.MAX_STEPS), RUNNING)
    ending = jnp.where((limits.tol > 0) & (limits.max_steps >= 0), ending, Status.INVALID_INPUT.value)
    plan = Plan(steps, zero, infinity, zero, zero + _FIRST_SEARCH, infinity, zero, jnp.bool_(False), ending)
    return state, Carry(Proof(problem.sign * infinity, jnp.zeros(y.shape, y.dtype)), plan)


@_compiled
def advance(solver: Solver[Any], problem: Problem, state: State, count: Array) -> State:
    return solver._advance(problem, state, count)


@_compiled
def check(
    solver: Solver[Any], problem: Problem, state: State, carry: Carry, limits: Limits
) -> tuple[Solution, Carry]:
    """Certify the state that the plan asked for. The solution's code is RUNNING if the solve goes on."""
    plan = carry.plan
    last, searching = plan.ending != RUNNING, plan.steps >= plan.next_search
    wanted = jnp.where(searching | limits.report, jnp.maximum(plan.steps, 48), 0)
    final = final_effort(state)
    effort = Effort(
        jnp.where(last, final.min_steps, wanted),
        jnp.minimum(limits.max_proof_steps, MAX_PROOF_STEPS),
        jnp.where(last, final.give_up, _GIVE_UP),
    )
    # These shares add up to less than the whole, however many searches there are.
    risk = RISK / (plan.searches + 1.0) / (plan.searches + 2.0)
    point = solver._iterate(problem, state)
    certificate = certify(
        problem, point, proof_key(state, plan.searches), limits.tol, effort, risk, carry.proof
    )
    code = jnp.where(
        plan.ending == Status.INVALID_INPUT.value, plan.ending, verdict(certificate, plan.ending)
    )
    solution = assemble(problem, state, point, certificate, code)
    return solution, Carry(certificate.proof, _next_plan(plan, certificate.outlook, limits.max_steps))


def _next_plan(plan: Plan, outlook: Outlook, max_steps: Array) -> Plan:
    # The gap falls like a power of the steps. Aim a little past where that says a proof will be cheap.
    now = jnp.maximum(plan.steps, 1).astype(outlook.aim.dtype)
    power = jnp.log(plan.last_forecast / outlook.forecast) / jnp.log(now / jnp.maximum(plan.last_steps, 1))
    power = jnp.clip(jnp.nan_to_num(power, nan=4, posinf=4), 2, 8)
    stretch = jnp.clip(jnp.nan_to_num(outlook.seen / (0.4 * outlook.aim)) ** (1 / power), 1.25, 2)
    count = jnp.minimum(jnp.maximum(now * (stretch - 1), 8).astype(jnp.int32), max_steps - plan.steps)

    missing = (outlook.seen > 4 * outlook.forecast) & (outlook.seen > _GIVE_UP * outlook.aim)
    missing = jnp.where(outlook.searched, missing, plan.missing)
    improved = outlook.searched & (outlook.seen < plan.best / 2)
    best_steps = jnp.where(improved, plan.steps, plan.best_steps)
    stalled = plan.steps // 4 > best_steps + 128

    ending = jnp.where(plan.steps + count >= max_steps, jnp.int32(Status.MAX_STEPS), RUNNING)
    ending = jnp.where(stalled, jnp.where(missing, Status.RANK_LIMIT.value, Status.STALLED.value), ending)
    return Plan(
        steps=plan.steps + jnp.where(stalled, 0, count),
        last_steps=plan.steps,
        last_forecast=outlook.forecast,
        searches=plan.searches + outlook.searched,
        next_search=jnp.where(plan.steps >= plan.next_search, 2 * plan.steps, plan.next_search),
        best=jnp.where(improved, outlook.seen, plan.best),
        best_steps=best_steps,
        missing=missing,
        ending=ending.astype(jnp.int32),
    )


@_compiled
def run(
    solver: Solver[Any], problem: Problem, key: Array, earlier: Solution | None, limits: Limits
) -> Solution:
    """The whole solve as one compiled loop, with no callback. It ends within `max_steps`."""
    state, carry = start(solver, problem, key, earlier, limits)

    def round_(last: tuple[Solution, Carry]) -> tuple[Solution, Carry]:
        solution, carry = last
        state = advance(solver, problem, solution.state, carry.plan.steps - carry.plan.last_steps)
        return check(solver, problem, state, carry, limits)

    shapes, _ = check.eval_shape(solver, problem, state, carry, limits)
    blank = jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), dataclasses.replace(shapes, state=None)
    )
    blank = dataclasses.replace(blank, state=state, _code=jnp.int32(RUNNING))
    return lax.while_loop(lambda last: last[0]._code == RUNNING, round_, (blank, carry))[0]
