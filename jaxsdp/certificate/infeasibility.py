"""Evidence that a problem has no feasible point, or no finite optimum. All is turned into a maximum.

Where nothing bounds X or y, rounding leaves room for a solution of enormous size. The claim is then that
there is none up to `_FAR` times the size that the data suggest.
"""

import jax.numpy as jnp
from jax import Array

from jaxsdp.certificate.kkt_residuals import natural_entry
from jaxsdp.linalg.arrays import divide, length
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.problem import Problem

_FAR = {"float32": 1e5, "float64": 1e9}


def applies(problem: Problem) -> bool:
    return isinstance(problem.domain, Semidefinite) and not problem.target.has_loss


def is_infeasible(
    problem: Problem, conjugate: Array, largest: Array, total: Array | None, weights: Array | float = 1.0
) -> Array:
    """Whether the bound h*(y) + λ · <D, X> is worse than any X could be, where <D, X> ≤ `total`."""
    rate = largest + jnp.max(divide(problem.cost.row_sums, weights))
    rate = jnp.maximum(rate, 0) if total is None or problem.domain.shrinks else rate
    total = _FAR[problem.real.name] * problem.n * natural_entry(problem) if total is None else total
    return (conjugate + rate * total < -0.01 * jnp.abs(conjugate)) | (total < 0)


def is_unbounded(problem: Problem, gain: Array, z: Array, size: Array) -> Array:
    """Whether X, which gains this much, can be added to a feasible point any number of times.

    Any y that proves a bound has gain ≤ ‖y‖ times the distance of A(X) from the directions that are open.
    """
    if problem.is_bounded:
        return jnp.bool_(False)
    blocked = length(divide(problem.target.blocked_part(z), problem.matrices.operator.frobenius_norms()))
    rounding = jnp.finfo(z.dtype).eps * size
    return gain > _FAR[problem.real.name] * problem.cost.frobenius_norm() * (blocked + rounding)
