"""A solution with the derivatives of a point of the central path, in place of its own."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.driver import derivatives
from jaxsdp.linalg import platforms
from jaxsdp.linalg.arrays import is_traced, length
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import precision, scales
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.targets import UnitDiagonal
from jaxsdp.sensitivity import guards
from jaxsdp.solvers.interior_point import central_path, standard_form, unit_centre
from jaxsdp.solvers.interior_point.central_path import Centre

_NO_FACTOR = "with smoothing X changes by a matrix of full rank, which no factor can carry; use matrix()"


def constant(tree: Any) -> Any:
    """For derivatives. Data that are not traced stay so."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree


@jax.custom_jvp
def with_derivatives(problem: Problem, solution: Solution, smoothing: Array) -> Solution:
    width = max(1, *(problem.blocks or (problem.n,)))
    names = "objective", "bound", "y", "measurements"
    fields: dict[str, Any] = {name: getattr(solution, name) for name in names}
    fields["_change"] = jnp.zeros((problem.n, width), problem.domain.dtype)
    # Under vmap, JAX needs a result to be batched wherever its tangent is.
    either = solution.solved & (smoothing > 0)
    fields = {name: jnp.where(either, each, each) for name, each in fields.items()}
    return dataclasses.replace(solution, **fields)


@with_derivatives.defjvp
@standard_promotion()
def _(primals: tuple[Problem, Solution, Array], tangents: tuple[Any, ...]) -> tuple[Solution, Solution]:
    solution = with_derivatives(*primals)
    problem = guards.without_nan(primals[0])
    search = platforms.for_batches(functools.partial(precision.at_best, _centre), in_turn=True)
    at = search(*lax.stop_gradient((problem, solution.objective, solution._factor, solution.y, primals[2])))
    is_found = at.distance <= central_path.NEAR
    at = _only_once(problem, guards.harmless_unless(is_found, at))
    changes = {
        name: guards.nan_unless(is_found, change)
        for name, change in central_path.changes(problem, at, tangents[0]).items()
    }
    seed = guards.seed(tangents[0])
    changes["_factor"] = guards.refused(solution._factor, seed, _NO_FACTOR)
    return solution, derivatives.tangent_of(solution, changes, seed)


@jax.custom_jvp
def _only_once(problem: Problem, at: Centre) -> Centre:
    return at


@_only_once.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise ValueError("with smoothing there are only first derivatives")


def _centre(problem: Problem, objective: Array, factor: Array | None, y: Array, smoothing: Array) -> Centre:
    def gap(value: Array, size: Array) -> Array:
        """Relative to the value without its constant part, or to a share of the data if that is more."""
        scale = jnp.maximum(jnp.abs(value - problem.offset), scales.NEGLIGIBLE * size)
        return jnp.where(smoothing > 0, smoothing * jnp.where(scale > 0, scale, 1), jnp.nan)

    if isinstance(problem.target, UnitDiagonal) and problem.blocks is None:
        value = objective - jnp.sum(problem.cost.diagonal)
        return unit_centre.centre(problem, gap(value, length(problem.cost.field_sizes)), factor, y)
    problem = standard_form.prepared(problem)
    return central_path.centre(
        problem, gap(objective, problem.form.cost_norm * scales.natural_entry(problem))
    )
