"""Equilibration by a diagonal congruence: X = D X' D, so that C and each Aᵢ become D C D and D Aᵢ D.

D is that of Curtis and Reid. With σ = log₂ D, and a free scale ρᵢ for each constraint and for the objective,
it minimises the weighted sum of (log₂ |Aᵢ[j, k]| + ρᵢ + σⱼ + σₖ)² over the nonzero entries. b counts as one
more variable. A change in the units of a constraint, a variable or the objective only shifts ρ and σ, so it
leaves the equilibrated problem as it is. D holds powers of two, and so the change of variables has no
rounding.

The ρᵢ are not applied. Every solver weights a constraint by 1 / ‖Aᵢ‖ itself, and so does the certificate. So
y, A(X) and the objective stay in the user's units.
"""

import dataclasses
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jax import Array, lax

from jaxsdp.linalg.arrays import scale_rows
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.presolve import congruence, stored
from jaxsdp.presolve.congruence import Entries

# Data whose σ span no more than this are well scaled, and are left exactly as they are.
_WELL_SCALED = 4
# Entries such as 1e-17 for 0 must not pull the fit. So it is repeated, and an entry that lies this many bits
# below the last fit gets half its weight.
_ROUNDS = 3
_OUTLIER_BITS = 3
# Conjugate gradients need only find σ to within a bit. The ridge settles the scales that the data leave free.
_TOLERANCE = 1e-4
_MOST_STEPS = 100
_RIDGE = 1e-6
# |σ| is at most this share of the type's range of exponents, so that the scaled data stay finite.
_RANGE_SHARE = 0.25


class Congruence(NamedTuple):
    """A step of presolve."""

    problem: Problem
    sides: Array  # the diagonal of D

    def forward(self, solution: Solution) -> Solution:
        return _times(solution, 1 / self.sides)

    def backward(self, solution: Solution) -> Solution:
        return _times(solution, self.sides)


def applies(problem: Problem) -> bool:
    """A trace that the user gives says that the rows of X have like units."""
    return stored.is_linear(problem) and problem.matrices.trace is None


def on_host(problem: Problem) -> Congruence | None:
    """None for a problem that is well scaled."""
    data = stored.data_of(problem)
    sides = _sides(np, [Entries(*data.entries)], data.lower, data.upper, problem)
    if np.all(sides == 1):
        return None
    values = data.entries.values * sides[data.entries.rows] * sides[data.entries.columns]
    scaled = stored.rebuilt(
        problem, data._replace(entries=data.entries._replace(values=values)), problem.blocks
    )
    return Congruence(problem=scaled, sides=jax.device_put(sides.astype(problem.real)))


@jax.jit
def traced(problem: Problem) -> Congruence:
    """D is a constant for derivatives, which is right, since the solution does not depend on it."""
    constant = lax.stop_gradient(problem)
    ends = constant.target.endpoints()
    assert ends is not None
    lower, upper = ends
    sides = _sides(jnp, congruence.entries_of(constant.matrices), lower, upper, problem)
    domain = congruence.scaled(problem.matrices, sides)
    return Congruence(problem=dataclasses.replace(problem, domain=domain), sides=sides)


def _times(solution: Solution, sides: Array) -> Solution:
    """The solution with D X D in place of X."""
    changes: dict[str, Any] = {}
    if solution._factor is not None:
        changes["_factor"] = scale_rows(sides, solution._factor)
    if solution._change is not None:
        changes["_change"] = sides[:, None] * sides * solution._change
    if solution.samples is not None:
        changes["samples"] = jax.vmap(scale_rows, (None, 0))(sides, solution.samples)
    if solution.sketch_errors is not None:
        changes["sketch_errors"] = solution.sketch_errors * jnp.max(sides) ** 2  # an upper limit
    return dataclasses.replace(solution, **changes)


