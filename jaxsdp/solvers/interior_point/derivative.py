"""The derivative of a polished solution, by one direct solve.

With X = U U*, the multipliers u of the maximum, and the ends b of the active constraints, the conditions are

    F = (Z U, (A(U U*) − b) / 2) = 0,      Z = A*(u) − sign · C.

For a measurement in a loss, b is where that has the slope u, and D holds ∂b / ∂u. The Jacobian is
K = [[Z, B], [Bᵀ, −D / 2]], for B Δu = A*(Δu) U. It is singular along the rotations of U, and wherever X or u
is not unique. So δ is added to Z and taken from the last block. Eliminating ΔU then leaves the Schur
complement of the method's own steps, which is factorised once.

Iterative refinement takes δ out again, and the residual is checked. It falls only if the right side has no
part along a singular direction. So a gradient that depends on what is undetermined is NaN, and no other is.
Nearly dependent constraints leave a small residual long before ΔU is right. So Z ΔU must have settled too,
and the constraints' residual is measured against how independent they are along it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import blocks, factorisations, platforms
from jaxsdp.linalg.arrays import divide, inner, sums
from jaxsdp.linalg.blocks import dagger, hermitian_part, times
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import precision
from jaxsdp.model.blockwise.factors import joined_factor, split_factor, stacks_of
from jaxsdp.model.problem import Problem
from jaxsdp.sensitivity import envelope
from jaxsdp.sensitivity.implicit import MOST_ERROR, symmetric_solve
from jaxsdp.solvers.interior_point import schur, standard_form
from jaxsdp.solvers.interior_point.polishing import Polished

# δ, relative to the sizes of X and Z, is the error of the point, and at least this. By the type of the right
# side: its noise along a singular direction is divided by δ, and the Schur complement has the condition 1/δ².
_LEAST_DAMPING = {"float32": 3e-7, "float64": 1e-8}
# The same where the solve itself is in float32.
_SINGLE_DAMPING = 1e-4
# The residual must fall to this multiple of δ, which is what that noise leaves, within these rounds.
_RESIDUAL = 30
_FEWEST_ROUNDS = 2
_MOST_ROUNDS = 50
# No error of the point excuses more than this.
_LARGEST_RESIDUAL = 1e-4
# Constraints are redundant if they are independent by less than this multiple of the least δ.
_REDUNDANT = 3


class Unknowns(NamedTuple):
    factor: Array  # U, as in a solution
    u: Array  # of the constraints, and then of any trace


def fields(problem: Problem, at: Polished) -> dict[str, Array]:
    """The fields of a `Solution` that have derivatives, as functions of the problem."""
    factor, u = _solution(problem, at)
    u = jnp.where(at.is_active, u, 0)
    m = problem.domain.m
    prices = problem.target.constrained(u[:m]) if problem.target.has_constraint else None
    optimum = envelope.Optimum(factor, prices, trace_multiplier=u[m] if u.size > m else None)
    z = problem.matrices.operator.measure(factor)
    found = {"_factor": factor, "y": problem.sign * u[:m], "measurements": z}
    return found | envelope.value_fields(problem, optimum)


@jax.custom_jvp
def _solution(problem: Problem, at: Polished) -> Unknowns:
    """It has derivatives of every order."""
    return Unknowns(joined_factor(problem, stacks_of(problem), at.factor), -at.y)


@_solution.defjvp
@standard_promotion()
def _solution_jvp(primals: tuple[Problem, Polished], tangents: tuple[Any, Any]) -> tuple[Unknowns, Unknowns]:
    problem, at = primals
    point = _solution(problem, at)
    _, change = jax.jvp(lambda problem: _conditions(problem, at, point), (problem,), tangents[:1])

    def jacobian(direction: Unknowns) -> Unknowns:
        return jax.jvp(functools.partial(_conditions, problem, at), (point,), (direction,))[1]

    solve = functools.partial(precision.at_best, _checked_solve)
    solve = functools.partial(platforms.for_batches(solve, in_turn=True), problem, at)
    return point, jax.tree.map(jnp.negative, symmetric_solve(jacobian, change, solve))


@jax.jit
def _conditions(problem: Problem, at: Polished, point: Unknowns) -> Unknowns:
    """F."""
    domain = problem.matrices
    factor = point.factor
    u = jnp.where(at.is_active, point.u, 0)
    image = domain.operator.adjoint(u[: domain.m])(factor) - problem.sign * (problem.cost @ factor)
    z = domain.operator.measure(factor)
    if domain.trace is not None:
        image += u[-1] * factor
        z = jnp.append(z, inner(factor, factor))
    lower, upper = standard_form.ends_of(problem)
    takes_lower = jnp.isfinite(lower) & ((at.y > 0) | jnp.isinf(upper))
    b = jnp.where(takes_lower, lower, upper)
    if (squares := standard_form.squares_of(problem)) is not None:
        b = jnp.where(squares.curvature > 0, squares.centre + divide(u, squares.curvature), b)
    return Unknowns(image, jnp.where(at.is_active, z - b, 0) / 2)


class _Round(NamedTuple):
    number: Array
    x: Unknowns
    residual: Unknowns
    norms: Array  # (2, 2): of the residual and of x, each in its two parts
    independence: Array  # ‖A*(Δu)‖ / ‖Δu‖ for the last change in u, with each Aᵢ of norm one


def _checked_solve(problem: Problem, at: Polished, right: Unknowns) -> Unknowns:
    """K⁻¹ times the right side, or NaN. Zero gives zero, so that a loss can mask out a member of a batch."""
    form = standard_form.of(standard_form.prepared(problem))
    stacks = form.stacks
    factor = at.factor
    least_damping = _LEAST_DAMPING["float64" if problem.data_error is None else "float32"]
    if problem.real == np.float32:
        least_damping = _SINGLE_DAMPING
    damping = jnp.maximum(at.error, least_damping)

    # In these units the blocks of K have norms of about one.
    factor_unit = jnp.sqrt(at.dual_size)
    u_unit = jnp.sqrt(at.primal_size / at.dual_size)
    u_units = jnp.where(form.norms > 0, form.norms, 1) * u_unit

    slack = stacks.from_factor(at.slack_factor)
    damped = slack + jnp.where(stacks.diagonal_mask(), damping * at.dual_size, 0)
    root = stacks.map(lambda stack: blocks.invert_lower(factorisations.cholesky(stack)), damped)
    scaling = schur.Scaling.of(stacks, stacks.from_factor(factor), factor, root)
    complement = schur.complement(form, scaling)
    compliance = 0 if form.squares is None else divide(0.5, form.squares.curvature)
    diagonal_term = compliance + damping * u_units**2
    factorised = schur.factorise(complement, diagonal_term, at.is_active, jnp.zeros_like(damping))

    def product(first: Array, second: Array) -> Array:
        return stacks.map(times, first, second)

    def normal_part(change: Array) -> Array:
        """Bᵀ ΔU."""
        outer = stacks.map(lambda left, right: hermitian_part(times(left, dagger(right))), change, factor)
        return jnp.where(at.is_active, form.measure(outer), 0)

    def refine(last: _Round) -> _Round:
        free = product(scaling.dual_inverse, last.residual.factor)
        u = factorised.solve(normal_part(free) - last.residual.u)
        image = form.adjoint(u)
        pull = product(image, factor)
        change = free - product(scaling.dual_inverse, pull)
        x = Unknowns(last.x.factor + change, last.x.u + u)
        moved = product(slack, change)
        measured = normal_part(change) - compliance * u
        residual = Unknowns(last.residual.factor - moved - pull, last.residual.u - measured)
        unsettled = jnp.abs(residual.factor) + jnp.abs(moved)
        *in_factor, of_image = sums(
            (unsettled / factor_unit) ** 2,
            jnp.abs(x.factor * factor_unit) ** 2,
            jnp.abs(image * u_unit) ** 2,
        )
        *in_u, of_change = sums((residual.u / u_units) ** 2, (x.u * u_units) ** 2, (u * u_units) ** 2)
        norms = jnp.sqrt(jnp.array([in_factor, in_u])).T
        return _Round(last.number + 1, x, residual, norms, jnp.sqrt(divide(of_image, of_change)))

    def holds(last: _Round) -> Array:
        """The error in B carries a little of each part of x into the other part of the residual."""
        residuals, lengths = last.norms
        allowed = _RESIDUAL * (damping + at.error * lengths[::-1])
        is_small = jnp.all(residuals <= jnp.minimum(allowed, _LARGEST_RESIDUAL))
        is_redundant = last.independence <= _REDUNDANT * least_damping
        return is_small & (is_redundant | (residuals[1] <= _LARGEST_RESIDUAL * last.independence))

    def goes_on(last: _Round) -> Array:
        return (last.number < _FEWEST_ROUNDS) | (~holds(last) & (last.number < _MOST_ROUNDS))

    # The right side is scaled so that its largest entry is one in those units.
    right = Unknowns(split_factor(problem, stacks, right.factor), jnp.where(at.is_active, right.u, 0))
    (largest,) = sums(maxima=[jnp.abs(right.factor) / factor_unit])
    largest = jnp.maximum(largest, jnp.max(jnp.abs(right.u) / u_units, initial=0))
    right = jax.tree.map(lambda part: divide(part, largest), right)
    norms = jnp.zeros((2, 2), damping.dtype)
    first = _Round(jnp.int32(0), jax.tree.map(jnp.zeros_like, right), right, norms, jnp.zeros_like(damping))
    last = lax.while_loop(goes_on, refine, first)

    is_accurate = holds(last) & jnp.all(at.error * last.norms[1] <= MOST_ERROR)
    scale = jnp.where(is_accurate, largest, jnp.nan)
    x = jax.tree.map(lambda part: jnp.where(largest == 0, 0, scale * part), last.x)
    return Unknowns(joined_factor(problem, stacks, x.factor), x.u)
