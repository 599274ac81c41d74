"""One check of a solver's point: from an `Iterate` to a `Solution`."""

import dataclasses
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxsdp.certificate import dual_bound, infeasibility, kkt_residuals, rounding_error, termination
from jaxsdp.certificate.dual_bound import DualPoint, Proof
from jaxsdp.certificate.infeasibility import Rays
from jaxsdp.certificate.iterate import Iterate
from jaxsdp.certificate.kkt_residuals import relative
from jaxsdp.certificate.request import Request, final_request
from jaxsdp.certificate.termination import Findings, GapBudget
from jaxsdp.certificate.verifiers import Eigenvalue
from jaxsdp.linalg.arrays import divide, length, select
from jaxsdp.linalg.eigenvalue_bounds import LanczosBudget
from jaxsdp.model import scales
from jaxsdp.model.domains.base import EigenvalueQuery
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Residuals, Solution
from jaxsdp.model.status import RUNNING

# At X = 0 the search starts this many allowances below zero. Only a slack that is negative beyond rounding
# proves that X = 0 is best.
_ZERO_POINT_MARGIN = 4


class State(Protocol):
    """A solver's state is a pytree. The driver and the certificate read these two fields, and no others."""

    @property
    def steps(self) -> Array: ...

    @property
    def key(self) -> Array: ...


class Diagnostics(NamedTuple):
    """What a check tells the schedule. The first three are relative, like the gap."""

    aim: Array  # what the eigenvalue may add to the gap
    forecast: Array  # the least that the gap can be, judging by the span of the factor
    seen: Array  # the least that it can be, judging by all that the search saw
    objective: Array
    scale: Array  # the gap's denominator
    searched: Array  # whether the whole space was searched
    suspects_ray: Array  # whether the point passed the first of the two tests for a Farkas ray


class _Evidence(NamedTuple):
    proof: Proof
    gap: Array
    residuals: Residuals
    findings: Findings
    diagnostics: Diagnostics


def certify(
    problem: Problem,
    point: Iterate,
    state: State,
    tol: Array,
    request: Request,
    earlier: Proof | None = None,
    confirms: bool = True,
) -> tuple[Solution, Diagnostics]:
    """The solution at a point. The better of the new proof and an `earlier` one is kept.

    Unless it `confirms`, a ray that needs a second test gives no verdict, and that test is not compiled.
    """
    if point.y is None:
        evidence = _by_zero_multipliers(problem, point, tol)
    else:
        key = request.key_for(state.key, state.steps)
        evidence = _by_duality(
            problem, point, key, tol, request.after(problem, state.steps), earlier, confirms
        )

    objective = evidence.diagnostics.objective
    is_broken = (
        ~jnp.isfinite(objective) | jnp.isnan(evidence.proof.bound) | jnp.isnan(evidence.residuals.primal)
    )
    code = termination.status(
        evidence.findings, real=problem.real, is_broken=is_broken, driver=request.ending, solver=point.ending
    )
    solution = Solution(
        objective=objective,
        bound=jnp.where(is_broken, problem.sign * jnp.inf, evidence.proof.bound),
        gap=evidence.gap,
        infeasibility=evidence.residuals.primal,
        y=evidence.proof.y,
        residuals=evidence.residuals,
        measurements=point.z,
        sketch_errors=point.sketch_errors,
        samples=point.samples,
        x=point.x,
        steps=state.steps,
        state=state,
        _code=code,
        _factor=point.factor,
        _blocks=problem.blocks,
    )
    return solution, evidence.diagnostics


def certify_final(problem: Problem, point: Iterate, state: State, tol: Array) -> Solution:
    """The only check that a point will get, outside any solve."""
    return certify(problem, point, state, tol, final_request())[0]


