"""The bound on the optimal value, and the rule for calling a point solved.

Everything here is turned into a maximum. For any multipliers y, with slack S = C − A*(y) and a positive
diagonal D, every feasible X has

    <C, X> − h(A(X))  ≤  h*(y) + <S, X>  ≤  h*(y) + λ · <D, X>,

where λ is the largest eigenvalue of D⁻¹S. A trace constraint gives <D, X> for D = I. Constraints that fix
the diagonal give it for any D; the row sums of C are then the best choice, because they keep a hub
from widening the spectrum. In that case λ·D is itself A* of something, and is folded into y.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import spectrum
from jaxsdp.linalg.arrays import accurate_sum, divide, inner, pytree, scale_rows, sum_roundings
from jaxsdp.model.problem import Iterate, Problem
from jaxsdp.model.solution import Residuals
from jaxsdp.model.targets import Equality

# The chance that any bound of one solve is false.
RISK = 1e-9
# Up to this order a dense eigenvalue is no slower than Lanczos, and leaves nothing to chance.
DENSE_ORDER = 256
# The floor under a gap's denominator, as a share of the size of the data. It is as low as each type's
# rounding allowance lets the usual tolerances be proved when the optimal value is zero.
_FLOOR = {"float32": 0.25, "float64": 1e-3}


@pytree
class Slack:
    """The matrix D⁻¹S, which is self-adjoint in the inner product weighted by D."""

    problem: Problem
    y: Array  # in the sign of the maximum
    weights: Array  # the diagonal of D
    total: Array  # <D, X> over feasible X; infinite if it is not bounded
    fold: Array | None  # w with A*(w) = D

    def product(self, block: Array, cost_product: Array | None = None) -> Array:
        cost_product = self.problem.cost @ block if cost_product is None else cost_product
        image = self.problem.sign * cost_product - self.problem.operator.adjoint_product(self.y, block)
        return scale_rows(divide(1, self.weights), image)


def slack(problem: Problem, y: Array) -> Slack:
    """The slack of multipliers `y` that are in the sign of the maximum."""
    if problem.trace is None and isinstance(problem.target, Equality):
        preimage = problem.operator.diagonal_preimage(problem.cost.row_sums)
        if preimage is not None:
            weights, fold = preimage
            return Slack(problem, y, weights, accurate_sum(fold * problem.target.b), fold)
    total = jnp.asarray(jnp.inf if problem.trace is None else problem.trace, y.dtype)
    return Slack(problem, y, jnp.ones(problem.n, y.dtype), total, None)


class Proof(NamedTuple):
    """A bound and the multipliers behind it, in the user's sign."""

    bound: Array
    y: Array


class Outlook(NamedTuple):
    """What a check learned beside the proof. The first three are relative, like the gap."""

    aim: Array  # what the eigenvalue may add to the gap
    forecast: Array  # what it adds at least, judging by the factor alone
    seen: Array  # what it adds at least, judging by everything
    objective: Array
    scale: Array  # the gap's denominator
    searched: Array  # whether the whole space was searched
    at_precision: Array  # whether only rounding stands between the proof and the tolerance


class Certificate(NamedTuple):
    objective: Array
    proof: Proof
    gap: Array
    residuals: Residuals
    solved: Array
    outlook: Outlook


