"""The derivatives of a solve: which fields have one, and when. None goes through the iterations."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.driver import traced
from jaxsdp.driver.arguments import as_steps
from jaxsdp.linalg.arrays import inner
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import Status
from jaxsdp.sensitivity import envelope, guards, implicit, newton
from jaxsdp.sensitivity.conditions import Conditions
from jaxsdp.solvers.base import DEFAULT_TOL, Solver
from jaxsdp.solvers.interior_point import derivative
from jaxsdp.solvers.interior_point.polishing import Polished, Polishing
from jaxsdp.solvers.interior_point.solver import InteriorPoint

# Above this order refinement costs several solves. It then goes only as far as `tol` asks, and the first
# derivative of the value is taken at the solver's own point.
_LARGE_ORDER = 2048
# The relative residual of a derivative's linear system is this power of tol, or tol for a large problem,
# within the next range. The derivative's own error is up to 50 times that.
_ACCURACY_POWER = 1.5
_LOOSEST = 1e-4
_TIGHTEST = {"float32": 1e-4, "float64": 1e-9}
# What is returned from the refined point, so that a loss and its gradient are taken at the same one. The
# objective, the bound and y stay as they were certified.
_REFINED_FIELDS = ("_factor", "measurements")
_DIAGNOSTIC = "is a diagnostic of the iterations, and no function of the data"
_REASONS = {
    "gap": f"gap {_DIAGNOSTIC}",
    "atol": f"atol {_DIAGNOSTIC}",
    "infeasibility": f"infeasibility {_DIAGNOSTIC}",
    "residuals": f"each of the residuals {_DIAGNOSTIC}",
    "sketch_errors": f"each of the sketch_errors {_DIAGNOSTIC}",
    "state": "a solver's state is no function of the data",
    "samples": "samples are random, and no smooth function of the data; draw them from the factor",
    "x": "only problems over matrices have derivatives",
} | dict.fromkeys(
    ("_factor", "y", "measurements"),
    "with a pattern or max_eigenvalue, only objective and bound have a derivative, and only the first",
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def run(
    solver: Solver[Any], problem: Problem, key: Array, earlier: Solution | None, tol: Array, max_steps: Array
) -> Solution:
    """`traced.solve`, with derivatives."""
    return traced.solve(solver, problem, key, earlier, tol, max_steps)[0]


@run.defjvp
@standard_promotion()
def _run_jvp(
    solver: Solver[Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Solution, Solution]:
    constants = lax.stop_gradient(primals)
    solution, polished = traced.solve(
        Polishing() if isinstance(solver, InteriorPoint) else solver, *constants
    )
    has_conditions = type(primals[0].domain) is Semidefinite or primals[0].application is not None
    if solution._factor is None or not (has_conditions or isinstance(primals[0].domain, Semidefinite)):
        raise ValueError("a derivative needs a problem over matrices, and a solver that carries a factor")
    problem = guards.without_nan(primals[0])
    tol = constants[3]
    usable = _is_usable(solution, tol)
    fields: Callable[..., dict[str, Array]]
    if polished is not None:
        fields = functools.partial(_polished_fields, polished)
    else:
        fields = functools.partial(_solution_fields if has_conditions else _value_fields, solver)
    known, changes = jax.jvp(lambda problem: fields(problem, solution, tol, usable), (problem,), tangents[:1])

    return dataclasses.replace(solution, **known), tangent_of(solution, changes, guards.seed(tangents[0]))


def tangent_of(solution: Solution, changes: dict[str, Any], seed: Array) -> Solution:
    """With these changes of its fields. The others refuse."""
    refusals = {
        name: guards.refused(getattr(solution, name), seed, reason)
        for name, reason in _REASONS.items()
        if name not in changes
    }
    return dataclasses.replace(guards.refused(solution, seed, "it is an integer"), **refusals, **changes)


def refined(problem: Problem) -> tuple[Array, Array, Array]:
    """The factor and y of the interior-point method's refined point, with derivatives; and whether it is one.

    No bound goes with them, so a value of zero or with terms that cancel is no obstacle.
    """
    tol = jnp.asarray(DEFAULT_TOL, problem.real)
    constant = lax.stop_gradient(problem)
    solution, polished = traced.solve(Polishing(), constant, jax.random.key(0), None, tol, as_steps(None))
    assert polished is not None
    is_found = solution.solved | (polished.error <= DEFAULT_TOL)
    fields = derivative.fields(guards.without_nan(problem), guards.harmless_unless(is_found, polished))
    return fields["_factor"], fields["y"], is_found


def _is_usable(solution: Solution, tol: Array) -> Array:
    usable = solution.solved | (solution._code == Status.RECOVERED.value)
    if solution.sketch_errors is None:
        return usable
    # X is known only to about √tol, and a sketch that loses more than that does not stand for it.
    assert solution._factor is not None
    return usable & (solution.sketch_errors[-1] <= jnp.sqrt(tol) * inner(solution._factor, solution._factor))


class Differentiable(NamedTuple):
    conditions: Conditions
    start: Any  # the solver's point
    point: Any  # the refined one, as a function of the problem
    refined: newton.Refined


@jax.jit(static_argnums=0)
def optimum(
    solver: Solver[Any], problem: Problem, solution: Solution, tol: Any, usable: Array
) -> Differentiable:
    """The exact solution near a solver's, which must be a constant for derivatives."""

    def refine(
        problem: Problem, solution: Solution, tol: Any, usable: Array
    ) -> tuple[Conditions, Any, newton.Refined]:
        wanted = tol if problem.n > _LARGE_ORDER else tol**_ACCURACY_POWER
        accuracy = jnp.clip(wanted, _TIGHTEST[problem.real.name], _LOOSEST).astype(problem.real)
        conditions, start = guards.harmless_unless(usable, solver.optimality(problem, solution))
        return conditions, start, newton.refine(conditions, problem, start, accuracy, usable)

    conditions, start, refined = newton.for_batches(problem, refine)(
        lax.stop_gradient(problem), solution, tol, usable
    )
    point = implicit.solution(conditions, problem, refined)
    return Differentiable(conditions=conditions, start=start, point=point, refined=refined)