def _by_duality(
    problem: Problem,
    point: Iterate,
    key: Array,
    tol: Array,
    request: Request,
    earlier: Proof | None,
    confirms: bool,
) -> _Evidence:
    objective = problem.objective(point.cost_value, point.z)
    dual = dual_bound.dual_point(problem, point)
    floor = _gap_floor(problem, point, dual.slack.cost_size, tol)
    least_scale = jnp.abs(objective)
    scale = jnp.maximum(least_scale, floor)
    primal = kkt_residuals.primal_residual(problem, point.z, point.size)
    worst_primal = jnp.maximum(primal, kkt_residuals.equilibrated_residual(problem, point.z, point.size))
    is_feasible = (worst_primal <= tol) & point.verifier.meets_each_constraint(
        problem, point.z, point.factor, tol
    )

    # Share out the tolerance, and prove a limit on λ that fits what is left, if there is one.
    allowance = point.verifier.allowance(problem, dual.slack, dual.is_bounded)
    if problem.target.has_loss:
        allowance += rounding_error.in_loss(problem, dual.slack, point.z)
    budget = _gap_budget(problem, point, dual, allowance, floor, scale, tol)
    lanczos = _lanczos_budget(problem, request.lanczos, relative(objective - problem.offset, scale), tol)
    eigenvalue, residual_eigenvalue, search = _limit_eigenvalue(
        problem, point, dual, allowance, budget, key, request.risk, lanczos
    )

    rays = _rays(problem, point, dual, eigenvalue, is_feasible)
    suspects_ray = jnp.bool_(False)
    if point.verifier.can_confirm and not dual.is_bounded and infeasibility.applies(problem):
        suspects_ray = rays.infeasible | rays.unbounded
        rays = point.verifier.confirm(problem, rays, point.z, point.factor) if confirms else rays.denied()
    infeasible, unbounded, ray = rays
    convex = problem.target.looks_convex(point.z)

    # The bound, and the residuals that go with it.
    eigenvalue = dual_bound.effective_eigenvalue(problem, eigenvalue)
    proof = dual_bound.proof(problem, dual, eigenvalue)
    if dual.is_bounded:
        if earlier is not None and problem.domain.proved_by_y:
            was_better = problem.sign * earlier.bound < problem.sign * proof.bound
            proof = select(convex & ~infeasible & was_better, earlier, proof)
        residuals = Residuals(
            primal, dual=jnp.zeros_like(scale), gap=relative(objective - proof.bound, scale)
        )
        priced_violation = budget.known
    else:
        proof = select(
            infeasible, Proof(bound=dual_bound.no_proof(problem).bound, y=problem.sign * ray), proof
        )
        dual_residual = jnp.where(budget.rate == 0, 0, jnp.maximum(residual_eigenvalue, 0) * budget.rate)
        rounding = dual.allowance + rounding_error.in_objective(problem, point.factor, point.size)
        residuals = Residuals(primal, dual=dual_residual, gap=budget.known + divide(rounding, scale))
        priced_violation = divide(jnp.abs(dual.value + dual.slack_value - problem.sign * objective), scale)
    at_precision = point.verifier.allowance_is_final & termination.is_at_precision(
        budget, search.bracket.upper, worst_primal, tol, total_is_tight=dual.slack.fold is not None
    )

    if (zero_applies := dual_bound.zero_multipliers_apply(problem)) is not False:
        zero_gap = relative(objective - problem.offset, scale)
        zero_is_better = zero_applies & ~infeasible & (zero_gap < jnp.maximum(residuals.dual, residuals.gap))
        proof = select(zero_is_better, dual_bound.zero_proof(problem), proof)
        residuals = select(zero_is_better, Residuals(primal, jnp.zeros_like(scale), zero_gap), residuals)
        at_precision &= ~zero_is_better
    if convex is not True:
        proof = proof._replace(bound=jnp.where(convex, proof.bound, problem.sign * jnp.inf))

    gap = relative(objective - proof.bound, scale)
    is_settled: Array | bool = True
    if kkt_residuals.floor_is_for_zero(problem):
        # An offset above the floor is a large term that cancels. What it leaves must be resolved in full.
        must_resolve = (jnp.asarray(point.ending) == RUNNING) | (jnp.abs(problem.offset) > floor)
        can_go_on = point.verifier.reaches_precision & must_resolve
        error = residuals.dual + residuals.gap + priced_violation
        factor, is_settled = termination.near_zero(objective, least_scale, floor, error, can_go_on)
        residuals = Residuals(primal, dual=factor * residuals.dual, gap=factor * residuals.gap)
        priced_violation *= factor
        gap *= factor

    findings = Findings(
        within_tol=is_feasible
        & is_settled
        & termination.is_within_tol(residuals, priced_violation, budget, tol),
        at_precision=at_precision,
        infeasible=infeasible,
        unbounded=unbounded,
        convex=convex,
    )
    others = budget.known + worst_primal
    diagnostics = Diagnostics(
        aim=budget.aim,
        forecast=search.forecast * budget.rate + others,
        seen=jnp.maximum(search.forecast, search.bracket.lower) * budget.rate + others,
        objective=objective,
        scale=scale,
        searched=search.searched,
        suspects_ray=suspects_ray,
    )
    return _Evidence(proof, gap, residuals, findings, diagnostics)


def _by_zero_multipliers(problem: Problem, point: Iterate, tol: Array) -> _Evidence:
    """For a loss and a cost that are never negative, y = 0 proves that the offset is a lower bound."""
    applies = dual_bound.zero_multipliers_apply(problem)
    if applies is False or problem.target.has_constraint:
        raise ValueError("this problem cannot be certified without multipliers")
    objective = problem.objective(point.cost_value, point.z)
    floor = _gap_floor(problem, point, jnp.mean(jnp.abs(problem.cost.diagonal)), tol)
    scale = jnp.maximum(jnp.abs(objective), floor)
    proof = select(jnp.asarray(applies), dual_bound.zero_proof(problem), dual_bound.no_proof(problem))
    gap = relative(objective - proof.bound, scale)
    zero = jnp.zeros_like(scale)
    return _Evidence(
        proof=proof,
        gap=gap,
        residuals=Residuals(primal=zero, dual=zero, gap=gap),
        findings=Findings(within_tol=gap <= tol),
        diagnostics=Diagnostics(
            aim=tol,
            forecast=gap,
            seen=gap,
            objective=objective,
            scale=scale,
            searched=jnp.bool_(False),
            suspects_ray=jnp.bool_(False),
        ),
    )


