"""A solve under `jit`, `vmap` or `grad`: in the solver's best precision, and fit for a batch."""

import dataclasses
import functools
from typing import Any

import jax

from jaxsdp.driver import loop
from jaxsdp.linalg import platforms
from jaxsdp.model import precision
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.targets import UnitDiagonal
from jaxsdp.solvers.base import Solver
from jaxsdp.solvers.interior_point import polishing
from jaxsdp.solvers.interior_point.polishing import Polished, Polishing

Result = tuple[Solution, Polished | None]


def solve(solver: Solver[Any], problem: Problem, *rest: Any) -> Result:
    """`loop.run`; and after `Polishing`, the solution that it came to."""
    run = functools.partial(_in_float64 if solver.traits.wants_float64 else _run, solver)
    in_turn = problem.n >= solver.traits.in_turn_order or isinstance(problem.target, UnitDiagonal)
    return platforms.for_batches(run, in_turn=in_turn)(problem, *rest)


@jax.jit(static_argnums=0)
def _run(solver: Solver[Any], problem: Problem, *rest: Any) -> Result:
    problem = solver.with_constants(problem)
    solution = loop.run(solver, problem, *rest)
    if not isinstance(solver, Polishing):
        return solution, None
    plain = dataclasses.replace(solution, state=solution.state._replace(polish=None))
    return plain, polishing.polished(problem, solution.state.polish)


@jax.jit(static_argnums=0)
def _in_float64(solver: Solver[Any], *arguments: Any) -> Result:
    return precision.at_best(functools.partial(_run, solver), *arguments)
