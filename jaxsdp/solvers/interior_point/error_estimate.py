"""About what the certificate would find at a point, with no eigenvalue. It decides only when to check."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxsdp.certificate import infeasibility, kkt_residuals
from jaxsdp.linalg import blocks
from jaxsdp.linalg.arrays import inner, length
from jaxsdp.linalg.tree import dot
from jaxsdp.model.problem import Problem
from jaxsdp.model.scales import NEGLIGIBLE, least_entry
from jaxsdp.solvers.base import DEFAULT_TOL
from jaxsdp.solvers.interior_point.predictor_corrector import Residuals, Variables
from jaxsdp.solvers.interior_point.standard_form import StandardForm


def estimate_error(
    problem: Problem, form: StandardForm, point: Variables, residuals: Residuals, tol: Array
) -> tuple[Array, Array]:
    """The tolerance that the point should meet now, and the one if rounding ends the solve.

    Both are 0 if it looks like a Farkas ray.
    """
    value = dot(form.costs, point.primal)
    trace = form.trace(point.primal)
    z = (point.w - residuals.primal)[: form.m]
    dual_norm = length(jnp.stack([length(part) for part in residuals.dual]))

    magnitude = functools.reduce(jnp.add, map(_cost_magnitude, form.costs, point.primal))
    floor = jnp.maximum(NEGLIGIBLE * magnitude, kkt_residuals.zero_floor(problem, least_entry(problem)))
    scale = jnp.maximum(jnp.abs(problem.offset - problem.sign * value), floor)
    scale = jnp.where(scale > 0, scale, trace)

    gap = residuals.gap + jnp.abs(dot(residuals.dual, point.primal))
    gap = jnp.maximum(gap, jnp.abs(inner(point.y, residuals.primal)))
    final_scale = jnp.maximum(scale, kkt_residuals.rounded_share(problem, tol) * magnitude)

    errors = [
        kkt_residuals.primal_residual(problem, z, trace),
        _worst_constraint(problem, z, form.terms(point.primal)[: form.m]),
        dual_norm / (form.cost_norm + length(form.norms * point.y)),
    ]
    if form.has_trace:
        errors.append(jnp.abs(residuals.primal[-1]) / trace)

    conjugate = problem.target.conjugate(-point.y[: form.m], z)[1]
    eigenvalue = dual_norm - (point.y[-1] if form.has_trace else 0)
    reach = infeasibility.far(problem)
    radius = problem.domain.radius(problem.target)
    is_ray = infeasibility.looks_infeasible(problem, conjugate, eigenvalue, radius, reach)
    is_ray |= infeasibility.looks_unbounded(problem, -value, z, trace, reach)
    worst = functools.reduce(jnp.maximum, errors)
    now, final = (jnp.where(is_ray, 0, jnp.maximum(worst, gap / each)) for each in (scale, final_scale))
    return now, final


def _worst_constraint(problem: Problem, z: Array, terms: Array) -> Array:
    sizes = kkt_residuals.row_sizes(
        problem, z, terms, jnp.asarray(DEFAULT_TOL, z.dtype), least_entry(problem)
    )
    return jnp.max(kkt_residuals.relative(z - problem.target.project(z), sizes), initial=0)


def _cost_magnitude(costs: Array, primal: Array) -> Array:
    """As `Semidefinite.cost_magnitude`, for one stack."""
    roots = jnp.sqrt(blocks.diagonal(primal))
    return jnp.sum(roots * jnp.linalg.norm(costs * roots[:, None], axis=2))
