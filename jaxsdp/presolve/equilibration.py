"""Equilibration by a diagonal congruence: X = D X' D, so that C and each Aᵢ become D C D and D Aᵢ D.

D is that of `curtis_reid`, so the equilibrated problem does not depend on the user's units. D holds powers of
two, and the change of variables has no rounding.

The constraints themselves are not scaled. Every solver weights a constraint by 1 / ‖Aᵢ‖ itself, and so does
the certificate. So y, A(X) and the objective stay in the user's units.
"""

import dataclasses
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import platforms, sparse
from jaxsdp.linalg.arrays import is_traced, power_of_two, scale_rows
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.matrices import DenseMatrix, SparseMatrix
from jaxsdp.model.operators.explicit import Dense, Sparse
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.presolve import congruence, curtis_reid, stored

# Data whose σ span no more than this are well scaled, and are left exactly as they are.
_WELL_SCALED = 4
# |σ| is at most this share of the type's range of exponents, so that the scaled data stay finite.
_RANGE_SHARE = 0.25


class Congruence(NamedTuple):
    """A step of presolve."""

    problem: Problem
    sides: Array  # the diagonal of D

    def forward(self, solution: Solution) -> Solution:
        return _times(solution, 1 / self._sides_for(solution))

    def backward(self, solution: Solution) -> Solution:
        return _times(solution, self._sides_for(solution))

    def _sides_for(self, solution: Solution) -> Any:
        """NumPy's where they can be, since each new shape would have a product to compile."""
        return self.sides if is_traced((self.sides, solution)) else np.asarray(self.sides)


def applies(problem: Problem) -> bool:
    """A trace that the user gives says that the rows of X have like units."""
    return stored.is_stored(problem) and problem.matrices.trace is None


def on_host(problem: Problem, by_b: bool = True) -> Congruence | None:
    """None for a problem that is well scaled."""
    data = stored.data_of(problem)
    b = by_b * _nearer_ends(np, data.lower, data.upper)
    sides = sides_for(np, curtis_reid.listed(np, *data.entries, b, data.n), data.m, data.n, problem.real)
    if np.all(sides == 1):
        return None
    values = data.entries.values * sides[data.entries.rows] * sides[data.entries.columns]
    scaled = stored.rebuilt(
        problem, data._replace(entries=data.entries._replace(values=values)), problem.blocks
    )
    return Congruence(problem=scaled, sides=jax.device_put(sides.astype(problem.real)))


@jax.jit(static_argnums=1)
def traced(problem: Problem, by_b: bool = True) -> Congruence:
    """D is a constant for derivatives, which is right, since the solution does not depend on it."""
    constant = lax.stop_gradient(problem)
    ends = constant.target.enclosure()
    assert ends is not None
    entries = _traced_entries(constant.matrices, by_b * _nearer_ends(jnp, *ends))
    sides = sides_for(jnp, entries, problem.domain.m, problem.n, problem.real)
    domain = congruence.scaled(problem.matrices, sides)
    return Congruence(problem=dataclasses.replace(problem, domain=domain), sides=sides)


def _times(solution: Solution, sides: Array) -> Solution:
    """The solution with D X D in place of X."""
    changes: dict[str, Any] = {}
    if solution._factor is not None:
        is_on_host = isinstance(sides, np.ndarray) and not platforms.is_placed(solution._factor)
        factor: Any = np.asarray(solution._factor) if is_on_host else solution._factor
        changes["_factor"] = jax.device_put(scale_rows(sides, factor))
    if solution.samples is not None:
        changes["samples"] = jax.vmap(scale_rows, (None, 0))(sides, solution.samples)
    if solution.sketch_errors is not None:
        changes["sketch_errors"] = solution.sketch_errors * jnp.max(sides) ** 2  # an upper limit
    return dataclasses.replace(solution, **changes)


def _nearer_ends(xp: ModuleType, lower: Any, upper: Any) -> Any:
    """|b|. Of an interval's nonzero ends the nearer is taken, since it is the likelier to bind."""
    ends = xp.abs(xp.stack([lower, upper]))
    b = xp.min(xp.where(ends > 0, ends, xp.inf), axis=0)
    return xp.where(xp.isfinite(b), b, 0)


def _traced_entries(domain: Semidefinite, b: Array) -> curtis_reid.Entries:
    operator = domain.operator
    cost = domain.cost
    if isinstance(operator, Dense):
        off_diagonal = (
            cost.values
            if isinstance(cost, DenseMatrix)
            else cost.off_diagonal_product(jnp.eye(domain.n, dtype=cost.dtype))
        )
        return curtis_reid.stacked(
            jnp.vstack([operator.matrices, (off_diagonal + jnp.diag(cost.diagonal))[None]]), b
        )

    assert isinstance(operator, Sparse)
    indices = jnp.arange(domain.n, dtype=jnp.uint32)
    last = jnp.uint32(domain.m)
    which = jnp.arange(domain.m, dtype=jnp.uint32) if operator.which is None else operator.which
    values = jnp.where(operator.rows == operator.columns, operator.weights, operator.weights / 2)
    parts = [(which, operator.rows, operator.columns, values), (last, indices, indices, cost.diagonal)]
    if isinstance(cost, DenseMatrix):
        parts.append((last, indices[:, None], indices, jnp.triu(cost.values)))
    elif isinstance(cost, SparseMatrix):
        rows = sparse.spread_rows(cost.tiling, indices)
        parts.append((last, rows, cost.tiling.columns, jnp.where(rows < cost.tiling.columns, cost.values, 0)))
    flat = (map(jnp.ravel, jnp.broadcast_arrays(*part)) for part in parts)
    which, rows, columns, values = map(jnp.concatenate, zip(*flat, strict=True))
    return curtis_reid.listed(jnp, which, rows, columns, values, b, domain.n)


def sides_for(xp: ModuleType, entries: curtis_reid.Entries, m: int, n: int, real: jnp.dtype) -> Any:
    """The diagonal of D."""
    unknowns, occurs = curtis_reid.fit(xp, entries, m + n + 2)
    sigma = unknowns[m + 1 : -1]
    is_seen = occurs[m + 1 : -1]
    mean = xp.sum(xp.where(is_seen, sigma, 0)) / xp.maximum(xp.sum(is_seen), 1).astype(sigma.dtype)
    sigma = xp.where(is_seen, sigma - mean, 0)
    limit = int(_RANGE_SHARE * np.finfo(real).maxexp)
    exponents = xp.clip(xp.round(xp.where(xp.ptp(sigma) > _WELL_SCALED, sigma, 0)), -limit, limit)
    exponents = exponents.astype(np.int32)
    return np.ldexp(np.ones_like(sigma), exponents) if xp is np else power_of_two(exponents, sigma.dtype)