@jax.jit(static_argnums=0)
def _solution_fields(
    solver: Solver[Any], problem: Problem, solution: Solution, tol: Array, usable: Array
) -> dict[str, Array]:
    """The fields that have derivatives, as functions of the problem."""
    conditions, start, point, refined = optimum(solver, problem, solution, tol, usable)
    value_at = point
    has_value = refined.is_near
    if problem.n > _LARGE_ORDER:
        value_at = jax.tree.map(lambda near, exact: guards.with_derivative(near, exact, usable), start, point)
        has_value = usable

    return _guarded(
        conditions.fields(problem, point, value_at), solution, usable, refined.is_settled, has_value
    )


@jax.jit
def _polished_fields(
    polished: Polished, problem: Problem, solution: Solution, tol: Array, usable: Array
) -> dict[str, Array]:
    """The same, after the interior-point method."""
    sources = derivative.fields(problem, guards.harmless_unless(usable, polished))
    return _guarded(sources, solution, usable, usable & jnp.isfinite(polished.error), has_value=usable)


def _guarded(
    sources: dict[str, Array], solution: Solution, usable: Array, is_settled: Array, has_value: Array
) -> dict[str, Array]:
    """The solution's fields, with the derivatives of the sources where those are valid."""
    fields = {}
    for name, source in sources.items():
        value = getattr(solution, name)
        if name == "_factor":
            # Through U U*, a factor of zeros would make any loss look as if it had been masked out.
            value = jnp.where(jnp.any(value != 0), value, jnp.finfo(value.dtype).tiny ** 0.25)
        if name in _REFINED_FIELDS:
            value = jnp.where(is_settled, source, value)
        is_valid = has_value if name in ("objective", "bound") else usable
        fields[name] = guards.with_derivative(value, source.astype(value.dtype), is_valid)
    return fields


def _value_fields(
    solver: Solver[Any], problem: Problem, solution: Solution, tol: Array, usable: Array
) -> dict[str, Array]:
    """For a domain whose optimality conditions are not stated."""
    assert solution._factor is not None
    near = envelope.optimum_near(lax.stop_gradient(problem), solution._factor, solution.y)
    fields = envelope.value_fields(
        problem, guards.constant(_REASONS["y"], problem, guards.harmless_unless(usable, near))
    )
    return {name: guards.with_derivative(getattr(solution, name), fields[name], usable) for name in fields}
