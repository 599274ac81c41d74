"""How far a point is from meeting the constraints: in norm, and each against its own size.

The size of a constraint is |bᵢ|, or the summed magnitudes of its terms if that is more. Two cases need care.

A diverging X has huge terms. So they count only up to a few times what a typical constraint asks of X. That
is a power mean which leans to the small ones, so loose limits hardly raise it.

A constraint with bᵢ = 0 has no size at all where its terms vanish. It takes that of the smallest other one.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.certificate.accuracy import relative
from jaxsdp.linalg.arrays import length, row_inner
from jaxsdp.model import scales
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.operators.base import Operator
from jaxsdp.model.problem import Problem
from jaxsdp.model.targets import UnitDiagonal

# A sum is as good as exact within this share of its terms.
CANCELLED = {"float32": 4e-6, "float64": 1e-10}
# Exported data often have a bᵢ of 1e-15 for zero. Below this share of its terms, it sets no size for others.
_NOISE = 1e-7
# The entries of X may be this many times what the constraints suggest.
SPREAD = 10


class Rows(NamedTuple):
    """Arrays with one number for each constraint."""

    violation: Any
    nearest: Any  # the point of the constraint set that is nearest to A(X)
    forced: Any  # the one that is nearest to zero
    norms: Any  # of the Aᵢ
    terms: Any  # at least the summed magnitudes of the terms of A(X)


def worst_row(
    xp: ModuleType,
    rows: Rows,
    entry: Any,
    most: Any = float("inf"),
    levelled: Callable[[Any], Any] = lambda sizes: sizes,
) -> Any:
    """The largest relative violation.

    `entry` is the size in X if no constraint forces one, and a given trace limits it to `most`. Rows that
    form one constraint, such as a ball, are `levelled`.
    """
    violation, nearest, forced, norms, terms = rows
    is_sized = (xp.abs(forced) > _NOISE * terms) & (norms > 0)
    count = xp.sum(is_sized, dtype=terms.dtype)
    roots = xp.sum(xp.where(is_sized, xp.sqrt(norms / xp.abs(forced)), 0))
    typical = xp.where(count > 0, (count / roots) ** 2, entry)
    own = xp.maximum(xp.abs(nearest), xp.minimum(terms, SPREAD * typical * norms))

    least = xp.where(count > 0, xp.min(xp.where(is_sized, own / norms, xp.inf), initial=xp.inf), entry)
    borrowed = SPREAD * xp.minimum(least, most) * norms
    sizes = xp.where(xp.abs(nearest) > _NOISE * terms, own, xp.maximum(own, borrowed))
    excess = xp.maximum(xp.abs(violation) - CANCELLED[terms.dtype.name] * terms, 0)
    return xp.max(relative(xp, excess, levelled(sizes)), initial=0)


def worst_constraint(problem: Problem, z: Array, trace: Array, factor: Array | None) -> Array:
    """`worst_row` at an X with these measurements. `factor` is None unless it gives X exactly."""
    target = problem.target
    if not (isinstance(problem.domain, Semidefinite) and target.has_constraint):
        return jnp.zeros((), z.dtype)
    if isinstance(target, UnitDiagonal):
        return jnp.max(jnp.abs(z - target.b))
    domain = problem.matrices
    norms = scales.constraint_norms(problem)
    if factor is not None and domain.operator.has_entries:
        terms = measured_terms(domain.operator, factor)
    else:
        terms = norms * (trace / domain.order**0.5)
    nearest = target.project(z)
    rows = Rows(z - nearest, nearest, target.project(jnp.zeros_like(z)), norms, terms.astype(z.dtype))
    most = jnp.inf if domain.trace is None else domain.trace / domain.order
    return worst_row(jnp, rows, scales.least_entry(problem), most, target.levelled)


def primal_residual(problem: Problem, z: Array, trace: Array) -> Array:
    """The distance from the constraint, over its size; if that is zero, over the size of a typical A(X)."""
    target = problem.target
    domain = problem.domain
    if not target.has_constraint:
        return jnp.zeros((), z.dtype)
    if isinstance(domain, Semidefinite) and domain.trace is None:
        # An X that grows without limit must not enlarge the denominator.
        trace = problem.matrices.order * scales.least_entry(problem)
    nearest = target.project(z)
    size = length(target.constrained(nearest))
    typical = length(target.constrained(jnp.broadcast_to(trace * domain.measurement_sizes(), z.shape)))
    return relative(jnp, length(z - nearest), jnp.where(size > scales.NEGLIGIBLE * typical, size, typical))


def measured_terms(operator: Operator, factor: Array) -> Array:
    """Limits on the summed magnitudes of the terms in A(X), from the diagonal of X = factor · factor*."""
    roots = jnp.sqrt(row_inner(factor, factor))[:, None]
    return jnp.abs(magnitudes(operator).measure(roots.astype(factor.dtype)))


def magnitudes(operator: Operator) -> Operator:
    """With the magnitudes of its entries. One that stores none stands for itself, which is stricter."""
    return jax.tree.map(jnp.abs, operator) if operator.has_entries else operator
