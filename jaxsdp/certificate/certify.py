"""The bound on the optimal value, and the rule for calling a point solved.

Everything here is turned into a maximum. For any multipliers y, with slack S = C − A*(y), every feasible
X has

    <C, X> − h(A(X))  ≤  h*(y) + <S, X>  ≤  h*(y) + λ · total.

The domain supplies `total`, such as the trace, and an upper limit on λ, such as the top eigenvalue of S.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.certificate import infeasibility
from jaxsdp.certificate.kkt_residuals import gap_floor, primal_residual, relative, row_sizes
from jaxsdp.linalg import eigenvalue_bounds
from jaxsdp.linalg.arrays import divide, inner, select, sum_roundings
from jaxsdp.model.domains.base import EigenvalueQuery, Slack
from jaxsdp.model.problem import Iterate, Problem
from jaxsdp.model.solution import Residuals

# The chance that any bound of one solve is false.
RISK = 1e-9


class Proof(NamedTuple):
    """A bound and the multipliers behind it, in the user's sign."""

    bound: Array
    y: Array


class Diagnostics(NamedTuple):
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
    infeasible: Array | bool
    unbounded: Array | bool
    convex: Array | bool  # if not, nothing is proved, and `within_tol` means only a stationary point
    diagnostics: Diagnostics


def _by_rows(problem: Problem, slack: Slack, members: tuple[Array, ...], aim: Array, provable: bool) -> Array:
    """0 or `aim` if that limits λ, or else infinity. Each row has an allowance that suits its size."""
    eps = jnp.finfo(aim.dtype).eps
    levels = jnp.stack([jnp.zeros_like(aim), aim])
    # With no trace a positive level is only a residual, and no bound rests on it.
    shares = eps * jnp.where(provable | (levels <= 0), 4, 1).astype(aim.dtype)
    holds = lax.map(lambda pair: slack.is_below(pair[0], pair[1], members), (levels, shares))
    # A y so large that its rounding rivals C would be a proof that nobody could check.
    rounding = 4 * eps * slack.norm * jnp.max(slack.weights)
    checkable = (rounding <= 1e-3 * problem.n * slack.cost_size) | (slack.cost_size == 0)
    return jnp.min(jnp.where(checkable & holds, levels, jnp.inf))


def _certify_by_zero(problem: Problem, point: Iterate, tol: Array) -> Certificate:
    """For a misfit and a cost that are never negative, y = 0 proves that the offset is a lower bound."""
    objective = problem.objective(point.cost_value, point.z)
    floor = gap_floor(problem, point, jnp.mean(jnp.abs(problem.cost.diagonal)), tol)
    scale = jnp.maximum(jnp.abs(objective), floor)
    gap, zero = relative(objective - problem.offset, scale), jnp.zeros_like(scale)
    no = jnp.bool_(False)
    return Certificate(
        objective=objective,
        proof=Proof(problem.offset + zero, problem.domain.zeros()),
        gap=gap,
        residuals=Residuals(zero, zero, gap),
        within_tol=gap <= tol,
        infeasible=False,
        unbounded=False,
        convex=True,
        diagnostics=Diagnostics(
            aim=tol, forecast=gap, seen=gap, objective=objective, scale=scale, searched=no, at_precision=no
        ),
    )


