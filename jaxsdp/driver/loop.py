"""The compiled pieces of a solve: start, take some steps, check.

`run` joins them into one loop for `jit`, `vmap` and `grad`. `host.run` calls the same pieces from Python.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.certificate.certify import Diagnostics, Proof
from jaxsdp.driver import schedule as planning
from jaxsdp.driver.schedule import RUNNING, Plan, Request
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.solvers.base import Solver, State, judge

_compiled = functools.partial(jax.jit, static_argnums=0)


@_compiled
def start(solver: Solver[Any], problem: Problem, key: Array, earlier: Solution | None) -> tuple[State, Proof]:
    """The first state, and the proof of nothing."""
    state = solver.init(problem, key) if earlier is None else solver._resume(problem, earlier, key)
    bound = jnp.full((), problem.sign * jnp.inf, problem.real)
    return state, Proof(bound, problem.domain.zeros())


@_compiled
def advance(
    solver: Solver[Any], problem: Problem, state: State, count: Array, tol: Array
) -> tuple[State, Array]:
    """Up to `count` steps, and whether the solver asks for a check."""
    return solver._advance_until(problem, state, count, tol)


def check(
    solver: Solver[Any], problem: Problem, state: State, proof: Proof, tol: Any, request: Request
) -> tuple[Solution, Diagnostics]:
    """Certify the state, keeping `proof` if it is the better. The code is RUNNING if the solve goes on."""
    solution, diagnostics = certified(solver, problem, state, proof, tol, request)
    return dataclasses.replace(solution, state=state), diagnostics


@_compiled
def certified(
    solver: Solver[Any], problem: Problem, state: State, proof: Proof, tol: Array, request: Request
) -> tuple[Solution, Diagnostics]:
    solution, diagnostics = judge(
        problem, solver._iterate(problem, state), state, tol, **request._asdict(), earlier=proof
    )
    return dataclasses.replace(solution, state=None), diagnostics  # compiled code would return a copy of it


@_compiled
def run(
    solver: Solver[Any], problem: Problem, key: Array, earlier: Solution | None, tol: Array, max_steps: Array
) -> Solution:
    """The whole solve as one compiled loop, with no callback. It ends within `max_steps`."""
    state, proof = start(solver, problem, key, earlier)
    plan = planning.first(jnp, problem, tol, max_steps, resumed=earlier is not None)

    def next_round(carry: tuple[Solution, Plan]) -> tuple[Solution, Plan]:
        last, plan = carry
        state, _ = advance(solver, problem, last.state, plan.steps - plan.done, tol)
        plan = planning.cut_short(jnp, plan, plan.done + state.steps - last.state.steps)
        solution, diagnostics = check(
            solver, problem, state, Proof(last.bound, last.y), tol, planning.request(jnp, plan)
        )
        return solution, planning.after(jnp, plan, diagnostics, max_steps, solver._pace)

    shapes, _ = certified.eval_shape(solver, problem, state, proof, tol, planning.request(jnp, plan))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    blank = dataclasses.replace(blank, bound=proof.bound, state=state, _code=jnp.int32(RUNNING))
    return lax.while_loop(lambda carry: carry[0]._code == RUNNING, next_round, (blank, plan))[0]
