"""Farkas rays: evidence that a problem has no feasible point, or no finite optimum.

Where nothing bounds X or y, rounding leaves room for a solution of enormous size. The claim is then that
there is none up to `_FAR` times the size that the data suggest.
"""

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import divide, length
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.problem import Problem
from jaxsdp.model.scales import natural_entry

_FAR = {"float32": 1e5, "float64": 1e9}
# A ray must hold with this share of h*(y) to spare, which covers the rounding in that sum.
_MARGIN = 0.01


def applies(problem: Problem) -> bool:
    return isinstance(problem.domain, Semidefinite) and not problem.target.has_loss


def is_infeasible(
    problem: Problem, conjugate: Array, largest: Array, total: Array | None, weights: Array | float = 1.0
) -> Array:
    """Whether y proves that no X is feasible, given λ ≤ `largest` and <D, X> ≤ `total` for D = Diag(weights).

    A feasible X has 0 ≤ h*(y) + <−A*(y), X>, and −A*(y) = S − C ⪯ (λ + ‖C‖) · D. So there is none if
    h*(y) + (λ + ‖C‖) · total < 0. Here ‖C‖ is the largest absolute row sum of D⁻¹C. Constraints that imply a
    negative total are infeasible whatever y is.
    """
    rate = largest + jnp.max(divide(problem.cost.row_sums, weights))
    if total is None or problem.domain.shrinks:
        rate = jnp.maximum(rate, 0)
    if total is None:
        total = _FAR[problem.real.name] * problem.n * natural_entry(problem)
    return (conjugate + rate * total < -_MARGIN * jnp.abs(conjugate)) | (total < 0)


def is_unbounded(problem: Problem, gain: Array, z: Array, size: Array) -> Array:
    """Whether X, with <C, X> = `gain` and A(X) = z, can be added to a feasible point any number of times.

    Any y that proves a bound has gain ≤ ‖y‖ times the distance of z from the constraint's recession cone.
    """
    if problem.is_bounded:
        return jnp.bool_(False)
    distance = length(divide(problem.target.blocked_part(z), problem.matrices.operator.frobenius_norms()))
    rounding = jnp.finfo(z.dtype).eps * size
    return gain > _FAR[problem.real.name] * problem.cost.frobenius_norm() * (distance + rounding)
