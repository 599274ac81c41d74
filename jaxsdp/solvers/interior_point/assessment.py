"""The residuals of a point, and about what the certificate would find there, with no eigenvalue.

The estimate decides only when to check, which point to keep, and how exactly to take the next step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp.certificate import feasibility, infeasibility, zero
from jaxsdp.certificate.accuracy import relative
from jaxsdp.linalg.arrays import sums
from jaxsdp.model import scales
from jaxsdp.model.problem import Problem
from jaxsdp.solvers.base import DEFAULT_TOL
from jaxsdp.solvers.interior_point import predictor_corrector
from jaxsdp.solvers.interior_point.predictor_corrector import Residuals, Variables
from jaxsdp.solvers.interior_point.standard_form import StandardForm

# Above this error the path is still being found.
EARLY = 0.1
# A step may leave a violation of this share of the error times the size of b. That size is at most this many
# least entries. Priced at y, the violation is also at most the last share of the gap.
_VIOLATION_SHARE = 0.01
_LARGEST_B = 10
_PRICED_SHARE = 0.1
# A violation is left alone below this share of what is allowed, and below this share of the gap if priced.
_HARMLESS_SHARE = 0.1
_HARMLESS_PRICED_SHARE = 0.03
# Dependent constraints that were rounded to float32 are independent in float64, by noise alone. A shift of
# the Schur complement by this share of that rounding, which falls with the error, keeps y from following it.
_NOISE_SHIFT = 0.03
# However much of the value is constant, this share of its terms counts as varying.
_LEAST_VARYING = 1e-5
# The gap is measured against the value, or against this multiple of what varies if that is less.
_MOST_CONSTANT = 2


class Assessment(NamedTuple):
    residuals: Residuals
    infeasibility: Array  # relative, and the larger of the primal and the dual one
    gap: Array  # the error in the value that the certificate should find
    objective: Array
    terms: Array  # the size of the terms in <C, X> and in any loss
    varying: Array  # ‖X‖ ‖Z‖, which is like those terms with any constant part of the value left out
    error: Array  # the tolerance that the point should meet; 0 if it looks like a Farkas ray
    # In the norm of `StandardForm.weights`: the violation, the size of b, and the rounding in A(X).
    violation: Array
    size: Array
    rounding: Array
    price: Array  # of a violation of one in that norm, at most
    priced_violation: Array  # Σ |yᵢ| |wᵢ − A(X)ᵢ|


def assess(problem: Problem, form: StandardForm, point: Variables) -> Assessment:
    X, Z = point.matrices
    y = point.y
    entry = scales.natural_entry(problem)
    primal = jnp.where(form.is_used, point.w - form.measure(X), 0)
    dual = form.padded_cost - Z - form.adjoint(y)
    value, terms, products, priced_dual, dual_squares, trace, *pair_squares = sums(
        (form.cost.conj() * X).real,
        jnp.abs(form.cost * X),
        (Z.conj() * X).real,
        (dual.conj() * X).real,
        jnp.abs(dual / form.cost_norm) ** 2,
        form.identity * X.real,
        jnp.abs(X / entry) ** 2,
        jnp.abs(Z / form.cost_norm) ** 2,
    )

    z = point.w - primal
    lower, upper = form.ends
    nearest = jnp.clip(z, lower, upper)
    priced_end = jnp.where(y > 0, lower, upper)
    is_priced = jnp.isfinite(priced_end) & (jnp.arange(y.size) < form.m)
    is_blocked = jnp.isfinite(jnp.where(z > 0, upper, lower)) | form.is_fitted
    cancelled = feasibility.CANCELLED[trace.dtype.name] / DEFAULT_TOL * trace
    row_sizes = jnp.maximum(
        jnp.abs(nearest), form.norms * jnp.maximum(feasibility.SPREAD * form.least_entry, cancelled)
    )
    slack_products, priced, priced_violation, dual_value, *squares, worst_row = sums(
        jnp.sum(point.slacks * point.slack_multipliers, axis=0),
        y * primal,
        jnp.abs(y * primal),
        jnp.where(is_priced, y * priced_end, 0),
        (form.weights * primal) ** 2,
        (form.weights * (z - nearest)) ** 2,
        (form.weights * nearest) ** 2,
        (form.weights * jnp.where(is_blocked, z, 0)) ** 2,
        (form.norms * y / form.cost_norm) ** 2,
        maxima=[relative(jnp, z - nearest, row_sizes)],
    )
    # One array, so that the roots are one kernel.
    violation, distance, size, blocked, adjoint_size, dual_norm = jnp.sqrt(
        jnp.stack([*squares, dual_squares])
    )

    complementarity = products + slack_products
    distance_to_bound = jnp.abs(complementarity + priced_dual - priced)
    gap = jnp.maximum(complementarity + jnp.abs(priced_dual), distance_to_bound + jnp.abs(priced))
    varying = jnp.sqrt(pair_squares[0] * pair_squares[1]) * entry * form.cost_norm
    if (fit := form.squares) is not None:
        # The certificate takes the gradient at A(X) for y.
        loss, loss_terms, shift = sums(
            fit.gradient(z) * (z - fit.centre) / 2,
            fit.curvature * z**2 / 2,
            fit.curvature * jnp.abs(primal) * form.norms,
        )
        value += loss
        terms += loss_terms + loss
        varying += loss
        gap += shift * trace
        adjoint_size += 1
    objective = problem.offset - problem.sign * value
    terms = jnp.maximum(terms, scales.least_cost_row(problem) * form.least_entry)
    terms = jnp.where(terms > 0, terms, trace)
    worst = jnp.maximum(worst_row, distance / jnp.maximum(size, form.least_entry / entry))
    worst = jnp.maximum(worst, dual_norm / (1 + adjoint_size))
    error = jnp.maximum(worst, gap / jnp.maximum(jnp.abs(objective), scales.NEGLIGIBLE * terms))

    reach = infeasibility.far(problem)
    eigenvalue = dual_norm * form.cost_norm - (y[-1] if form.has_trace else 0)
    is_ray = infeasibility.looks_infeasible(
        problem,
        -dual_value,
        eigenvalue + scales.largest_cost_row(problem),
        scales.largest_trace(problem),
        reach,
    )
    rounding = jnp.finfo(trace.dtype).eps * trace / entry
    is_ray |= infeasibility.looks_unbounded(problem, -value, (blocked + rounding) * entry, reach)
    price = adjoint_size * form.cost_norm * entry
    return Assessment(
        residuals=Residuals(primal=primal, dual=dual, gap=complementarity),
        infeasibility=worst,
        gap=gap,
        objective=objective,
        terms=terms,
        varying=jnp.clip(varying, _LEAST_VARYING * terms, terms),
        error=jnp.where(is_ray, 0, error),
        violation=violation,
        size=jnp.minimum(size, _LARGEST_B * form.least_entry / entry),
        rounding=rounding + form.data_error * jnp.minimum(size, terms / price) * (fit is None),
        price=price,
        priced_violation=priced_violation,
    )


def is_ready(problem: Problem, found: Assessment, tol: Array) -> Array:
    """Whether the certificate should find the tolerance met, or a ray."""
    size = jnp.abs(found.objective)
    atol = problem.atol
    if atol is None:
        resolution = zero.ROUNDINGS[size.dtype.name] * jnp.finfo(size.dtype).eps * found.terms
        if problem.target.has_loss:
            resolution += zero.noise_in_fit(problem) ** 2 * found.terms
        atol = jnp.maximum(
            jnp.where(size <= resolution, resolution, 0), zero.builders_atol(problem, size, tol)
        )
    # With no objective the certificate asks for no gap, but the point should be well centred.
    has_objective = (scales.largest_cost_row(problem) > 0) | problem.target.has_loss
    allowed = jnp.where(has_objective, tol * size + atol, tol * scales.NEGLIGIBLE * found.terms)
    # A constant would let the certificate pass a poor X.
    allowed = jnp.minimum(allowed, _MOST_CONSTANT * tol * found.varying + atol)
    return ((found.infeasibility <= tol) & (found.gap <= allowed)) | (found.error == 0)


def aims(
    form: StandardForm, found: Assessment, error: Array, least_gap: Array | float
) -> predictor_corrector.Aims:
    """For the next step of a solve that has reached this error."""
    gap = found.residuals.gap
    allowed = found.size * (_VIOLATION_SHARE * jnp.minimum(error, 1))

    # A violation that is far ahead of the gap is left alone. Where no feasible X is definite, removing it
    # would only press X against the boundary.
    is_harmless = (found.violation < _HARMLESS_SHARE * allowed) & (error < EARLY) & (form.squares is None)
    is_harmless &= found.priced_violation < _HARMLESS_PRICED_SHARE * gap

    return predictor_corrector.Aims(
        residuals=found.residuals._replace(primal=jnp.where(is_harmless, 0, found.residuals.primal)),
        violation=jnp.maximum(jnp.minimum(allowed, _PRICED_SHARE * gap / found.price), found.rounding),
        least_gap=least_gap,
        least_shift=_NOISE_SHIFT * form.data_error * jnp.minimum(error, 1),
        is_early=error > EARLY,
    )
