"""Random projections, after Guedes-Ayala, Poirion, Schewe and Takeda: X = Pᵀ Y P, for a smaller Y ⪰ 0.

That shrinks the feasible set. So a projected maximum lies below the true one, and is no bound on it, and an
infeasible projection proves nothing.
"""

import dataclasses
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp.certificate.certify import certify_final
from jaxsdp.certificate.iterate import Iterate
from jaxsdp.linalg.arrays import check_count, is_number, is_traced
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import inputs
from jaxsdp.model.blockwise import outer_products
from jaxsdp.model.domains.capped import Capped
from jaxsdp.model.domains.semidefinite import Cover, Semidefinite
from jaxsdp.model.operators.composite import estimate_norms
from jaxsdp.model.operators.projected import Restricted, Slackened
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import Status
from jaxsdp.model.subspace import Basis, Subspace
from jaxsdp.model.targets import Equality, Interval, Target
from jaxsdp.problems._sdp.builder import as_cost
from jaxsdp.solvers.base import DEFAULT_TOL, as_tolerance

__all__ = ["Lifted", "Projection", "achlioptas", "gaussian", "project", "sparse"]

# A projected blend of the constraints counts as the identity within this many eps.
_IDENTITY_ROUNDINGS = 256

_product = jax.jit(lambda matrix, block: matrix @ block)


def gaussian(k: int, n: int, *, seed: int = 0) -> np.ndarray:
    """A projector (k, n) of normal entries with variance 1 / k."""
    _check_shape(k, n)
    return np.random.default_rng(seed).normal(size=(k, n)) / k**0.5


def achlioptas(k: int, n: int, *, seed: int = 0) -> scipy.sparse.csr_array:
    """A projector (k, n) whose entries are ±√(3 / k), each one time in six, and otherwise zero."""
    matrix = sparse(k, n, 1 / 3, seed=seed)
    matrix.data = np.sign(matrix.data) * (3 / k) ** 0.5
    return matrix


def sparse(k: int, n: int, density: float, *, seed: int = 0) -> scipy.sparse.csr_array:
    """A projector (k, n) with this share of normal entries, of standard deviation 1 / √(k · density)."""
    _check_shape(k, n)
    if not (is_number(density, numbers.Real) and 0 < density <= 1):
        raise ValueError(f"density must be above 0 and at most 1, not {density!r}")
    rng = np.random.default_rng(seed)
    places = rng.choice(k * n, rng.binomial(k * n, density), replace=False)
    values = rng.normal(size=places.size) / (k * density) ** 0.5
    return scipy.sparse.csr_array((values, np.divmod(places, n)), (k, n))


def _check_shape(k: int, n: int) -> None:
    check_count("k", k, 1)
    check_count("n", n, 1)
    if k > n:
        raise ValueError(f"k must be at most n = {n}, not {k}")


@dataclasses.dataclass(frozen=True, eq=False)
class Lifted:
    """What a projection says of the original problem.

    Attributes:
        value: the projected problem's objective, with what it paid for any violation; NaN if inconclusive.
        side: "below" or "above" the true optimal value, to within the tolerance; or "unknown".
        solution: of the original problem, at X = Pᵀ Y P, for rounding or as `init`. Its bound is true, and
            loose. Its status is `PROJECTED`, or `INCONCLUSIVE` if the projection is infeasible.
    """

    value: float
    side: str
    solution: Solution


@dataclasses.dataclass(frozen=True, eq=False)
class Projection:
    """`problem` is the smaller problem, for `solve`. `lift` takes its solution back."""

    problem: Problem
    _original: Problem
    _basis: Basis

    @standard_promotion()
    def lift(self, solution: Solution, *, tol: float = DEFAULT_TOL) -> Lifted:
        """The side is known if the lifted point meets the original constraints to within `tol`."""
        if np.shape(getattr(solution, "_factor", ()))[:-1] != (self.problem.n,):
            raise ValueError("solution must be one of the projected problem, with a factor")
        original = self._original
        warm = getattr(solution.state, "warm", None)
        lifted = _lift(
            original,
            self._basis,
            solution._factor,
            solution.y,
            warm,
            solution.steps,
            as_tolerance(original, tol),
        )
        renamed = {Status.SOLVED: Status.PROJECTED, Status.INFEASIBLE: Status.INCONCLUSIVE}
        status = lifted.status if lifted.status in renamed else renamed.get(solution.status, solution.status)
        is_feasible = lifted.infeasibility <= tol and status not in (Status.INCONCLUSIVE, Status.NOT_FINITE)
        side = ("below" if original.maximize else "above") if is_feasible else "unknown"
        value = np.nan if solution.status == Status.INFEASIBLE else float(solution.objective)
        return Lifted(value, side, dataclasses.replace(lifted, state=None, _code=jnp.int32(status)))


class _LiftedState(NamedTuple):
    steps: Array
    key: Array


@jax.jit
def _lift(
    problem: Problem, basis: Basis, factor: Array, y: Array, warm: Array | None, steps: Array, tol: Array
) -> Solution:
    domain = problem.matrices
    k = basis.rank
    cost_value, z, size, factor = domain.atom(basis.times(factor[:k]))
    warm = None if warm is None else basis.times(warm[:k])
    point = Iterate(
        cost_value=cost_value,
        z=z,
        y=y[: domain.m],
        size=size,
        factor=factor,
        cost_product=domain.cost @ factor,
        warm=warm,
    )
    return certify_final(problem, point, _LiftedState(steps, jax.random.key(1)), tol)


