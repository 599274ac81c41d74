"""The sizes that a problem's data suggest. They scale with the data, and stand in for constants."""

import functools
from collections.abc import Callable
from dataclasses import field
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import divide, pytree
from jaxsdp.model.problem import Problem

T = TypeVar("T")

# Below this share of its natural size, a quantity counts as zero.
NEGLIGIBLE = 1e-3

_SCALES: dict[str, Callable[[Problem], Any]] = {}


@pytree
class Measured(Problem):
    """A problem that carries all its scales, so that no loop computes them again."""

    scales: dict[str, Any] = field(kw_only=True)


def measured(problem: Problem) -> Measured:
    result = Measured(**vars(problem), scales={})
    for name, function in _SCALES.items():  # each needs only those above it
        result.scales[name] = function(result)
    return result


def _scale(function: Callable[[Problem], T]) -> Callable[[Problem], T]:
    _SCALES[function.__name__] = function

    @functools.wraps(function)
    def looked_up(problem: Problem) -> T:
        return problem.scales[function.__name__] if isinstance(problem, Measured) else function(problem)

    return looked_up


@_scale
def constraint_norms(problem: Problem) -> Array:
    """The Frobenius norms of the Aᵢ."""
    domain = problem.matrices
    return jnp.broadcast_to(jnp.asarray(domain.operator.frobenius_norms(), problem.real), domain.m)


@_scale
def least_entry(problem: Problem) -> Array:
    """The least nonzero |bᵢ| / ‖Aᵢ‖, or 1 if there is none: the smallest size that a constraint speaks of."""
    domain = problem.matrices
    ends = problem.target.endpoints() or (problem.target.project(jnp.zeros(domain.m, problem.real)),)
    sizes = functools.reduce(jnp.minimum, (jnp.where(end == 0, jnp.inf, jnp.abs(end)) for end in ends))
    least = jnp.min(sizes / constraint_norms(problem), initial=jnp.inf)
    if domain.trace is not None:
        least = jnp.minimum(least, domain.trace / domain.order)
    return jnp.where(jnp.isfinite(least) & (least > 0), least, 1)


@_scale
def natural_entry(problem: Problem) -> Array:
    """max |bᵢ| / ‖Aᵢ‖: how large the constraints force X to be. If they allow X = 0, `least_entry`."""
    domain = problem.matrices
    nearest = problem.target.project(jnp.zeros(domain.m, problem.real))
    forced = jnp.max(divide(jnp.abs(nearest), constraint_norms(problem)), initial=0)
    if domain.trace is not None and not domain.trace_is_bound:
        forced = jnp.maximum(forced, domain.trace / domain.order)
    return jnp.where(forced > 0, forced, least_entry(problem))


@_scale
def largest_trace(problem: Problem) -> Array | None:
    """That a feasible X can have, if a limit is known."""
    return problem.domain.radius(problem.target)


@_scale
def largest_cost_row(problem: Problem) -> Array:
    """The largest absolute row sum of C."""
    return jnp.max(problem.cost.row_sums)


@_scale
def least_cost_row(problem: Problem) -> Array:
    """The least that is not zero, unless all are."""
    rows = problem.cost.row_sums
    return jnp.min(jnp.where(rows > 0, rows, largest_cost_row(problem)))


@_scale
def cost_norm(problem: Problem) -> Array:
    """The Frobenius norm of C."""
    cost = problem.cost
    unit = largest_cost_row(problem)
    return unit * jnp.sqrt(jnp.sum(divide(cost.field_sizes, unit) ** 2 + divide(cost.diagonal, unit) ** 2))
