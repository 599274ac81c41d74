"""A solution as one of the dual problem: maximise c · x with Z = A₀ + Σ xᵢ Aᵢ ⪰ 0, for a free x.

What was solved is: minimise <A₀, Y> with A(Y) = −c, whose multipliers are −x. Only a Y that meets its
equations exactly bounds c · x, and the solver's Y = U U* nearly does. The least correction U Δ U* has
‖Δ‖ ≤ ‖r‖ / σ, for the residual r and the least singular value σ of the matrices U* Aᵢ U. If that is below
one, the corrected Y is semidefinite, and c · x + <Z, Y> + ‖Δ‖ ‖U* Z U‖ is a bound.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.certificate.accuracy import relative
from jaxsdp.certificate.feasibility import measured_terms
from jaxsdp.certificate.rounding_error import FEW_ROUNDINGS
from jaxsdp.linalg import factorisations
from jaxsdp.linalg.arrays import divide, inner, length, matmul
from jaxsdp.linalg.blocks import dagger
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import precision
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Residuals, Solution
from jaxsdp.model.status import Status

# No bound is sought if the matrices Aᵢ U, or their Gram matrix, would hold more numbers than this.
_MOST_ENTRIES = 2**24


@jax.jit
@standard_promotion()
def as_inequality(problem: Problem, solution: Solution, tol: Array) -> Solution:
    """The derivative of the value stays the solution's own."""
    data, y, factor, value, atol = lax.stop_gradient(
        (problem, solution.y, solution._factor, solution.objective, solution.atol)
    )
    objective = data.target.conjugate_at(y)
    bound = jnp.full_like(objective, jnp.inf)
    m = problem.domain.m
    if factor is not None and m * max(factor.size, m) <= _MOST_ENTRIES:
        bound = precision.at_best(_bound, data, factor, y)
        bound += jnp.finfo(bound.dtype).eps * jnp.abs(bound)
    gap = relative(jnp, bound - objective, jnp.abs(objective) + atol / tol)
    is_loose = solution.solved & ~(gap <= tol)  # then the KKT residuals have decided

    code = solution._code
    has_ray = (code == Status.INFEASIBLE.value) | (code == Status.UNBOUNDED.value)
    change = solution.objective - value
    residuals = solution.residuals
    return dataclasses.replace(
        solution,
        objective=objective + change,
        bound=jnp.where(is_loose, jnp.inf, bound) + change,
        gap=jnp.where(is_loose, jnp.inf, gap),
        infeasibility=residuals.dual,
        residuals=Residuals(primal=residuals.dual, dual=residuals.primal, gap=residuals.gap),
        x=-solution.y,
        _code=jnp.where(has_ray, Status.INFEASIBLE.value + Status.UNBOUNDED.value - code, code),
    )


def _bound(problem: Problem, factor: Array, y: Array) -> Array:
    domain = problem.matrices
    operator = domain.operator
    rounding = FEW_ROUNDINGS * (domain.n + domain.m) * jnp.finfo(y.dtype).eps
    b = problem.target.project(y)
    terms = measured_terms(operator, factor) + jnp.abs(b)
    residual = jnp.abs(operator.measure(factor) - b) + rounding * terms

    rows = matmul(dagger(factor), operator.images(factor)).reshape(domain.m, -1)
    norms = jnp.linalg.norm(rows, axis=1)
    units = divide(rows, norms[:, None])
    gram = matmul(units, dagger(units)).real + jnp.diag(terms == 0)
    least = -factorisations.largest_eigenvalue(-gram) - rounding * domain.m
    singular_value = jnp.sqrt(least) - rounding * length(divide(terms, norms))
    correction = length(divide(residual, norms)) / singular_value

    slack = matmul(dagger(factor), problem.cost @ factor - operator.adjoint(y)(factor))
    allowance = rounding * (
        inner(problem.cost.row_sums, jnp.sum(jnp.abs(factor) ** 2, 1)) + inner(jnp.abs(y), terms)
    )
    bound = inner(b, y) + jnp.trace(slack).real + correction * length(slack) + allowance
    return jnp.where((singular_value > 0) & (correction < 1) & jnp.isfinite(bound), bound, jnp.inf)
