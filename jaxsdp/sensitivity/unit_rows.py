"""The optimality conditions under a unit diagonal: the Riemannian gradient on a product of spheres is zero.

The multipliers are yᵢ = <uᵢ, sign · (C U)ᵢ>, and the slack is Z = Diag(y) − sign · C. Then F = Z U, and K Δ
is the part of Z Δ that is orthogonal to U, row by row. The diagonal of C cancels in Z, and is left out of y.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import chebyshev, random
from jaxsdp.linalg.arrays import pytree, row_inner, scale_rows, unit_rows
from jaxsdp.linalg.eigenvectors import estimate_norm
from jaxsdp.linalg.minres import Linear
from jaxsdp.linalg.splitting import power_of_two_above, truncated
from jaxsdp.model.matrices import DenseMatrix
from jaxsdp.model.problem import Problem
from jaxsdp.sensitivity import envelope
from jaxsdp.sensitivity.conditions import Conditions, Gauge, is_semidefinite

# The metric of a row is |yᵢ| plus this share of the length of its row of C, since yᵢ may be zero.
_DAMPING = 0.05
# Up to this order float32 gets a residual that is nearly free of rounding. Above it a sparse problem gets a
# polynomial preconditioner, for eigenvalues up to the next multiple of the power method's low estimate.
_SMALL_ORDER = 2048
_TOP_MARGIN = 1.25
# The leading parts of U lie on the first grid, and those of C and y on the second, times the largest row sum.
_FACTOR_GRID = 2.0**-11
_COST_GRID = 2.0**-12


class Rows(NamedTuple):
    factor: Array


@pytree
class UnitRows(Conditions):
    top: Array | None  # about the largest eigenvalue of K over the metric, for a polynomial preconditioner

    @property
    def has_sharp_residual(self) -> bool:
        return self.size.dtype == jnp.float32 and len(self.metric.factor) <= _SMALL_ORDER

    def residual(self, problem: Problem, point: Rows) -> Rows:
        factor = point.factor
        descent = _sharp_descent(problem, factor) if self.has_sharp_residual else -_field(problem, factor)
        # The second projection removes the rounding of the first, which no step could.
        return self.tangent(problem, point, self.tangent(problem, point, Rows(descent)))

    def jacobian(self, problem: Problem, point: Rows) -> Linear:
        slack = _slack(problem, point.factor)
        return lambda direction: Rows(slack(direction.factor))

    def preconditioner(self, problem: Problem, point: Rows) -> Linear:
        diagonal = super().preconditioner(problem, point)
        if (top := self.top) is None:
            return diagonal
        product = self._scaled_jacobian(problem, point)
        return lambda residual: Rows(chebyshev.nearly_solve(product, diagonal(residual).factor, top))

    def _scaled_jacobian(self, problem: Problem, point: Rows) -> Linear:
        slack = _slack(problem, point.factor)
        return lambda block: self.over_metric(self.tangent(problem, point, Rows(slack(block)))).factor

    def fields(self, problem: Problem, point: Rows, value_at: Rows) -> dict[str, Array]:
        def multipliers(factor: Array) -> Array:
            return row_inner(factor, problem.cost @ factor)

        factor = point.factor
        # The constraint does not depend on the data, so the value's derivative needs no multipliers.
        at = envelope.Optimum(value_at.factor, y=None, trace_multiplier=None)
        fields = {"_factor": factor, "y": multipliers(factor), "measurements": row_inner(factor, factor)}
        return fields | envelope.value_fields(problem, at)

    def tangent(self, problem: Problem, point: Rows, direction: Rows) -> Rows:
        return Rows(direction.factor - scale_rows(row_inner(point.factor, direction.factor), point.factor))

    def retracted(self, problem: Problem, point: Rows) -> Rows:
        return Rows(unit_rows(point.factor))

    def is_optimal(self, problem: Problem, point: Rows, error: Array) -> Array | bool:
        return is_semidefinite(_slack(problem, point.factor), self.metric.factor, point.factor.dtype, error)


def near(problem: Problem, factor: Array) -> tuple[UnitRows, Rows]:
    """The conditions, scaled for a solver's factor, and that as a point."""
    factor = unit_rows(factor)
    sizes = jnp.abs(row_inner(factor, _field(problem, factor))) + _DAMPING * problem.cost.field_sizes
    sizes = jnp.where(sizes > 0, sizes, jnp.where(jnp.any(sizes > 0), jnp.mean(sizes), 1))
    gauge = Gauge.near(factor, sizes[:, None])
    conditions = UnitRows(metric=Rows(sizes[:, None]), size=jnp.sqrt(jnp.sum(sizes)), gauge=gauge, top=None)
    point = Rows(factor)
    if problem.n <= _SMALL_ORDER or isinstance(problem.cost, DenseMatrix):
        return conditions, point
    start = random.uniform(jax.random.key(0), factor.shape, factor.dtype)
    top = _TOP_MARGIN * estimate_norm(conditions._scaled_jacobian(problem, point), start)
    return dataclasses.replace(conditions, top=jnp.maximum(top, 1)), point


def _field(problem: Problem, block: Array) -> Array:
    return problem.sign * problem.cost.off_diagonal_product(block)


def _sharp_descent(problem: Problem, factor: Array) -> Array:
    """−sign · C U, with most of each row's part along U taken out before anything is rounded.

    The slack of a kernel graph has eigenvalues of 1e-4 of its size. Along them, the rounding of a plain
    product would move U far enough to change the derivative by several percent.
    """
    cost = problem.cost
    grid = _COST_GRID * power_of_two_above(jnp.max(lax.stop_gradient(2 * cost.off_diagonal_sums)))
    leading_cost = lax.stop_gradient(cost.mapped(lambda values: truncated(values, grid)))
    other_cost = cost.mapped(lambda values: values - lax.stop_gradient(truncated(values, grid)))
    leading = lax.stop_gradient(truncated(factor, jnp.float32(_FACTOR_GRID)))
    rest = factor - leading
    exact = leading_cost.off_diagonal_product(leading)
    small = leading_cost.off_diagonal_product(rest) + other_cost.off_diagonal_product(factor)
    y = lax.stop_gradient(truncated(row_inner(factor, exact + small), grid))
    return problem.sign * ((scale_rows(y, leading) - exact) + (scale_rows(y, rest) - small))


def _slack(problem: Problem, factor: Array) -> Linear:
    y = row_inner(factor, _field(problem, factor))
    return lambda block: scale_rows(y, block) - _field(problem, block)
