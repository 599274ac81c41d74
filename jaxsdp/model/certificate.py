"""The bound on the optimal value, and the rule for calling a point solved.

Everything here is turned into a maximum. For any multipliers y, with slack S = C − A*(y), every feasible
X has

    <C, X> − h(A(X))  ≤  h*(y) + <S, X>  ≤  h*(y) + λ · total.

The domain supplies `total`, such as the trace, and an upper limit on λ, such as the top eigenvalue of S.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import spectrum
from jaxsdp.linalg.arrays import divide, inner, length, select
from jaxsdp.model.domains.base import Question, Slack
from jaxsdp.model.problem import Iterate, Problem
from jaxsdp.model.solution import Residuals
from jaxsdp.model.targets import UnitDiagonal

# The chance that any bound of one solve is false.
RISK = 1e-9
# The floor under a gap's denominator for a unit diagonal, as a share of the size of C. It is as low as each
# type's rounding allowance lets the usual tolerances be proved when the optimal value is zero.
_UNIT_FLOOR = {"float32": 0.25, "float64": 1e-3}
# Below this share of its natural size, any other quantity counts as zero.
_NEGLIGIBLE = 1e-3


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
    within_tol: Array
    convex: Array | bool  # if not, nothing is proved, and `within_tol` means only a stationary point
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
    sign, domain, target = problem.sign, problem.domain, problem.target
    objective = problem.objective(point.cost_value, point.z)
    y, conjugate = target._conjugate(sign * point.y, point.z)
    slack, radius = domain.slack(target, sign, y, point.z), domain.radius(target)
    provable = radius is not None or slack.fold is not None
    floor = _floor(problem, point, slack)
    scale = jnp.maximum(jnp.abs(objective), floor)
    primal = infeasibility(problem, point.z, point.size)

    # λ is no less than its mean under X, so the search starts there.
    mean = sign * point.cost_value - inner(y, point.z)
    centre = jnp.maximum(divide(mean, slack.total), 0) if domain.shrinks else divide(mean, slack.total)
    dual_value = conjugate + sign * problem.offset
    if not provable:
        # λ proves nothing, and is the dual residual. It must be small beside the terms that make up S,
        # and so must the gap that it would leave if no solution were larger than this point.
        terms = jnp.maximum(jnp.maximum(slack.cost_size, slack.pull), divide(floor, point.size))
        slope = jnp.maximum(divide(1, terms), divide(point.size, scale))
        misfit, mismatch = jnp.zeros_like(scale), _relative(sign * objective - dual_value, scale)
    else:
        slope = divide(slack.total, scale)
        misfit = divide(jnp.abs(dual_value + centre * slack.total - sign * objective), scale)
        mismatch = jnp.zeros_like(scale)
    allowance = slack.allowance
    if target._has_loss:
        allowance += 4 * jnp.finfo(y.dtype).eps * divide(jnp.abs(target._loss(point.z)), slack.total)
    rounding = allowance * slope
    room = 0.99 * tol - misfit - rounding
    reachable = room > rounding / 8
    aim = jnp.where(reachable, room, rounding)

    # Zero multipliers prove a bound with no search, and it is the tight one for a perfect fit.
    harmless = target._is_nonnegative and domain.cost_never_helps(sign)
    plain_gap = _relative(objective - problem.offset, scale)
    if harmless is not False:
        effort = effort._replace(max_steps=jnp.where(harmless & (plain_gap <= tol), 0, effort.max_steps))

    if domain.shrinks:
        # Only a slack that is negative beyond rounding proves that X = 0 is best.
        centre -= jnp.where(point.size == 0, 4 * allowance, 0)
    hints = point.factor, point.cost_product, point.warm
    question = Question(
        centre, jnp.where(slope > 0, divide(aim, slope), allowance), key, risk, effort, *hints
    )
    forecast, bracket, searched = slack.search(question)
    largest = centre + bracket.upper + allowance
    largest = jnp.maximum(largest, 0) if domain.shrinks else largest

    bound = (
        dual_value + jnp.where(slack.total == 0, 0, largest * slack.total) if provable else scale + jnp.inf
    )
    if slack.fold is not None:
        # A bound that is infinite needs no proof, so y stays finite.
        y += jnp.where(jnp.isfinite(largest), largest, 0) * slack.fold
        if target._has_loss:
            bound = jnp.where(jnp.isfinite(largest), target._conjugate_at(y) + sign * problem.offset, largest)
    proof, convex = Proof(sign * bound, sign * y), target._looks_convex(point.z)
    if earlier is not None:
        proof = select(convex & (sign * earlier.bound < bound), earlier, proof)
    if not provable:
        residuals = Residuals(primal, jnp.where(slope == 0, 0, largest * slope), mismatch)
    else:
        residuals = Residuals(primal, jnp.zeros_like(scale), _relative(objective - proof.bound, scale))
    at_precision = ~reachable & (misfit + mismatch <= rounding) & (bracket.upper * slope <= 1.01 * aim)

    at_precision &= primal <= jnp.maximum(tol, 64 * jnp.finfo(y.dtype).eps)
    if slack.fold is None:
        at_precision &= rounding <= 0.01  # or the trace is far too loose, and the point may yet improve

    if harmless is not False:
        plain = Proof(problem.offset + jnp.zeros_like(scale), jnp.zeros_like(y))
        zero = Residuals(primal, jnp.zeros_like(scale), plain_gap)
        better = harmless & (zero.gap < jnp.maximum(residuals.dual, residuals.gap))
        proof, residuals = select(better, (plain, zero), (proof, residuals))
        at_precision &= ~better
    if convex is not True:
        proof = proof._replace(bound=jnp.where(convex, proof.bound, sign * jnp.inf))

    others = misfit + mismatch + primal
    outlook = Outlook(
        aim=aim,
        forecast=forecast * slope + others,
        seen=jnp.maximum(forecast, bracket.lower) * slope + others,
        objective=objective,
        scale=scale,
        searched=searched,
        at_precision=at_precision,
    )
    gap = _relative(objective - proof.bound, scale)
    # An infeasible point can beat the optimum, and so meet a loose bound by chance. The misfit prices that.
    within_tol = jnp.all(jnp.stack(residuals) <= tol) & (misfit <= 2 * tol + rounding)
    return Certificate(objective, proof, gap, residuals, within_tol, convex, outlook)


def _floor(problem: Problem, point: Iterate, slack: Slack) -> Array:
    """The least denominator of a gap. It goes by X, since a loose limit on the trace must not raise it."""
    if isinstance(problem.target, UnitDiagonal):
        return _UNIT_FLOOR[problem.real.name] * jnp.minimum(slack.cost_size * problem.n, problem.size_cap)
    floor, shape = jnp.zeros_like(point.size), point.warm if point.factor is None else point.factor
    if shape is not None:
        floor = _NEGLIGIBLE * jnp.minimum(
            problem.matrices.cost_magnitude(shape, point.size), problem.size_cap
        )
    if not problem.target._has_loss:
        return floor
    # With no C, the scale is what the loss's curvature would charge for doubling X.
    curvature = inner(point.z, jax.jvp(problem.target._gradient, (point.z,), (point.z,))[1]) / 2
    return jnp.where(slack.cost_size > 0, floor, _NEGLIGIBLE * jnp.abs(jnp.nan_to_num(curvature, posinf=0)))


def infeasibility(problem: Problem, z: Array, trace: Array) -> Array:
    """The distance from the constraint, over its size; if that is zero, over the size of a typical A(X)."""
    target = problem.target
    if not target._has_constraint:
        return jnp.zeros((), z.dtype)
    nearest, sizes = target._project(z), jnp.broadcast_to(trace * problem.domain.measurement_sizes(), z.shape)
    size, typical = (length(target._constrained(vector)) for vector in (nearest, sizes))
    return _relative(length(z - nearest), jnp.where(size > _NEGLIGIBLE * typical, size, typical))


def _relative(difference: Array, scale: Array) -> Array:
    """|difference| / scale, where 0 / 0 is 0."""
    return jnp.where(difference == 0, 0, jnp.abs(difference) / scale)
