"""A point of the central path, X Z = μ I, and its derivative at a fixed μ.

There X = μ Z⁻¹ is smooth in the data, whatever the rank of the solution is. Its changes solve

    ΔX = −X ΔZ X / μ,      ΔZ = δZ − A*(Δy),      A(ΔX) = δr − D Δy,

where δZ and δr are what the data alone do to Z and to w − A(X), and D is the compliance of w. Eliminating ΔX
leaves the Schur complement of the method's own steps, which is positive definite.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import platforms
from jaxsdp.linalg.arrays import inner, select, sums
from jaxsdp.linalg.blocks import dagger, hermitian_part, times
from jaxsdp.model import precision
from jaxsdp.model.blockwise import linear_map
from jaxsdp.model.blockwise.factors import cost_on, joined_factor, stacks_of
from jaxsdp.model.problem import Problem
from jaxsdp.sensitivity.implicit import symmetric_solve
from jaxsdp.solvers.interior_point import assessment, predictor_corrector, schur, standard_form
from jaxsdp.solvers.interior_point.predictor_corrector import Step
from jaxsdp.solvers.interior_point.solver import first_step
from jaxsdp.solvers.interior_point.standard_form import StandardForm

# The distance from the path is that of the eigenvalues of X Z / μ from one, plus the infeasibility times the
# next number. The steps end at the second distance, and their best point is accepted at the third.
_INFEASIBILITY_WEIGHT = 100
CENTRED = {"float32": 1e-2, "float64": 1e-3}
NEAR = 0.3
MOST_STEPS = 100
# Steps that come no closer end the search, once it is near.
_PATIENCE = 3
# A smaller infeasibility is left alone. A problem with no interior has no path, but one so near to it has.
_FEASIBLE = {"float32": 1e-4, "float64": 1e-5}


class Centre(NamedTuple):
    factor: Array  # U with X = U U*, as a vector of `Stacks`
    y: Array
    w: Array
    compliance: Array  # D
    pulls: Array  # (2, constraints): how w follows its lower and its upper end
    mu: Array
    distance: Array


class _Search(NamedTuple):
    latest: Step
    best: Centre
    steps: Array
    idle: Array
    goes_on: Array


def centre(problem: Problem, gap: Array) -> Centre:
    """The point with this complementarity, by the method's own steps."""
    problem = standard_form.prepared(problem)
    form = standard_form.of(problem)
    mu = gap / form.degree

    def next_trip(last: _Search) -> _Search:
        found = assessment.assess(problem, form, last.latest.point)
        here = _as_centre(form, last.latest, mu, found.infeasibility)
        is_closer = here.distance < last.best.distance
        best = select(is_closer, here, last.best)
        idle = jnp.where(is_closer | (best.distance > NEAR), 0, last.idle + 1)
        goes_on = (
            (here.distance > CENTRED[problem.real.name]) & (idle < _PATIENCE) & (last.steps < MOST_STEPS)
        )

        def take_step(step: Step) -> Step:
            error = jnp.maximum(found.infeasibility, jnp.minimum(here.distance, 1) / _INFEASIBILITY_WEIGHT)
            aims = assessment.aims(form, found, error, gap)
            is_feasible = found.infeasibility < _FEASIBLE[problem.real.name]
            primal, dual = (jnp.where(is_feasible, 0, each) for each in aims.residuals[:2])
            residuals = aims.residuals._replace(primal=primal, dual=dual)
            return predictor_corrector.step(form, step, aims._replace(residuals=residuals))

        latest = lax.cond(goes_on, take_step, lambda step: step, last.latest)
        return _Search(latest=latest, best=best, steps=last.steps + 1, idle=idle, goes_on=goes_on)

    start = first_step(problem)
    unknown = _as_centre(form, start, mu, 0)._replace(distance=jnp.full_like(mu, jnp.inf))
    first = _Search(
        latest=start, best=unknown, steps=jnp.int32(0), idle=jnp.int32(0), goes_on=jnp.bool_(True)
    )
    return lax.while_loop(lambda search: search.goes_on, next_trip, first).best


