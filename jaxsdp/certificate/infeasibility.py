"""Farkas rays: evidence that a problem has no feasible point, or no finite optimum.

Where the trace is limited, a ray of multipliers is a proof, like the bound. Where nothing limits X or y, a
problem with a huge solution also has a direction that is nearly a ray. So a verdict takes two tests there.

The first is by norms, and is cheap: it shows that no solution is within `_FAR` times the size that the data
suggest. The second is entry by entry, and so does not depend on the units of any constraint or variable: the
ray is exact for data that differ from the problem's by a few roundings in each entry.
"""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.certificate.feasibility import magnitudes, measured_terms
from jaxsdp.linalg import eigenvalue_bounds
from jaxsdp.linalg.arrays import divide, inner, length, row_inner, scale_rows
from jaxsdp.linalg.stacks import Stacks
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.joined import Joined
from jaxsdp.model.problem import Problem
from jaxsdp.model.scales import constraint_norms, cost_norm, natural_entry

if TYPE_CHECKING:
    from jaxsdp.certificate.dual_bound import DualPoint
    from jaxsdp.certificate.iterate import Iterate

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

    def denied(self) -> "Rays":
        return self._replace(infeasible=jnp.bool_(False), unbounded=jnp.bool_(False))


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
    problem: Problem, conjugate: Array, rate: Array, total: Array | None, reach: float
) -> Array:
    """Whether y rules out every X with <D, X> ≤ `total`, given that −A*(y) ⪯ rate · D.

    A feasible X has 0 ≤ h*(y) + <−A*(y), X>, so there is none if h*(y) + rate · total < 0. Since
    −A*(y) = S − C, the rate is λ plus the largest absolute row sum of D⁻¹C. Constraints that imply a negative
    total are infeasible whatever y is. With no total, `reach` times the natural one is taken.
    """
    if total is None or problem.domain.shrinks:
        rate = jnp.maximum(rate, 0)
    if total is None:
        total = reach * problem.matrices.order * natural_entry(problem)
    return (conjugate + rate * total < -_MARGIN * jnp.abs(conjugate)) | (total < 0)


def looks_unbounded(problem: Problem, gain: Array, distance: Array, reach: float) -> Array:
    """Whether X, with <C, X> = `gain`, rules out multipliers up to `reach` times ‖C‖ / ‖Aᵢ‖.

    Any y that proves a bound has gain ≤ ‖y‖ times the `distance` of A(X) from the constraint's recession
    cone, for Aᵢ of norm one.
    """
    if problem.is_bounded:
        return jnp.bool_(False)
    return gain > reach * cost_norm(problem) * distance


def suspected(
    problem: Problem, point: "Iterate", dual: "DualPoint", eigenvalue: Array, is_feasible: Array
) -> Rays:
    """Whether y proves the problem infeasible, and whether X proves it unbounded."""
    if not applies(problem):
        return Rays(infeasible=jnp.bool_(False), unbounded=jnp.bool_(False), y=dual.y)
    total = dual.slack.total if dual.is_bounded else None
    can_confirm = point.verifier.can_confirm
    reach = far(problem, can_confirm)
    y = dual.y
    conjugate = dual.conjugate
    constraints = problem
    if problem.target.has_loss:
        # A loss has no part in a ray of multipliers, so its gradient counts as a part of C.
        constraints = dataclasses.replace(problem, target=problem.target.without_loss())
        y, conjugate = constraints.target.conjugate(y, point.z)
        eigenvalue += jnp.max(divide(problem.matrices.operator.adjoint_sizes(dual.y - y), dual.slack.weights))
    rate = eigenvalue + jnp.max(divide(problem.cost.row_sums, dual.slack.weights))
    infeasible = looks_infeasible(constraints, conjugate, rate, total, reach)
    distance = length(divide(problem.target.blocked_part(point.z), constraint_norms(problem)))
    gain = problem.sign * point.cost_value
    distance += jnp.finfo(problem.real).eps * point.size
    # The part of X that stays small hides some of a ray's reach. The second test takes that part out.
    unbounded = looks_unbounded(problem, gain, distance, reach**0.5 if can_confirm else reach)
    return Rays(infeasible=~is_feasible & infeasible, unbounded=unbounded, y=y)


def confirmed(problem: Problem, rays: Rays, z: Array, factor: Array, stacks: Stacks) -> Rays:
    """Those of the rays that also hold entry by entry, on these blocks. X is factor · factor*."""
    shares = jnp.asarray(_SMALL_PARTS, problem.real)

    def test(share: Array) -> tuple[tuple[Array, Array], Array]:
        return _dual_ray(problem, rays.y, z, stacks, share), _is_primal_ray(problem, factor, share)

    def confirm() -> Rays:
        (holds, candidates), is_unbounded = jax.vmap(test)(shares)
        return Rays(
            infeasible=rays.infeasible & holds.any(),
            unbounded=rays.unbounded & is_unbounded.any(),
            y=candidates[jnp.argmax(holds)],
        )

    return lax.cond(rays.infeasible | rays.unbounded, confirm, lambda: rays)


def _dual_ray(problem: Problem, y: Array, z: Array, stacks: Stacks, share: Array) -> tuple[Array, Array]:
    """Whether y without its small parts has A*(y) ⪰ −δ · Diag(terms) and h*(y) well below 0; and that y."""
    operator = problem.matrices.operator
    dtype = problem.domain.dtype
    entry = natural_entry(problem)
    target = problem.target.without_loss()
    b = target.project(jnp.zeros_like(z))
    parts = jnp.abs(y) * (constraint_norms(problem) * entry + jnp.abs(b))
    y, conjugate = target.conjugate(jnp.where(parts < share * parts.max(initial=0), 0, y), z)

    identity = stacks.identity_image(dtype)
    diagonal_terms = jnp.abs(row_inner(identity, magnitudes(operator).adjoint(jnp.abs(y))(identity)))
    error = _BACKWARD_ERROR[problem.real.name]
    matrix = stacks.from_image(operator.adjoint(-y)(identity)) - stacks.from_diagonal(error * diagonal_terms)
    is_semidefinite = eigenvalue_bounds.is_negative(stacks, matrix)
    explained = error * (jnp.sum(diagonal_terms) * entry + target.conjugate_terms(y, z))
    return is_semidefinite & (conjugate < -_SAFETY[problem.real.name] * explained), y


def _is_primal_ray(problem: Problem, factor: Array, share: Array) -> Array:
    """Whether X without its small rows passes both tests: A(X) is within δ · terms of the recession cone."""
    operator = problem.matrices.operator
    diagonal = row_inner(factor, factor)
    kept = diagonal >= share * jnp.max(diagonal)
    factor = scale_rows(kept, factor)
    diagonal = jnp.where(kept, diagonal, 0)

    terms = measured_terms(operator, factor)
    error = _BACKWARD_ERROR[problem.real.name]
    blocked = jnp.abs(problem.target.blocked_part(operator.measure(factor)))
    distance = jnp.linalg.norm(
        divide(blocked + jnp.finfo(terms.dtype).eps * terms, constraint_norms(problem))
    )
    gain = problem.sign * inner(factor, problem.cost @ factor)
    is_clear = gain > _SAFETY[problem.real.name] * error * inner(problem.cost.row_sums, diagonal)
    return (
        jnp.all(blocked <= error * terms) & is_clear & looks_unbounded(problem, gain, distance, far(problem))
    )