def certify(
    problem: Problem,
    point: Iterate,
    key: Array,
    tol: Array,
    effort: spectrum.Effort,
    risk: Array | float,
    earlier: Proof | None = None,
) -> Certificate:
    """Judge a point. `key` must be fresh. The better of the new proof and an `earlier` one is kept."""
    sign, real = problem.sign, point.z.dtype
    objective = problem.objective(point.cost_value, point.z)
    y, conjugate = problem.target.conjugate(sign * point.y, point.z)
    matrix = slack(problem, y)
    has_trace = problem.trace is not None or matrix.fold is not None

    entry_size = jnp.mean(jnp.maximum(problem.cost.field_sizes, jnp.abs(problem.cost.diagonal)))
    adjoint_sizes = problem.operator.adjoint_sizes(y)
    norm = jnp.max(divide(problem.cost.row_sums + adjoint_sizes, matrix.weights))
    allowance = jnp.finfo(real).eps * (3 + problem.cost.chain / 4 + sum_roundings(problem.n, real)) * norm
    trace = divide(matrix.total, jnp.mean(matrix.weights)) if has_trace else 0
    scale = jnp.maximum(
        jnp.abs(objective), _FLOOR[real.name] * jnp.minimum(entry_size * trace, problem.size_cap)
    )

    # λ is no less than its mean under X, so the search starts there. With no trace bound λ proves
    # nothing, and is measured against the size of C as the dual residual.
    centre = divide(sign * point.cost_value - inner(y, point.z), matrix.total)
    centre = jnp.maximum(centre, 0) if problem.trace_is_bound else centre
    dual_value = conjugate + sign * problem.offset
    if has_trace:
        slope = divide(matrix.total, scale)
        misfit = divide(jnp.abs(dual_value + centre * matrix.total - sign * objective), scale)
    else:
        slope, misfit = divide(1, jnp.maximum(entry_size, jnp.mean(adjoint_sizes))), jnp.zeros_like(scale)
    rounding = allowance * slope
    room = 0.99 * tol - misfit - rounding
    reachable = room > rounding / 8
    aim = jnp.where(reachable, room, rounding)

    forecast, bracket, searched = _search(matrix, centre, point, key, divide(aim, slope), norm, risk, effort)
    largest = centre + bracket.upper + allowance

    if has_trace:
        # A bound that is infinite needs no proof, so y stays finite.
        y = y if matrix.fold is None else y + jnp.where(jnp.isfinite(largest), largest, 0) * matrix.fold
        bound = dual_value + jnp.where(matrix.total == 0, 0, largest * matrix.total)
    else:
        bound = jnp.full((), jnp.inf, real)
    proof = Proof(sign * bound, sign * y)
    if earlier is not None:
        keep = sign * earlier.bound < bound
        proof = Proof(jnp.where(keep, earlier.bound, proof.bound), jnp.where(keep, earlier.y, proof.y))

    nearest = problem.target.project(point.z)
    size = jnp.maximum(jnp.linalg.norm(nearest), _FLOOR[real.name] * jnp.linalg.norm(point.z))
    infeasibility = divide(jnp.linalg.norm(point.z - nearest), size)
    gap = _relative(objective - proof.bound, scale)
    if has_trace:
        residuals = Residuals(infeasibility, jnp.zeros_like(gap), gap)
    else:
        mismatch = _relative(sign * objective - dual_value, jnp.maximum(scale, jnp.abs(dual_value)))
        residuals = Residuals(infeasibility, jnp.where(slope == 0, 0, largest * slope), mismatch)

    outlook = Outlook(
        aim=aim,
        forecast=forecast * slope + misfit + infeasibility,
        seen=jnp.maximum(forecast, bracket.lower) * slope + misfit + infeasibility,
        objective=objective,
        scale=scale,
        searched=searched,
        at_precision=~reachable & (misfit <= rounding) & (bracket.upper * slope <= 1.01 * aim),
    )
    return Certificate(objective, proof, gap, residuals, jnp.all(jnp.stack(residuals) <= tol), outlook)


def _search(
    matrix: Slack,
    centre: Array,
    point: Iterate,
    key: Array,
    aim: Array,
    norm: Array,
    risk: Array | float,
    effort: spectrum.Effort,
) -> tuple[Array, spectrum.Bracket, Array]:
    """How far λ lies above `centre`: the forecast from the factor, a bracket, and whether one was sought."""
    dtype = matrix.problem.cost.dtype

    def product(block: Array, cost_product: Array | None = None) -> Array:
        return matrix.product(block, cost_product) - centre * block

    forecast = jnp.zeros_like(aim)
    if point.factor is not None and point.cost_product is not None:
        image = product(point.factor, point.cost_product)
        forecast = spectrum.largest_in_span(point.factor, image, matrix.weights)

    if matrix.problem.n <= DENSE_ORDER:
        largest = spectrum.largest_dense(product, matrix.weights, dtype)
        return forecast, spectrum.Bracket(largest, largest), jnp.bool_(True)
    steps = jnp.where(
        forecast < jnp.where(effort.patient, 1, spectrum.GIVE_UP) * aim,
        effort.max_steps,
        jnp.minimum(effort.min_steps, effort.max_steps),
    )
    effort = effort._replace(max_steps=jnp.where(norm > 0, steps, 0))
    bracket = spectrum.bracket_largest(
        product, matrix.weights, dtype, key, aim=aim, norm=norm, risk=risk, effort=effort
    )
    return forecast, bracket._replace(upper=jnp.where(norm == 0, 0, bracket.upper)), steps > 0


def _relative(difference: Array, scale: Array) -> Array:
    """|difference| / scale, where 0 / 0 is 0."""
    return jnp.where(difference == 0, 0, jnp.abs(difference) / scale)
