"""LowRank's methods that take L-BFGS steps on the factor: what they share, and the one for a smooth loss."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.certificate.iterate import Iterate
from jaxsdp.linalg import line_search
from jaxsdp.linalg.arrays import accurate_sum, inner, row_inner
from jaxsdp.model.problem import Problem
from jaxsdp.model.targets import Target
from jaxsdp.solvers.low_rank import lbfgs
from jaxsdp.solvers.low_rank import rank as ranks
from jaxsdp.solvers.low_rank.lbfgs import Objective, Totals
from jaxsdp.solvers.low_rank.method import FAINT, LowRankState, Method

# Under a bound on the trace, at least this share of it starts unused. An s of zero would stay zero.
_LEAST_UNUSED_TRACE = 1e-6
# A fit that needs more than two columns is fitting noise, and needs many. So its rank grows by this factor.
_FIT_GROWTH = 2.5
# The lengths of graded columns span at most this many powers of their ratio.
_MOST_GRADES = 8
# A first factor's measurements are this share of those that the loss wants.
_FIRST_SHARE = 0.25


class Descent(Method):
    # L-BFGS keeps many copies of the factor.
    bytes_per_entry = 1024
    copies = 40

    def objective(self, problem: Problem) -> Objective:
        domain = problem.matrices
        unused_trace = None
        if domain.trace is not None and domain.shrinks:
            zero = jnp.zeros((), problem.real)
            unused_trace = Totals(cost_value=zero, z=jnp.zeros(domain.m, problem.real), size=zero + 1)
        elif not domain.shrinks:
            # A trace that the constraints imply is kept too.
            domain = dataclasses.replace(domain, trace=domain.radius(problem.target))
        return Objective(
            domain=domain,
            loss=problem.target,
            sign=problem.sign,
            anchor=unused_trace,
            row_curvature=lbfgs.coverage_of(domain),
        )

    def start(self, problem: Problem, factor: Array, steps: Array, key: Array) -> LowRankState:
        trace = problem.matrices.trace
        scale = jnp.zeros((), problem.real)
        if trace is not None and problem.domain.shrinks:
            scale = jnp.sqrt(jnp.maximum(trace - inner(factor, factor), _LEAST_UNUSED_TRACE * trace))
        memory = lbfgs.begin(self.objective(problem), factor, scale)
        return LowRankState(
            factor=memory.point.factor, memory=memory, dual=None, age=jnp.int32(0), steps=steps, key=key
        )

    def new_columns(self, problem: Problem, factor: Array, columns: Array) -> Array:
        row_length = jnp.sqrt(inner(factor, factor) / problem.n)
        return jnp.where(row_length > 0, row_length, 1) * columns

    def primal_point(self, problem: Problem, state: LowRankState) -> Iterate:
        """The point without multipliers, measured afresh."""
        point = lbfgs.measure(self.objective(problem), state.memory.point.factor, state.memory.point.scale)
        return Iterate(
            cost_value=accurate_sum(row_inner(point.factor, point.cost_product)),
            z=point.totals.z,
            y=None,
            size=inner(point.factor, point.factor),
            factor=point.factor,
            cost_product=point.cost_product,
        )


class LossDescent(Descent):
    def advance(self, problem: Problem, state: LowRankState, count: Array) -> LowRankState:
        memory = lbfgs.advance(self.objective(problem), state.memory, count)
        return state._replace(factor=memory.point.factor, memory=memory)

    def iterate(self, problem: Problem, state: LowRankState) -> Iterate:
        """The multipliers are the loss's gradient."""
        point = self.primal_point(problem, state)
        if problem.matrices.trace is None or problem.domain.shrinks:
            # Descent only ever nears an optimum at X = 0, so that point is taken if it is no worse.
            at_zero = problem.objective(0 * point.cost_value, 0 * point.z)
            gain = problem.sign * (problem.objective(point.cost_value, point.z) - at_zero)
            keep = ~(gain <= 0) | (state.memory.age == 0)
            parts = ("cost_value", "z", "size", "factor", "cost_product")
            point = dataclasses.replace(point, **{name: keep * getattr(point, name) for name in parts})
        return dataclasses.replace(point, y=problem.sign * problem.target.gradient(point.z))

    def default_rank(self, problem: Problem) -> int:
        return ranks.STRIDE

    def grown_rank(self, problem: Problem, rank: int, gap_over_tol: float) -> int:
        # A second column often frees a trapped fit.
        return 2 if rank == 1 else ranks.rounded_up(_FIT_GROWTH * rank)

    def first_factor(self, problem: Problem, noise: Array) -> Array:
        return _sized(self.objective(problem), _graded(noise))

    def new_columns(self, problem: Problem, factor: Array, columns: Array) -> Array:
        return super().new_columns(problem, factor, _graded(columns))


def _graded(columns: Array) -> Array:
    """Each column much shorter than the last, so that descent enlarges only as many as the fit needs.

    Columns of one size would find an optimum of needlessly high rank wherever there are several. The longer
    the columns, the longer the first ones take to find their place, and the more head start they need.
    """
    n, count = columns.shape
    ratio = min(FAINT, n**-0.5) if count > 2 else FAINT  # a lone second column is there to be used
    return columns * np.geomspace(1, ratio ** min(count - 1, _MOST_GRADES), count, dtype=columns.real.dtype)


@jax.jit
def _sized(objective: Objective, factor: Array) -> Array:
    """A random factor, scaled so that its measurements are about as large as the loss wants them."""
    domain = objective.domain
    atom = domain.atom(factor)
    slope, curvature = jax.jvp(objective.loss.gradient, (jnp.zeros_like(atom.z),), (atom.z,))
    multiple = jnp.max(jnp.abs(slope)) / jnp.max(jnp.abs(curvature)) * _FIRST_SHARE
    # The best multiple of a random X is often zero, which descent cannot leave, so it is the second choice.
    best = best_multiple(objective.loss, objective.sign, atom.cost_value, atom.z)
    multiple = jnp.where(jnp.isfinite(multiple) & (multiple > 0), multiple, jnp.where(best > 0, best, 1))
    if domain.trace is not None:
        multiple = jnp.minimum(multiple, domain.trace / atom.size / 2)
    return jnp.sqrt(multiple) * factor


def best_multiple(loss: Target, sign: int, cost_value: Array, z: Array) -> Array:
    """The number η ≥ 0 at which the objective at η X is flat, or 0, and no worse than at X."""
    section = loss.section(z, z, None)
    direction = -jnp.sign(inner(loss.gradient(z), z) - sign * cost_value)

    def curve(t: Array) -> Array:
        return section(direction * t, 0) - sign * direction * t * cost_value

    longest = jnp.where(direction < 0, 1, jnp.inf)
    return 1 + direction * line_search.exact(curve, jnp.full_like(direction, 0.5), longest)