def _sides(xp: ModuleType, matrices: list[Entries], lower: Any, upper: Any, problem: Problem) -> Any:
    """The diagonal of D. The fit's unknowns are ρ (m + 1) and then σ (n + 1), whose last is b's."""
    m = problem.domain.m
    n = problem.n
    # Of an interval's ends, the nearer one is the likelier to bind.
    ends = xp.abs(xp.stack([lower, upper]))
    b = xp.min(xp.where(ends > 0, ends, xp.inf), axis=0)
    b = xp.where(xp.isfinite(b), b, 0)
    count = functools.partial(_sum_at, xp, m + 1)
    presences = [(part.values != 0).astype(b.dtype) for part in matrices]
    counts = xp.maximum(
        sum(count(part.which, each) for part, each in zip(matrices, presences, strict=True)), 1
    )

    # A whole matrix has the weight of one entry of b, so that a dense one does not outvote the others.
    parts = [*matrices, Entries(xp.arange(m), xp.asarray(n), xp.asarray(n), b)]
    weights = [each / counts[part.which] for part, each in zip(matrices, presences, strict=True)]
    weights.append((b != 0).astype(b.dtype))
    places = [(part.which, part.rows + (m + 1), part.columns + (m + 1)) for part in parts]
    logs = [xp.log2(xp.where(part.values != 0, xp.abs(part.values), 1)) for part in parts]
    fit, is_seen = _robust_fit(xp, m + n + 2, places, logs, weights)

    sigma = fit[m + 1 : -1]
    is_seen = is_seen[m + 1 : -1]
    mean = xp.sum(xp.where(is_seen, sigma, 0)) / xp.maximum(xp.sum(is_seen), 1).astype(sigma.dtype)
    sigma = xp.where(is_seen, sigma - mean, 0)
    limit = int(_RANGE_SHARE * np.finfo(problem.real).maxexp)
    exponents = xp.clip(xp.round(xp.where(xp.ptp(sigma) > _WELL_SCALED, sigma, 0)), -limit, limit)
    return xp.ldexp(xp.ones_like(sigma), exponents.astype(np.int32))


def _robust_fit(
    xp: ModuleType, size: int, places: list[tuple[Any, ...]], logs: list[Any], weights: list[Any]
) -> tuple[Any, Any]:
    """The u that makes log + u[i] + u[j] + u[k] small at each entry's places, and which of u occur."""

    def spread(u: Any) -> list[Any]:
        return [u[i] + u[j] + u[k] for i, j, k in places]

    def collect(weights: list[Any], values: list[Any]) -> Any:
        products = (weight * value for weight, value in zip(weights, values, strict=True))
        return sum(
            _sum_at(xp, size, index, each)
            for own, each in zip(places, products, strict=True)
            for index in own
        )

    def improve(u: Any, is_first: Any) -> Any:
        residuals = [log + fitted for log, fitted in zip(logs, spread(u), strict=True)]
        below = (xp.where(is_first, 0, xp.minimum(each, 0)) / _OUTLIER_BITS for each in residuals)
        robust = [weight / (1 + each**2) for weight, each in zip(weights, below, strict=True)]
        diagonal = collect(robust, [1] * len(robust))
        diagonal = xp.where(diagonal > 0, diagonal, 1)

        def product(v: Any) -> Any:
            return collect(robust, spread(v)) + _RIDGE * diagonal * v

        return u - _conjugate_gradients(xp, product, collect(robust, residuals), diagonal)

    u = xp.zeros(size, logs[0].dtype)
    if xp is np:
        for index in range(_ROUNDS):
            u = improve(u, index == 0)
    else:
        u = lax.fori_loop(0, _ROUNDS, lambda index, u: improve(u, index == 0), u)
    return u, collect(weights, [1] * len(weights)) > 0


def _sum_at(xp: ModuleType, size: int, index: Any, values: Any) -> Any:
    """The sum of the values for each index. The index may broadcast against them."""
    index = index.reshape((1,) * (values.ndim - index.ndim) + index.shape)
    values = values.sum(axis=tuple(axis for axis, length in enumerate(index.shape) if length == 1))
    if xp is np:
        return np.bincount(index.ravel(), np.ravel(values), size)
    return jnp.zeros(size, values.dtype).at[index.ravel()].add(values.ravel())


def _conjugate_gradients(xp: ModuleType, product: Callable[[Any], Any], right: Any, diagonal: Any) -> Any:
    if xp is not np:
        return jax.scipy.sparse.linalg.cg(
            product, right, tol=_TOLERANCE, maxiter=_MOST_STEPS, M=lambda v: v / diagonal
        )[0]
    matrix = scipy.sparse.linalg.LinearOperator((right.size, right.size), product, dtype=float)
    jacobi = scipy.sparse.diags_array(1 / diagonal)
    return scipy.sparse.linalg.cg(matrix, right, rtol=_TOLERANCE, maxiter=_MOST_STEPS, M=jacobi)[0]