def _as_centre(form: StandardForm, step: Step, mu: Array, infeasibility: Array | int) -> Centre:
    point = step.point
    factor = step.cholesky[0]
    products = form.stacks.map(lambda U, Z: times(dagger(U), times(Z, U)), factor, point.matrices[1])
    of_blocks = jnp.abs(products / mu - form.stacks.diagonal_mask()) ** 2
    of_slacks = jnp.where(form.is_open, point.slacks * point.slack_multipliers / mu - 1, 0) ** 2
    deviation = jnp.sqrt(sums(of_blocks)[0] + jnp.sum(of_slacks))

    compliance = predictor_corrector.compliance_at(form, point)
    pulls = jnp.where(
        form.ends[0] == form.ends[1], jnp.stack([point.y > 0, point.y <= 0]), jnp.zeros_like(mu)
    )
    if len(form.is_open):
        pulls += compliance * point.slack_multipliers / point.slacks
    distance = deviation + _INFEASIBILITY_WEIGHT * infeasibility
    return Centre(factor, y=point.y, w=point.w, compliance=compliance, pulls=pulls, mu=mu, distance=distance)


class _Change(NamedTuple):
    matrix: Array  # a vector of `Stacks`
    y: Array


def changes(problem: Problem, at: Centre, tangent: Problem) -> dict[str, Array]:
    """The tangents of the fields of a `Solution`, for this tangent of the data."""
    domain = problem.matrices
    m = domain.m
    stacks = stacks_of(problem)
    X = stacks.from_factor(at.factor)

    def at_fixed_point(problem: Problem) -> tuple[Array, ...]:
        """Z, w − A(X), A(X) and the objective."""
        constraints = linear_map.on_stacks(problem.matrices.operator, stacks, domain.dtype)
        cost = cost_on(stacks, problem)
        slack = cost - constraints.adjoint(at.y[:m])
        ends = standard_form.ends_of(problem)
        w = jnp.sum(at.pulls * jnp.where(jnp.isinf(ends), 0, ends), axis=0)
        if (squares := standard_form.squares_of(problem)) is not None:
            w -= at.compliance * squares.gradient(at.w)
        z = constraints.measure(X)
        cost_value = -problem.sign * inner(cost, X)
        return slack, w - jnp.pad(z, (0, w.size - m)), z, problem.objective(cost_value, z)

    (_, _, z, _), (of_slack, of_residual, of_z, of_objective) = jax.jvp(
        at_fixed_point, (problem,), (tangent,)
    )
    solve = platforms.for_batches(functools.partial(precision.at_best, _solve), in_turn=True)
    solve = functools.partial(solve, problem, at)
    # The map is given by its solution alone, since no derivative is taken of it.
    change = symmetric_solve(lambda same: same, _Change(-of_slack, -of_residual), solve)
    moved = linear_map.on_stacks(domain.operator, stacks, domain.dtype).measure(change.matrix)
    in_minimum = inner(cost_on(stacks, problem), change.matrix)
    if problem.target.has_loss:
        in_minimum += inner(problem.target.gradient(z), moved)
    objective = of_objective - problem.sign * in_minimum
    return {
        "_change": joined_factor(problem, stacks, change.matrix),
        "y": -problem.sign * change.y[:m],
        "measurements": of_z + moved,
        "objective": objective,
        "bound": objective,
    }


def _solve(problem: Problem, at: Centre, right: _Change) -> _Change:
    """ΔX and Δy, for the right side (−δZ, −δr). That map is symmetric."""
    form = standard_form.of(standard_form.prepared(problem))
    stacks = form.stacks
    X = stacks.from_factor(at.factor)
    root = stacks.map(dagger, at.factor) * lax.rsqrt(at.mu)
    scaling = schur.Scaling(
        primal=X, primal_factor=at.factor, dual_inverse=X / at.mu, dual_inverse_cholesky=root
    )
    factorised = schur.factorise(schur.complement(form, scaling), at.compliance, form.is_used, 0 * at.mu)

    def response(slack: Array) -> Array:
        return stacks.map(lambda X, S: hermitian_part(times(X, times(S, X))), X, slack) / at.mu

    free = response(right.matrix)
    u = factorised.solve(form.measure(free) + right.y)
    return _Change(matrix=free - response(form.adjoint(u)), y=-u)
