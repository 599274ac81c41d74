"""The compiled pieces of a solve: start, take some steps, check.

`run` joins them into one loop for `jit`, `vmap` and `grad`. `host.Run` calls the same pieces from Python.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.certificate import dual_bound
from jaxsdp.certificate.certify import Diagnostics, State, certify
from jaxsdp.certificate.dual_bound import Proof
from jaxsdp.certificate.request import Request
from jaxsdp.compilation.programs import program
from jaxsdp.driver import schedule
from jaxsdp.driver.schedule import Plan
from jaxsdp.linalg import memory, platforms
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import RUNNING
from jaxsdp.solvers.base import Solver


@program(0, is_small=False)
def start(solver: Solver[Any], problem: Problem, key: Array, earlier: Solution | None) -> tuple[State, Proof]:
    """The first state, and the infinite bound."""
    state = solver.init(problem, key) if earlier is None else solver.warm_start(problem, earlier, key)
    return state, dual_bound.no_proof(problem)


@program(0, is_small=False)
def advance(
    solver: Solver[Any], problem: Problem, state: State, count: Array, tol: Array
) -> tuple[State, Array]:
    """Up to `count` steps, and whether the solver wants a check."""
    return solver.advance(problem, state, count, tol)


# The same, written over the state that it is given. A large problem cannot spare a copy of it.
advance_in_place = jax.jit(advance.__wrapped__, static_argnums=0, donate_argnums=2)  # type: ignore[attr-defined]


def is_in_place(problem: Problem) -> bool:
    return problem.n >= memory.MANY_ROWS or not platforms.is_cpu()


def check(
    solver: Solver[Any],
    problem: Problem,
    state: State,
    proof: Proof,
    tol: Any,
    request: Request,
    unoptimised: bool = False,
    confirms: bool = True,
) -> tuple[Solution, Diagnostics]:
    """Certify the state, keeping `proof` if it is the better. The code is RUNNING if the solve goes on."""
    solution, diagnostics = certified(
        solver, confirms, problem, state, proof, tol, request, unoptimised=unoptimised
    )
    return dataclasses.replace(solution, state=state), diagnostics


@program(0, 1, is_small=False)
def certified(
    solver: Solver[Any],
    confirms: bool,
    problem: Problem,
    state: State,
    proof: Proof,
    tol: Array,
    request: Request,
) -> tuple[Solution, Diagnostics]:
    solution, diagnostics = certify(
        problem, solver.iterate(problem, state), state, tol, request, proof, confirms
    )
    return dataclasses.replace(solution, state=None), diagnostics  # compiled code would return a copy of it


def run(
    solver: Solver[Any], problem: Problem, key: Array, earlier: Solution | None, tol: Array, max_steps: Array
) -> Solution:
    """The whole solve as one compiled loop, with no callback. It ends within `max_steps`."""
    state, proof = start(solver, problem, key, earlier)
    plan = schedule.first(jnp, problem, tol, max_steps, resumed=earlier is not None)
    if solver.traits.asks_for_checks and earlier is None:
        plan = schedule.to_the_end(jnp, plan._replace(steps=plan.done), max_steps)

    def next_round(carry: tuple[Solution, Plan]) -> tuple[Solution, Plan]:
        last, plan = carry
        state, _ = advance(solver, problem, last.state, plan.steps - plan.done, tol)
        plan = schedule.cut_short(jnp, plan, plan.done + state.steps - last.state.steps)
        proof = Proof(bound=last.bound, y=last.y)
        solution, diagnostics = check(solver, problem, state, proof, tol, schedule.request(jnp, plan))
        if solver.traits.asks_for_checks:
            return solution, schedule.to_the_end(jnp, plan, max_steps)
        return solution, schedule.after(jnp, plan, diagnostics, max_steps, solver.traits)

    shapes, _ = certified.eval_shape(solver, True, problem, state, proof, tol, schedule.request(jnp, plan))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    blank = dataclasses.replace(blank, bound=proof.bound, state=state, _code=jnp.int32(RUNNING))
    return lax.while_loop(lambda carry: carry[0]._code == RUNNING, next_round, (blank, plan))[0]
