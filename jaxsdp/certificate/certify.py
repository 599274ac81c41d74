"""One check of a solver's point: from an `Iterate` to a `Solution`."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxsdp.certificate import (
    accuracy,
    dual_bound,
    feasibility,
    infeasibility,
    rounding_error,
    termination,
    zero,
)
from jaxsdp.certificate.accuracy import Errors, relative
from jaxsdp.certificate.dual_bound import DualPoint, Proof
from jaxsdp.certificate.iterate import Iterate
from jaxsdp.certificate.request import Request, final_request
from jaxsdp.certificate.termination import Findings, GapBudget
from jaxsdp.certificate.verifiers import Eigenvalue
from jaxsdp.linalg.arrays import divide, inner, select
from jaxsdp.linalg.eigenvalue_bounds import LanczosBudget
from jaxsdp.model.domains.base import EigenvalueQuery
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import RUNNING, Status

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
    errors: Errors
    scale: Array  # |objective| + atol / tol
    searched: Array  # whether the whole space was searched
    suspects_ray: Array  # whether the point passed the first of the two tests for a Farkas ray


class _Evidence(NamedTuple):
    y: Array
    infeasibility: Array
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

    errors = evidence.diagnostics.errors
    is_broken = ~jnp.isfinite(errors.objective) | jnp.isnan(errors.bound) | jnp.isnan(evidence.infeasibility)
    errors = errors._replace(bound=jnp.where(is_broken, problem.sign * jnp.inf, errors.bound))
    verdict = accuracy.judge(jnp, errors, problem.sign, tol, problem.atol)
    code = termination.status(
        verdict,
        evidence.findings,
        real=problem.real,
        is_broken=is_broken,
        driver=request.ending,
        solver=point.ending,
    )
    if point.roughness is not None:
        is_early = (code == Status.SOLVED.value) & (request.ending == RUNNING) & (point.roughness > tol)
        code = jnp.where(is_early, RUNNING, code)
    solution = Solution(
        **verdict.figures,
        infeasibility=evidence.infeasibility,
        y=evidence.y,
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
    return solution, evidence.diagnostics._replace(errors=errors)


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
    sign = problem.sign
    objective = problem.objective(point.cost_value, point.z)
    dual = dual_bound.dual_point(problem, point)
    slack = dual.slack
    violation = point.z - problem.target.project(point.z) if problem.target.has_constraint else None
    residual = feasibility.primal_residual(problem, point.z, point.size)
    exact_factor = point.factor if point.sketch_errors is None else None
    primal = jnp.maximum(residual, feasibility.worst_constraint(problem, point.z, point.size, exact_factor))

    terms = zero.cost_terms(problem, point, slack.cost_size)
    in_eigenvalue = rounding_error.in_products(slack) + rounding_error.in_eigensolver(slack)
    in_bound = dual.allowance + in_eigenvalue * (slack.total if dual.is_bounded else point.size)
    default_atol = zero.default_atol(problem, point, terms, in_bound, tol)
    scale = _scale(problem, objective, default_atol, tol)
    # Where nothing bounds X, λ must be small beside the terms that make up the slack.
    slack_size = jnp.maximum(slack.cost_size, slack.adjoint_size)
    slack_size = jnp.maximum(slack_size, divide(scale - jnp.abs(objective), point.size))

    # Share out the tolerance, and prove a limit on λ that fits what is left, if there is one.
    allowance = point.verifier.allowance(problem, slack, dual.is_bounded)
    if problem.target.has_loss:
        allowance += rounding_error.in_loss(problem, slack, point.z)
    priced = _priced(dual.y, violation)
    budget = _gap_budget(problem, point, dual, allowance, priced, slack_size, scale, tol)
    lanczos = _lanczos_budget(problem, request.lanczos, relative(jnp, objective - problem.offset, scale), tol)
    eigenvalue, residual_eigenvalue, search = _limit_eigenvalue(
        problem, point, dual, allowance, budget, key, request.risk, lanczos
    )

    rays = infeasibility.suspected(problem, point, dual, eigenvalue, primal <= tol)
    suspects_ray = jnp.bool_(False)
    if point.verifier.can_confirm and not dual.is_bounded and infeasibility.applies(problem):
        suspects_ray = rays.infeasible | rays.unbounded
        rays = point.verifier.confirm(problem, rays, point.z, point.factor) if confirms else rays.denied()
    infeasible, unbounded, ray = rays
    convex = problem.target.looks_convex(point.z)

    # The bound, and the errors that go with it.
    proof = dual_bound.proof(problem, dual, dual_bound.effective_eigenvalue(problem, eigenvalue))
    if dual.is_bounded and earlier is not None and problem.domain.proved_by_y:
        proof = select(convex & ~infeasible & (sign * earlier.bound < sign * proof.bound), earlier, proof)
    errors = _errors(problem, objective, proof, violation, primal, default_atol)
    if not dual.is_bounded:
        proof = select(infeasible, Proof(bound=dual_bound.no_proof(problem).bound, y=sign * ray), proof)
        excess = jnp.where(budget.rate == 0, 0, jnp.maximum(residual_eigenvalue, 0))
        # With no bound, nothing else would show that the terms of the objective have cancelled.
        distance = (
            jnp.abs(sign * objective - dual.value) + dual.allowance + jnp.finfo(problem.real).eps * terms
        )
        # λ · tr X is the gap that is left if no solution is larger than this point.
        distance = jnp.maximum(distance, jnp.where(point.size == 0, 0, excess * point.size))
        errors = errors._replace(bound=proof.bound, distance=distance, dual=divide(excess, slack_size))
    at_precision = point.verifier.allowance_is_final & termination.is_at_precision(
        budget, search.bracket.upper, primal, tol, total_is_tight=slack.fold is not None
    )
    # An objective that is on its way to zero is soon too small for tol, and only later small enough for atol.
    at_precision &= (sign * objective >= 0) | (sign * proof.bound < 0) | (request.ending != RUNNING)

    if (zero_applies := dual_bound.zero_multipliers_apply(problem)) is not False:
        other = dual_bound.zero_proof(problem)
        error = jnp.maximum(errors.dual * scale, errors.of_value(jnp))
        is_better = (jnp.abs(objective - other.bound) < error) & ~(sign * proof.bound < sign * other.bound)
        is_better &= zero_applies & ~infeasible
        proof = select(is_better, other, proof)
        errors = select(
            is_better, errors.with_bound(other.bound)._replace(priced=jnp.zeros_like(scale)), errors
        )
        at_precision &= ~is_better
    if convex is not True:
        errors = errors._replace(bound=jnp.where(convex, errors.bound, sign * jnp.inf))

    others = budget.known + primal
    diagnostics = Diagnostics(
        aim=budget.aim,
        forecast=search.forecast * budget.rate + others,
        seen=jnp.maximum(search.forecast, search.bracket.lower) * budget.rate + others,
        errors=errors,
        scale=scale,
        searched=search.searched,
        suspects_ray=suspects_ray,
    )
    return _Evidence(proof.y, residual, Findings(at_precision, infeasible, unbounded, convex), diagnostics)


def _by_zero_multipliers(problem: Problem, point: Iterate, tol: Array) -> _Evidence:
    """For a loss and a cost that are never negative, y = 0 proves that the offset is a lower bound."""
    applies = dual_bound.zero_multipliers_apply(problem)
    if applies is False or problem.target.has_constraint:
        raise ValueError("this problem cannot be certified without multipliers")
    objective = problem.objective(point.cost_value, point.z)
    default_atol = zero.default_atol(problem, point, jnp.abs(point.cost_value), 0.0, tol)
    scale = _scale(problem, objective, default_atol, tol)
    proof = select(jnp.asarray(applies), dual_bound.zero_proof(problem), dual_bound.no_proof(problem))
    nothing = jnp.zeros_like(scale)
    errors = _errors(problem, objective, proof, None, nothing, default_atol)
    gap = relative(jnp, errors.distance, scale)
    no = jnp.bool_(False)
    diagnostics = Diagnostics(tol, gap, gap, errors, scale, searched=no, suspects_ray=no)
    return _Evidence(proof.y, nothing, Findings(), diagnostics)


def _scale(problem: Problem, objective: Array, default_atol: Array, tol: Array) -> Array:
    atol = default_atol if problem.atol is None else problem.atol
    return jnp.minimum(jnp.abs(objective) + atol / tol, jnp.finfo(problem.real).max)


def _priced(y: Array, violation: Array | None) -> Array:
    return jnp.zeros((), y.dtype) if violation is None else jnp.abs(inner(y, violation))


def _errors(
    problem: Problem,
    objective: Array,
    proof: Proof,
    violation: Array | None,
    primal: Array,
    default_atol: Array,
) -> Errors:
    return Errors(
        objective=objective,
        bound=proof.bound,
        distance=jnp.abs(objective - proof.bound),
        priced=_priced(proof.y, violation),
        primal=primal,
        dual=jnp.zeros_like(primal),
        default_atol=default_atol,
        is_narrowed=problem.data_error is not None and problem.data_error > 0,
    )


def _gap_budget(
    problem: Problem,
    point: Iterate,
    dual: DualPoint,
    allowance: Array,
    priced: Array,
    slack_size: Array,
    scale: Array,
    tol: Array,
) -> GapBudget:
    objective = problem.sign * problem.objective(point.cost_value, point.z)
    if dual.is_bounded:
        # gap = (h*(y) + mean λ · total − objective) + (λ − mean λ) · total
        total = dual.slack.total
        rate = divide(total, scale)
        known = divide(jnp.abs(dual.value + dual.mean_eigenvalue * total - objective) + priced, scale)
        spent = known if problem.data_error is None else known + 2 * problem.data_error
    else:
        # λ is the dual residual, and has the tolerance to itself.
        rate = jnp.maximum(divide(1, slack_size), divide(point.size, scale))
        known = relative(jnp, objective - dual.value, scale)
        spent = jnp.zeros_like(scale)
    rounding = allowance * rate * point.verifier.allowance_is_final + divide(dual.allowance, scale)
    return termination.gap_budget(tol, rate=rate, known=known, spent=spent, rounding=rounding)


def _lanczos_budget(problem: Problem, budget: LanczosBudget, zero_gap: Array, tol: Array) -> LanczosBudget:
    """No steps at all where the bound of y = 0 will do."""
    zero_applies = dual_bound.zero_multipliers_apply(problem)
    if zero_applies is False:
        return budget
    # The low-rank factor of a fit forecasts too little to justify a search that the driver has not asked for.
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
