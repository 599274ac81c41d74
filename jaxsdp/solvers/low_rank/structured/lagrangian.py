"""The function that is minimised on the manifold, with its derivatives and a preconditioner.

    f(U) = <−sign · C + Σ tᵢ Aᵢ, U Uᵀ> + Σ (σᵢ / 2) · dist(Aᵢ(U Uᵀ) + yᵢ / σᵢ, [lowerᵢ, upperᵢ])²

The first sum is over the semidefinite Aᵢ with bᵢ = 0. It is a quadratic penalty on the linear constraint
Aᵢ U = 0, whose weights tᵢ are the multipliers of the SDP too. The second is the augmented Lagrangian of the
other constraints. Gradients and Hessians are halved.
"""

from collections.abc import Callable
from dataclasses import field
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import banded, factorisations
from jaxsdp.linalg.arrays import divide, inner, matmul, pytree, row_inner, scale_rows
from jaxsdp.model.problem import Problem
from jaxsdp.solvers.low_rank.structured.banded_slack import BandedSlack
from jaxsdp.solvers.low_rank.structured.recognition import Structure

Linear = Callable[[Array], Array]

# Where the cost is constant on the manifold, this share of its size stands for its curvature. The
# multipliers then stay too small to spoil the bound.
_FLAT_COST = 1e-8
# The first penalty curves f this many times as much as the cost does. A weaker one lets the rank collapse.
_FIRST_PENALTY = 10
# The multipliers of a row's constraints have either sign, and give it this share of their sum as curvature.
_SLACK_SHARE = 0.2
# No row has less than this share of the mean curvature.
_LEAST_CURVATURE = 1e-4


@pytree
class Structured(Problem):
    structure: Structure = field(kw_only=True)
    banded_slack: BandedSlack | None = field(default=None, kw_only=True)
    cost_factor: banded.Factor | None = field(default=None, kw_only=True)
    free_factor: banded.Factor | None = field(default=None, kw_only=True)  # of the cost's free rows


class Multipliers(NamedTuple):
    y: Array | None  # (m,), in the sign of the minimum; None if there are no other constraints
    penalty: Array  # σᵢ · ‖Aᵢ‖²
    weight: Array  # |tᵢ| · ‖Aᵢ‖


class Point(NamedTuple):
    factor: Array
    cost_product: Array  # see `varying_cost`
    z: Array | None  # A(U Uᵀ), unless the manifold keeps every constraint


def constant_cost(problem: Structured) -> Array:
    """The diagonal of C on the fixed rows. It is left out of f, where its rounding could hide the rest."""
    return jnp.where(problem.structure.manifold.squares > 0, problem.cost.diagonal, 0)


def varying_cost(problem: Structured, block: Array) -> Array:
    """The rest of −sign · C, times a block."""
    cost = problem.cost
    diagonal = cost.diagonal - constant_cost(problem)
    return -problem.sign * (cost.off_diagonal_product(block) + scale_rows(diagonal, block))


def objective(problem: Structured, point: Point) -> Array:
    """The problem's own."""
    constant = inner(constant_cost(problem), problem.structure.manifold.squares)
    return problem.offset + constant - problem.sign * inner(point.factor, point.cost_product)


def rounding(problem: Structured, point: Point) -> Array:
    """The least change in f that can be seen."""
    return jnp.finfo(problem.real).eps * inner(
        cost_curvatures(problem), row_inner(point.factor, point.factor)
    )


def point_at(problem: Structured, factor: Array) -> Point:
    """The nearest point of the manifold.

    Free rows go to their optimum where that takes one solve. Otherwise the error of the retraction, times
    their length, would keep the steps short.
    """
    structure = problem.structure
    factor = structure.manifold.retracted(factor)
    if problem.free_factor is not None:
        slopes = jnp.where(structure.manifold.squares[:, None] > 0, 0, varying_cost(problem, factor))
        factor -= banded.solve(problem.free_factor, slopes)
    is_whole = structure.others is None and structure.semidefinite is None
    z = None if is_whole else problem.matrices.operator.measure(factor)
    return Point(factor, varying_cost(problem, factor), z)


def cost_curvatures(problem: Structured) -> Array:
    """For each row. A fixed row's own entry of C is a constant."""
    cost = problem.cost
    return jnp.where(problem.structure.manifold.squares > 0, cost.off_diagonal_sums, cost.row_sums)


def is_flat(problem: Structured) -> Array:
    """Whether the cost is constant on the manifold, so that any feasible point is optimal."""
    return jnp.all(cost_curvatures(problem) == 0)