def certify(
    problem: Problem,
    point: Iterate,
    key: Array,
    tol: Array,
    budget: eigenvalue_bounds.LanczosBudget,
    risk: Array | float,
    earlier: Proof | None = None,
) -> Certificate:
    """Judge a point. `key` must be fresh. The better of the new proof and an `earlier` one is kept."""
    if point.y is None:
        return _certify_by_zero(problem, point, tol)
    sign, domain, target = problem.sign, problem.domain, problem.target
    objective = problem.objective(point.cost_value, point.z)
    y, conjugate = target.conjugate(domain.admissible(target, sign * point.y), point.z)
    slack, radius = domain.slack(target, sign, y, point.z), domain.radius(target)
    provable = radius is not None or slack.fold is not None
    floor = gap_floor(problem, point, slack.cost_size, tol)
    scale = jnp.maximum(jnp.abs(objective), floor)
    primal = primal_residual(problem, point.z, point.size)

    # λ is no less than its mean under X, so the search starts there.
    mean = sign * point.cost_value - inner(y, point.z)
    centre = jnp.maximum(divide(mean, slack.total), 0) if domain.shrinks else divide(mean, slack.total)
    dual_value = conjugate + sign * problem.offset
    if not provable:
        # λ proves nothing, and is the dual residual. It must be small beside the terms that make up S,
        # and so must the gap that it would leave if no solution were larger than this point.
        terms = jnp.maximum(jnp.maximum(slack.cost_size, slack.pull), divide(floor, point.size))
        slope = jnp.maximum(divide(1, terms), divide(point.size, scale))
        misfit, mismatch = jnp.zeros_like(scale), relative(sign * objective - dual_value, scale)
    else:
        slope = divide(slack.total, scale)
        misfit = divide(jnp.abs(dual_value + centre * slack.total - sign * objective), scale)
        mismatch = jnp.zeros_like(scale)
    allowance, eps = slack.allowance, jnp.finfo(y.dtype).eps
    if point.members is not None:
        # A slack that is formed has no long sums in it. Where y is huge, only this leaves room for a proof.
        allowance = 4 * eps * slack.norm
        dual_value += (
            eps * (1 + sum_roundings(y.size, y.dtype)) * inner(jnp.abs(y), jnp.abs(target.project(point.z)))
        )
    if target.has_loss:
        allowance += 4 * eps * divide(jnp.abs(target.loss_at(point.z)), slack.total)
    rounding = allowance * slope * (point.is_last is None)  # such a solver says itself when rounding wins
    room = 0.99 * tol - misfit - rounding
    reachable = room > rounding / 8
    aim = jnp.where(reachable, room, rounding)

    # Zero multipliers prove a bound with no search, and it is the tight one for a perfect fit.
    harmless = target.is_nonnegative and domain.cost_never_helps(sign)
    plain_gap = relative(objective - problem.offset, scale)
    if harmless is not False:
        # A fit's thin factor forecasts too little to start a search by itself.
        unasked = target.has_loss & (budget.min_steps == 0) & ~budget.patient
        needless = harmless & ((plain_gap <= tol) | unasked)
        budget = budget._replace(max_steps=jnp.where(needless, 0, budget.max_steps))

    if domain.shrinks:
        # Only a slack that is negative beyond rounding proves that X = 0 is best.
        centre -= jnp.where(point.size == 0, 4 * allowance, 0)
    hints = point.factor, point.cost_product, point.warm, point.members
    wanted = jnp.where(slope > 0, divide(aim, slope), allowance)
    forecast, bracket, searched = slack.search(EigenvalueQuery(centre, wanted, key, risk, budget, *hints))
    largest = centre + (jnp.maximum(bracket.upper, 0) if provable else bracket.upper) + allowance
    feasible = primal <= tol
    if point.terms is not None:
        feasible &= jnp.all(
            jnp.abs(point.z - target.project(point.z)) <= tol * row_sizes(problem, point.z, point.terms, tol)
        )
    if point.members is not None:
        largest = jnp.minimum(largest, _by_rows(problem, slack, point.members, centre + wanted, provable))
    infeasible: Array | bool = False
    unbounded: Array | bool = False
    if infeasibility.applies(problem):
        infeasible = ~feasible & infeasibility.is_infeasible(
            problem, conjugate, largest, slack.total if provable else None, slack.weights
        )
        unbounded = infeasibility.is_unbounded(problem, sign * point.cost_value, point.z, point.size)
    largest = jnp.maximum(largest, 0) if domain.shrinks else largest

    bound = dual_value + jnp.where(slack.total == 0, 0, largest * slack.total)
    bound = bound if provable else jnp.where(largest <= 0, dual_value, jnp.inf)
    if slack.fold is not None:
        # A bound that is infinite needs no proof, so y stays finite.
        y += jnp.where(jnp.isfinite(largest), largest, 0) * slack.fold
        if target.has_loss:
            bound = jnp.where(jnp.isfinite(largest), target.conjugate_at(y) + sign * problem.offset, largest)
    proof, convex = Proof(sign * bound, sign * y), target.looks_convex(point.z)
    if earlier is not None and provable and domain.proved_by_y:
        proof = select(convex & ~jnp.asarray(infeasible) & (sign * earlier.bound < bound), earlier, proof)
    if not provable:
        residuals = Residuals(primal, jnp.where(slope == 0, 0, jnp.maximum(largest, 0) * slope), mismatch)
    else:
        residuals = Residuals(primal, jnp.zeros_like(scale), relative(objective - proof.bound, scale))
    at_precision = ~reachable & (misfit + mismatch <= rounding) & (bracket.upper * slope <= 1.01 * aim)
    at_precision &= point.is_last is None
    at_precision &= primal <= jnp.maximum(tol, 64 * eps)
    if slack.fold is None:
        at_precision &= rounding <= 0.01  # or the trace is far too loose, and the point may yet improve

    if harmless is not False:
        plain = Proof(problem.offset + jnp.zeros_like(scale), jnp.zeros_like(y))
        zero = Residuals(primal, jnp.zeros_like(scale), plain_gap)
        better = harmless & ~jnp.asarray(infeasible) & (zero.gap < jnp.maximum(residuals.dual, residuals.gap))
        proof, residuals = select(better, (plain, zero), (proof, residuals))
        at_precision &= ~better
    if convex is not True:
        proof = proof._replace(bound=jnp.where(convex, proof.bound, sign * jnp.inf))

    others = misfit + mismatch + primal
    diagnostics = Diagnostics(
        aim=aim,
        forecast=forecast * slope + others,
        seen=jnp.maximum(forecast, bracket.lower) * slope + others,
        objective=objective,
        scale=scale,
        searched=searched,
        at_precision=at_precision,
    )
    gap = relative(objective - proof.bound, scale)
    # An infeasible point can beat the optimum, and so meet a loose bound by chance. The misfit prices that.
    priced = misfit if provable else divide(jnp.abs(dual_value + mean - sign * objective), scale)
    within_tol = feasible & jnp.all(jnp.stack(residuals) <= tol) & (priced <= 2 * tol + rounding)
    return Certificate(
        objective, proof, gap, residuals, within_tol, infeasible, unbounded, convex, diagnostics
    )