def _gap_floor(problem: Problem, point: Iterate, cost_size: Array, tol: Array) -> Array:
    shape = point.warm if point.factor is None else point.factor
    return kkt_residuals.gap_floor(
        problem,
        cost_size=cost_size,
        objective=problem.objective(point.cost_value, point.z),
        z=point.z,
        size=point.size,
        shape=shape,
        tol=tol,
        for_zero=point.verifier.zero_floor,
    )


def _gap_budget(
    problem: Problem,
    point: Iterate,
    dual: DualPoint,
    allowance: Array,
    floor: Array,
    scale: Array,
    tol: Array,
) -> GapBudget:
    slack = dual.slack
    objective = problem.sign * problem.objective(point.cost_value, point.z)
    if dual.is_bounded:
        # gap = (h*(y) + mean λ · total − objective) + (λ − mean λ) · total
        rate = divide(slack.total, scale)
        known = divide(jnp.abs(dual.value + dual.mean_eigenvalue * slack.total - objective), scale)
        spent = known
    else:
        # λ is the dual residual, and has the tolerance to itself.
        rate = kkt_residuals.dual_residual_rate(slack.cost_size, slack.adjoint_size, point.size, floor, scale)
        known = relative(objective - dual.value, scale)
        spent = jnp.zeros_like(scale)
    rounding = allowance * rate * point.verifier.allowance_is_final + divide(dual.allowance, scale)
    return termination.gap_budget(tol, rate=rate, known=known, spent=spent, rounding=rounding)


def _lanczos_budget(problem: Problem, budget: LanczosBudget, zero_gap: Array, tol: Array) -> LanczosBudget:
    """No steps at all where the bound of y = 0 will do."""
    zero_applies = dual_bound.zero_multipliers_apply(problem)
    if zero_applies is False:
        return budget
    # The thin factor of a fit forecasts too little to justify a search that the driver has not asked for.
    is_unasked = problem.target.has_loss & (budget.min_steps == 0) & ~budget.patient
    is_needless = zero_applies & ((zero_gap <= tol) | is_unasked)
    return budget._replace(max_steps=jnp.where(is_needless, 0, budget.max_steps))


def _limit_eigenvalue(
    problem: Problem,
    point: Iterate,
    dual: DualPoint,
    allowance: Array,
    budget: GapBudget,
    key: Array,
    risk: Array | float,
    lanczos: LanczosBudget,
) -> Eigenvalue:
    # A centre beyond the slack's norm, from a wrong <C, X>, would bring rounding that is not allowed for.
    centre = jnp.clip(dual.mean_eigenvalue, -dual.slack.norm, dual.slack.norm)
    if problem.domain.shrinks:
        centre -= jnp.where(point.size == 0, _ZERO_POINT_MARGIN * allowance, 0)
    aim = jnp.where(budget.rate > 0, divide(budget.aim, budget.rate), allowance)
    query = EigenvalueQuery(
        centre=centre,
        aim=aim,
        key=key,
        risk=risk,
        budget=lanczos,
        factor=point.factor,
        cost_product=point.cost_product,
        warm=point.warm,
    )
    return point.verifier.eigenvalue(problem, dual.slack, query, allowance, dual.is_bounded)


def _rays(problem: Problem, point: Iterate, dual: DualPoint, eigenvalue: Array, is_feasible: Array) -> Rays:
    """Whether y proves the problem infeasible, and whether X proves it unbounded."""
    if not infeasibility.applies(problem):
        return Rays(infeasible=jnp.bool_(False), unbounded=jnp.bool_(False), y=dual.y)
    total = dual.slack.total if dual.is_bounded else None
    can_confirm = point.verifier.can_confirm
    reach = infeasibility.far(problem, can_confirm)
    y = dual.y
    conjugate = dual.conjugate
    constraints = problem
    if problem.target.has_loss:
        # A loss has no part in a ray of multipliers, so its gradient counts as a part of C.
        constraints = dataclasses.replace(problem, target=problem.target.without_loss())
        y, conjugate = constraints.target.conjugate(y, point.z)
        eigenvalue += jnp.max(divide(problem.matrices.operator.adjoint_sizes(dual.y - y), dual.slack.weights))
    rate = eigenvalue + jnp.max(divide(problem.cost.row_sums, dual.slack.weights))
    infeasible = infeasibility.looks_infeasible(constraints, conjugate, rate, total, reach)
    distance = length(divide(problem.target.blocked_part(point.z), scales.constraint_norms(problem)))
    gain = problem.sign * point.cost_value
    distance += jnp.finfo(problem.real).eps * point.size
    # The part of X that stays small hides some of a ray's reach. The second test takes that part out.
    unbounded = infeasibility.looks_unbounded(problem, gain, distance, reach**0.5 if can_confirm else reach)
    return Rays(infeasible=~is_feasible & infeasible, unbounded=unbounded, y=y)