def first_multipliers(problem: Structured) -> Multipliers:
    structure = problem.structure
    size = jnp.mean(problem.cost.row_sums)
    curvature = jnp.maximum(jnp.mean(cost_curvatures(problem)), _FLAT_COST * jnp.where(size > 0, size, 1))
    if structure.others is None:
        return Multipliers(y=None, penalty=curvature, weight=curvature)
    per_row = jnp.maximum(jnp.sum(structure.others.astype(size.dtype)) / problem.n, 1)
    penalty = _FIRST_PENALTY * curvature / (per_row * jnp.mean(structure.manifold.mean_squares))
    return Multipliers(y=problem.domain.zeros(), penalty=penalty, weight=curvature)


def penalties(problem: Structured, multipliers: Multipliers) -> Array:
    """σ."""
    assert problem.structure.others is not None
    norms = problem.matrices.operator.frobenius_norms()
    return jnp.where(problem.structure.others, divide(multipliers.penalty, norms * norms), 0)


def weights(problem: Structured, multipliers: Multipliers) -> Array | float:
    """t."""
    signs = problem.structure.semidefinite
    return (
        0.0
        if signs is None
        else divide(multipliers.weight * signs, problem.matrices.operator.frobenius_norms())
    )


def next_y(problem: Structured, multipliers: Multipliers, point: Point) -> Array | float:
    """The derivative of the augmented Lagrangian in z."""
    if multipliers.y is None:
        return 0.0
    assert point.z is not None
    sigma = penalties(problem, multipliers)
    shifted = point.z + divide(multipliers.y, sigma)
    return sigma * (shifted - problem.target.project(shifted))


def decrease(problem: Structured, multipliers: Multipliers, old: Point, new: Point) -> Array:
    """Of f, in a form that does not lose the digits which the two values share."""
    change = inner(old.factor - new.factor, old.cost_product + new.cost_product)
    if old.z is not None and new.z is not None:
        change += jnp.sum(weights(problem, multipliers) * (old.z - new.z))
    if multipliers.y is not None:
        before, after = (next_y(problem, multipliers, point) for point in (old, new))
        change += jnp.sum(divide((before - after) * (before + after), 2 * penalties(problem, multipliers)))
    return change


class Model(NamedTuple):
    """f to second order, on the tangent space."""

    gradient: Array
    hessian: Linear
    precondition: Linear
    block_multipliers: Array  # Λ


def model_at(problem: Structured, multipliers: Multipliers, point: Point) -> Model:
    manifold = problem.structure.manifold
    operator = problem.matrices.operator
    factor = point.factor
    y = next_y(problem, multipliers, point)
    adjoint = (lambda block: 0) if point.z is None else operator.adjoint(y + weights(problem, multipliers))
    gradient = point.cost_product + adjoint(factor)
    block_multipliers = manifold.multipliers(factor, gradient)
    active = None
    if multipliers.y is not None:
        lower, upper = problem.target.endpoints() or (0, 0)
        active = jnp.where((y != 0) | (lower == upper), penalties(problem, multipliers), 0)

    def hessian(direction: Array) -> Array:
        image = adjoint(direction) + varying_cost(problem, direction)
        if active is not None:
            # Without the barrier, XLA keeps a row of U for every entry of A while CG runs.
            rows, direction = lax.optimization_barrier((factor, direction))
            change = 2 * operator.measure_pair(operator.lift(rows), operator.lift(direction))
            image += operator.adjoint(active * change)(rows)
        return manifold.tangent(factor, image - manifold.times(block_multipliers, direction))

    inverse = _inverse_curvature(problem, factor, y, active)
    return Model(
        gradient=gradient - manifold.times(block_multipliers, factor),
        hessian=hessian,
        precondition=lambda direction: manifold.tangent(factor, inverse(direction)),
        block_multipliers=block_multipliers,
    )


def _inverse_curvature(problem: Structured, factor: Array, y: Array | float, active: Array | None) -> Linear:
    """The cost's Cholesky factor, or else a diagonal.

    The penalty curves a column in proportion to its squared length. So the diagonal is taken along the
    principal axes of U, without which columns that the solution does not need would vanish slowly.
    """
    if problem.cost_factor is not None:
        return lambda direction: banded.solve(problem.cost_factor, direction)  # type: ignore[arg-type]
    operator = problem.matrices.operator
    rows = cost_curvatures(problem)
    if active is None:
        rows += _LEAST_CURVATURE * jnp.mean(rows)
        return lambda direction: direction / jnp.where(rows > 0, rows, 1)[:, None]
    rows += _SLACK_SHARE * operator.adjoint_sizes(jnp.asarray(y))
    lengths, axes = factorisations.eigh(matmul(factor.T, factor) / problem.n)
    stiffness = operator.adjoint_sizes(active * operator.frobenius_norms())
    curvatures = rows[:, None] + stiffness[:, None] * jnp.maximum(lengths, 0)[None]
    curvatures += _LEAST_CURVATURE * jnp.mean(curvatures)
    return lambda direction: matmul(divide(matmul(direction, axes), curvatures), axes.T)