@standard_promotion()
def project(problem: Problem, projector: Any, *, dual_bounds: tuple[Any, Any] | None = None) -> Projection:
    """The problem over X = Pᵀ Y P. Its constraints are applied through P, and never formed.

    Only the span of P's rows matters, so an orthonormal basis of it is used, which keeps the trace.

    Args:
        problem: over matrices, with no pattern, and not traced.
        projector: P, of shape (k, n), dense or SciPy sparse. A large sparse one stays sparse.
        dual_bounds: lower and upper limits on the multipliers `y` of equalities, as numbers or vectors.
            A violation then only costs, at those prices, so that the projection is always feasible.

    Example:
        >>> import numpy as np
        >>> from jaxsdp import problems, projections
        >>> projections.project(problems.maxcut(1 - np.eye(8)), projections.gaussian(4, 8)).problem.n
        4
    """
    if (
        not isinstance(problem, Problem)
        or type(problem.domain) not in (Semidefinite, Capped)
        or problem.domain.is_batch
    ):
        raise ValueError("problem must be one problem over matrices, with no pattern")
    if is_traced((problem, projector, dual_bounds)):
        raise TypeError("project needs a problem and a projector that are not traced")
    domain = problem.matrices
    real = problem.real
    m = domain.m
    subspace = Subspace(_checked(projector, problem.n))
    basis = subspace.on_device(real)
    k = basis.rank
    if isinstance(domain, Capped) and domain.count > k and not domain.shrinks:
        raise ValueError(f"projector has rank {k}, too low to hold the trace under max_eigenvalue")

    cost = subspace.restricted(lambda block: np.asarray(_product(domain.cost, block.astype(domain.dtype))))
    cost = (cost + cost.conj().T) / 2
    operator = Restricted(domain.operator, basis, jnp.zeros(m, real))
    operator = dataclasses.replace(operator, norms=estimate_norms(operator, domain.dtype))
    slackened = dual_bounds is not None
    with_trace = slackened and domain.trace is not None
    layout = None
    if domain.operator.has_entries:
        layout = outer_products.lay_out(
            m, problem.n, domain.operator.coordinates(), subspace, slackened, with_trace
        )
        layout = jax.device_put(inputs.with_precision(layout, real))

    target = problem.target
    blocks = None
    if dual_bounds is None:
        small = dataclasses.replace(
            domain,
            cost=as_cost(cost, k, domain.dtype),
            operator=operator,
            cover=None,
            layout=layout,
            **_trace_kept(problem, operator),
        )
        target = Equality(target.b) if isinstance(target, Equality) else target
    else:
        prices, target = _priced(problem, dual_bounds)
        whole = scipy.sparse.block_diag([cost, scipy.sparse.diags_array(prices)], format="csr")
        small = Semidefinite(
            as_cost(whole, k + 2 * m, domain.dtype), Slackened(operator, with_trace), layout=layout
        )
        blocks = (k, -2 * m)
    return Projection(
        Problem(small, target, problem.offset, problem.maximize, blocks, problem.negligible), problem, basis
    )


def _checked(projector: Any, n: int) -> Any:
    shape = np.shape(projector)
    if len(shape) != 2 or shape[1] != n or not shape[0]:
        raise ValueError(f"projector must have shape (k, {n}), not {shape}")
    is_sparse = scipy.sparse.issparse(projector)
    rows = scipy.sparse.csr_array(projector) if is_sparse else inputs.as_array("projector", projector)
    entries = inputs.as_array("projector", rows.data) if is_sparse else rows
    if np.iscomplexobj(entries) or not entries.any():
        raise ValueError("projector must be real, and not all zero")
    return rows.astype(float)


def _trace_kept(problem: Problem, operator: Restricted) -> dict[str, Any]:
    """A blend of the constraints that is the plain trace is still one. Other weights are lost."""
    domain = problem.matrices
    identity = jnp.eye(operator.shape[1], dtype=problem.cost.dtype)
    found = domain.implied_trace(problem.target, jnp.ones(problem.n, problem.real))
    if (
        found is not None
        and jnp.abs(operator.adjoint(found.multipliers)(identity) - identity).max()
        <= _IDENTITY_ROUNDINGS * jnp.finfo(problem.real).eps
    ):
        return {"implied": Cover(found.multipliers, jnp.ones(len(identity), problem.real))}
    return {"implied": None, "trace_is_bound": domain.trace_is_bound and domain.trace is not None}


def _priced(problem: Problem, bounds: tuple[Any, Any]) -> tuple[np.ndarray, Target]:
    """The costs of the slack variables, and the target with any trace as its last measurement."""
    domain = problem.matrices
    target = problem.target
    if not isinstance(target, Equality) or isinstance(domain, Capped) or not domain.m:
        raise ValueError("dual_bounds needs a problem with equalities, and no max_eigenvalue")
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError("dual_bounds must be a pair: the lower limits and the upper ones")
    lower, upper = (
        np.asarray(inputs.as_real("dual_bounds", end, (domain.m,), problem.real)) for end in bounds
    )
    if not np.all(lower < upper):
        raise ValueError("dual_bounds must have each lower limit below its upper one")
    prices = np.append(lower, -upper) if problem.maximize else np.append(upper, -lower)
    if domain.trace is None:
        return prices, Equality(target.b)
    least = jnp.where(domain.shrinks, -jnp.inf, domain.trace)
    return prices, Interval(jnp.append(target.b, least), jnp.append(target.b, domain.trace))
