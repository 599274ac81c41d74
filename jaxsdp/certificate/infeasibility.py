"""Farkas rays: evidence that a problem has no feasible point, or no finite optimum.

Where the trace is limited, a ray of multipliers is a proof, like the bound. Where nothing limits X or y, a
problem with a huge solution also has a direction that is nearly a ray. So a verdict takes two tests there.

The first is by norms, and is cheap: it shows that no solution is within `_FAR` times the size that the data
suggest. The second is entry by entry, and so does not depend on the units of any constraint or variable: the
ray is exact for data that differ from the problem's by a few roundings in each entry.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import blocks, eigenvalue_bounds
from jaxsdp.linalg.arrays import divide, inner, length, row_inner, scale_rows
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.joined import Joined
from jaxsdp.model.operators.base import Operator
from jaxsdp.model.problem import Problem
from jaxsdp.model.scales import natural_entry

_FAR = {"float32": 1e5, "float64": 1e9}
# A ray must hold with this share of h*(y) to spare, which covers the rounding in that sum.
_MARGIN = 0.01
# The relative change in the entries of the data for which a ray must be exact.
_BACKWARD_ERROR = {"float32": 2e-6, "float64": 1e-12}
# The ray's objective must be this many times what such a change could explain.
_SAFETY = {"float32": 10, "float64": 1e3}
# A diverging iterate is a ray plus a part that stays small. These shares of its largest part are tried as the
# limit below which a part is set to zero.
_SMALL_PARTS = (0, 1e-9, 1e-6, 1e-3)


class Rays(NamedTuple):
    infeasible: Array
    unbounded: Array
    y: Array  # if infeasible, the ray, in the sign of the maximum


def applies(problem: Problem) -> bool:
    target = problem.target
    return isinstance(problem.domain, Semidefinite) and (target.has_constraint or isinstance(target, Joined))


def far(problem: Problem, can_confirm: bool = True) -> float:
    """The reach of the test by norms. If it is the only test, it goes as far as the precision does."""
    return (
        _FAR[problem.real.name]
        if can_confirm
        else _SAFETY[problem.real.name] / _BACKWARD_ERROR[problem.real.name]
    )


def looks_infeasible(
    problem: Problem,
    conjugate: Array,
    largest: Array,
    total: Array | None,
    reach: float,
    weights: Array | float = 1.0,
) -> Array:
    """Whether y rules out every X with <D, X> ≤ `total`, for D = Diag(weights), given that λ ≤ `largest`.

    A feasible X has 0 ≤ h*(y) + <−A*(y), X>, and −A*(y) = S − C ⪯ (λ + ‖C‖) · D. So there is none if
    h*(y) + (λ + ‖C‖) · total < 0. Here ‖C‖ is the largest absolute row sum of D⁻¹C. Constraints that imply a
    negative total are infeasible whatever y is. With no total, `reach` times the natural one is taken.
    """
    rate = largest + jnp.max(divide(problem.cost.row_sums, weights))
    if total is None or problem.domain.shrinks:
        rate = jnp.maximum(rate, 0)
    if total is None:
        total = reach * problem.matrices.order * natural_entry(problem)
    return (conjugate + rate * total < -_MARGIN * jnp.abs(conjugate)) | (total < 0)


def looks_unbounded(problem: Problem, gain: Array, z: Array, size: Array, reach: float) -> Array:
    """Whether X, with <C, X> = `gain` and A(X) = z, rules out multipliers up to `reach` times ‖C‖ / ‖Aᵢ‖.

    Any y that proves a bound has gain ≤ ‖y‖ times the distance of z from the constraint's recession cone.
    """
    if problem.is_bounded:
        return jnp.bool_(False)
    distance = length(divide(problem.target.blocked_part(z), problem.matrices.operator.frobenius_norms()))
    rounding = jnp.finfo(z.dtype).eps * size
    return gain > reach * problem.cost.frobenius_norm() * (distance + rounding)


def confirmed(problem: Problem, rays: Rays, z: Array, factor: Array, members: tuple[Array, ...]) -> Rays:
    """Those of the rays that also hold entry by entry, on blocks with these rows. X is factor · factor*."""
    shares = jnp.asarray(_SMALL_PARTS, problem.real)

    def test(share: Array) -> tuple[tuple[Array, Array], Array]:
        return _dual_ray(problem, rays.y, z, members, share), _is_primal_ray(problem, factor, share)

    def confirm() -> Rays:
        (holds, candidates), is_unbounded = lax.map(test, shares)
        return Rays(
            infeasible=rays.infeasible & holds.any(),
            unbounded=rays.unbounded & is_unbounded.any(),
            y=candidates[jnp.argmax(holds)],
        )

    return lax.cond(rays.infeasible | rays.unbounded, confirm, lambda: rays)


def _dual_ray(
    problem: Problem, y: Array, z: Array, members: tuple[Array, ...], share: Array
) -> tuple[Array, Array]:
    """Whether y without its small parts has A*(y) ⪰ −δ · Diag(terms) and h*(y) well below 0; and that y."""
    operator = problem.matrices.operator
    dtype = problem.domain.dtype
    entry = natural_entry(problem)
    target = problem.target.without_loss()
    b = target.project(jnp.zeros_like(z))
    parts = jnp.abs(y) * (operator.frobenius_norms() * entry + jnp.abs(b))
    y, conjugate = target.conjugate(jnp.where(parts < share * parts.max(initial=0), 0, y), z)

    identity = blocks.stacked_identity(members, problem.n, dtype)
    diagonal_terms = jnp.abs(row_inner(identity, _magnitudes(operator).adjoint(jnp.abs(y))(identity)))
    error = _BACKWARD_ERROR[problem.real.name]
    is_semidefinite = eigenvalue_bounds.is_negative(
        operator.adjoint(-y)(identity), -error * diagonal_terms, members
    )
    explained = error * (jnp.sum(diagonal_terms) * entry + target.conjugate_terms(y, z))
    return is_semidefinite & (conjugate < -_SAFETY[problem.real.name] * explained), y


def _is_primal_ray(problem: Problem, factor: Array, share: Array) -> Array:
    """Whether X without its small rows has A(X) within δ · terms of the recession cone, and a gain."""
    operator = problem.matrices.operator
    diagonal = row_inner(factor, factor)
    kept = diagonal >= share * jnp.max(diagonal)
    factor = scale_rows(kept, factor)
    diagonal = jnp.where(kept, diagonal, 0)

    terms = measured_terms(operator, factor)
    error = _BACKWARD_ERROR[problem.real.name]
    is_direction = jnp.all(jnp.abs(problem.target.blocked_part(operator.measure(factor))) <= error * terms)
    gain = problem.sign * inner(factor, problem.cost @ factor)
    return is_direction & (gain > _SAFETY[problem.real.name] * error * inner(problem.cost.row_sums, diagonal))


def measured_terms(operator: Operator, factor: Array) -> Array:
    """Limits on the summed magnitudes of the terms in A(X), from the diagonal of X = factor · factor*."""
    roots = jnp.sqrt(row_inner(factor, factor))[:, None]
    return jnp.abs(_magnitudes(operator).measure(roots.astype(factor.dtype)))


def _magnitudes(operator: Operator) -> Operator:
    """With the magnitudes of its entries. One that stores none stands for itself, which is stricter."""
    return jax.tree.map(jnp.abs, operator) if operator.has_entries else operator
