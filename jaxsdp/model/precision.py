"""float32 data as a float64 problem, and its solution in float32 again."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsdp.linalg import lazy_forms, platforms
from jaxsdp.linalg.arrays import is_traced
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.inputs import with_precision
from jaxsdp.model.problem import Problem

T = TypeVar("T")

_SINGLE = np.finfo(np.float32)


def can_widen(problem: Problem) -> bool:
    """A user's function was traced in float32, and stays so."""
    is_function = isinstance(problem.domain, Semidefinite) and problem.domain.operator.has_function
    return problem.real == np.float32 and bool(platforms.WITH_FLOAT64) and not is_function


def in_float64(wide: Callable[..., T], narrow: Callable[..., T], *arguments: Any) -> T:
    """The result of `wide`, which runs with x64 on; or, where code is lowered without float64, of `narrow`.

    Both return the same types, and close over no traced value.
    """
    return lazy_forms.either(wide, narrow, *arguments, platforms=platforms.WITH_FLOAT64, x64=True)


@jax.jit(static_argnums=0)
def at_best(function: Callable[..., T], problem: Problem, *arguments: Any) -> T:
    """function(problem, *arguments), in float64 where possible, with results in the problem's type."""

    def wide(problem: Problem, *arguments: Any) -> T:
        return converted(function(widened(problem), *converted(arguments, np.float64)), np.float32)

    return (
        in_float64(wide, function, problem, *arguments)
        if can_widen(problem)
        else function(problem, *arguments)
    )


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


def _has_digits(leaf: Any) -> bool:
    return isinstance(leaf, float) or (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact))
