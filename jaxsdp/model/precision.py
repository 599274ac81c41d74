"""float32 data as a float64 problem, and its solution in float32 again."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsdp.linalg import lazy_forms, platforms
from jaxsdp.linalg.arrays import is_traced
from jaxsdp.model.inputs import with_precision
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution

T = TypeVar("T")

_SINGLE = np.finfo(np.float32)
# What rounding the objective to nearest, and the bound outwards, can add to a relative gap.
RESULT_ROUNDING = 2 * float(_SINGLE.eps)


def can_widen(problem: Problem) -> bool:
    return problem.real == np.float32 and bool(platforms.WITH_FLOAT64)


def in_float64(wide: Callable[..., T], narrow: Callable[..., T], *arguments: Any) -> T:
    """The result of `wide`, which runs with x64 on; or, where code is lowered without float64, of `narrow`.

    Both return the same types, and close over no traced value.
    """
    return lazy_forms.either(wide, narrow, *arguments, platforms=platforms.WITH_FLOAT64, x64=True)


def converted(tree: T, real: Any) -> T:
    """In this precision. Concrete arrays are converted by NumPy, which has nothing to compile."""
    if is_traced(tree):
        return with_precision(tree, real)
    on_host = jax.tree.map(lambda leaf: np.asarray(leaf) if _has_digits(leaf) else leaf, tree)
    with np.errstate(over="ignore"):
        return jax.device_put(with_precision(on_host, real))


def widened(problem: Problem) -> Problem:
    """The same data in float64. x64 must be on."""
    problem = converted(problem, np.float64)
    domain = problem.matrices
    if domain.implied is not None:
        # The multipliers were rounded, so the weights of their trace are found again.
        weights = domain.operator.adjoint(domain.implied.multipliers)(jnp.ones(domain.n, domain.dtype)).real
        implied = domain.implied._replace(diagonal=jnp.where(weights > 0, weights, domain.implied.diagonal))
        domain = dataclasses.replace(domain, implied=implied)
    return dataclasses.replace(problem, domain=domain, data_error=jnp.float64(_SINGLE.eps))


def inner_tolerance(tol: Any) -> Any:
    """In float64, and with room for the rounding of the results."""
    xp = jnp if is_traced(tol) else np
    tol = tol.astype(np.float64)
    return xp.maximum(tol - RESULT_ROUNDING, tol / 2)


def narrowed(solution: Solution, sign: int) -> Solution:
    """In float32, with the bound rounded outwards and the gap that is then left."""
    xp: Any = jnp if is_traced(solution) else np
    objective, bound, gap, residual = map(
        xp.asarray, (solution.objective, solution.bound, solution.gap, solution.residuals.gap)
    )
    with np.errstate(all="ignore"):
        margin = xp.where(bound == 0, 0, xp.maximum(_SINGLE.eps * xp.abs(bound), 2 * _SINGLE.tiny))
        outer = sign * xp.maximum(sign * bound + margin, -_SINGLE.max)
        outer = xp.where(xp.isinf(bound), bound, outer)
        distance = xp.abs(objective - bound)
        rounded_distance = xp.abs(objective.astype(np.float32) - outer.astype(np.float32))
        gap = xp.where((distance > 0) & xp.isfinite(distance), gap * (rounded_distance / distance), gap)
        is_in_range = (objective == 0) | (
            xp.abs(objective) == xp.clip(xp.abs(objective), _SINGLE.tiny, _SINGLE.max)
        )
        residual = residual + xp.where(is_in_range, RESULT_ROUNDING, xp.inf)
    residuals = solution.residuals._replace(gap=residual)
    return converted(dataclasses.replace(solution, bound=outer, gap=gap, residuals=residuals), np.float32)


def _has_digits(leaf: Any) -> bool:
    return isinstance(leaf, float) or (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact))
