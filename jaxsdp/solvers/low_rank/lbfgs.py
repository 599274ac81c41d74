"""L-BFGS with an exact line search, on a smooth loss at X = s² X₀ + U U*.

This is LowRank's step for a loss or an augmented Lagrangian. There a fixed trace is met by normalising X, and
a bounded one by an X₀ that only uses up trace. It is also the greedy step of conic descent, where X₀ is the
iterate so far.

Along a line the measurements are quadratic in the step, so a search needs no further products.
"""

from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import line_search
from jaxsdp.linalg.arrays import STATIC, divide, inner, pytree
from jaxsdp.linalg.secants import Secants
from jaxsdp.linalg.tree import add, dot, scaled
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.targets import Target
from jaxsdp.solvers.low_rank.preconditioner import Unknowns, preconditioner

# What is carried from step to step gathers rounding, and is measured afresh this often.
_REFRESH = 64
# The pairs that L-BFGS keeps. Moving multipliers soon outdate a long memory.
_PAIRS = 6
_PAIRS_WITH_MULTIPLIERS = 3
# With a fixed trace, a line that still falls after this many times ‖U‖ is only creeping towards its
# direction.
_LONGEST_STEP = 16
# The preconditioner is rescaled by the last step size, but by no more than this factor either way.
_MOST_RESCALING = 4


class Totals(NamedTuple):
    """<C, X>, A(X) and tr X."""

    cost_value: Array
    z: Array
    size: Array


@pytree
class Objective:
    """loss(A(X)) − sign · <C, X>, to be minimised."""

    domain: Semidefinite
    loss: Target
    sign: int = field(metadata=STATIC)
    anchor: Totals | None  # X₀, of trace one
    row_curvature: Array | None = None  # (n,): a diagonal preconditioner, if the rows differ


class Measured(NamedTuple):
    """U and s, and what follows from them. All but the totals are linear in U and s."""

    factor: Array  # U, shape (n, r)
    scale: Array  # s
    cost_product: Array  # C U
    lifted: Any  # the operator's lift of U
    totals: Totals


class LbfgsState(NamedTuple):
    point: Measured
    secants: Secants
    step: Unknowns  # the last one
    gradient: Unknowns  # before it
    preconditioner_scale: Array  # zero until a step has shown it
    damping: Array  # the preconditioner's δ
    age: Array


def coverage_of(domain: Semidefinite) -> Array | None:
    """The row curvature of a fit to intensities: how much light each unknown sends to the camera."""
    if domain.cover is None:
        return None
    coverage = domain.cover.diagonal
    return jnp.where(coverage > 0, coverage, jnp.mean(coverage))  # a row that nothing sees has no gradient


def begin(objective: Objective, factor: Array, scale: Array) -> LbfgsState:
    zero = jnp.zeros_like(scale)
    still = Unknowns(factor=jnp.zeros_like(factor), scale=zero)
    pairs = _PAIRS_WITH_MULTIPLIERS if objective.loss.has_constraint else _PAIRS
    return LbfgsState(
        point=measure(objective, factor, scale),
        secants=Secants.empty(still, scale.dtype, pairs),
        step=still,
        gradient=still,
        preconditioner_scale=zero,
        damping=zero + 1,
        age=jnp.int32(0),
    )


def measure(objective: Objective, factor: Array, scale: Array) -> Measured:
    """The point, scaled to any trace that is given."""
    domain = objective.domain
    if domain.trace is not None:
        stretch = jnp.sqrt(divide(domain.trace, inner(factor, factor) + scale**2))
        factor = stretch * factor
        scale = stretch * scale
    cost_product = domain.cost @ factor
    lifted = domain.operator.lift(factor)
    of_factor = Totals(
        cost_value=inner(factor, cost_product),
        z=domain.operator.measure_pair(lifted, lifted),
        size=inner(factor, factor),
    )
    totals = add(of_factor, scale**2, objective.anchor)
    return Measured(factor=factor, scale=scale, cost_product=cost_product, lifted=lifted, totals=totals)


def advance(objective: Objective, state: LbfgsState, count: Array) -> LbfgsState:
    end = state.age + count

    def refresh(state: LbfgsState) -> LbfgsState:
        return state._replace(point=measure(objective, state.point.factor, state.point.scale))

    def run_to_refresh(state: LbfgsState) -> LbfgsState:
        stop = jnp.minimum((state.age // _REFRESH + 1) * _REFRESH, end)
        state = lax.while_loop(lambda state: state.age < stop, lambda state: _step(objective, state), state)
        return lax.cond(state.age % _REFRESH == 0, refresh, lambda state: state, state)

    return lax.while_loop(lambda state: state.age < end, run_to_refresh, state)


def _step(objective: Objective, state: LbfgsState) -> LbfgsState:
    point = state.point
    gradient = _gradient(objective, point)
    secants = state.secants.with_pair(state.step, add(gradient, -1, state.gradient))
    first_estimate = preconditioner(
        Unknowns(point.factor, point.scale),
        gradient,
        row_curvature=objective.row_curvature,
        last_scale=state.preconditioner_scale,
        last_damping=state.damping,
    )
    direction = jax.tree.map(jnp.negative, secants.solve(gradient, first_estimate.apply))
    step_size, moved = _line_search(objective, point, direction)

    usual_rescaling = jnp.clip(step_size, 1 / _MOST_RESCALING, _MOST_RESCALING)
    rescaling = jnp.where(state.preconditioner_scale > 0, usual_rescaling, step_size)
    return LbfgsState(
        point=moved,
        secants=secants,
        step=scaled(step_size, direction),
        gradient=gradient,
        preconditioner_scale=first_estimate.scale * jnp.where(step_size > 0, rescaling, 0),
        damping=first_estimate.damping,
        age=state.age + 1,
    )


def _gradient(objective: Objective, point: Measured) -> Unknowns:
    """Half the gradient: (G − μ I) U and s · <G − μ I, X₀>, for G = A*(∇loss) − sign · C.

    μ = <G, X> / tr X is the multiplier of a fixed trace, and is zero without one.
    """
    y = objective.loss.gradient(point.totals.z)

    def inner_with_g(totals: Totals) -> Array:
        return inner(y, totals.z) - objective.sign * totals.cost_value

    mu = 0 if objective.domain.trace is None else divide(inner_with_g(point.totals), point.totals.size)
    adjoint_product = objective.domain.operator.adjoint_of_lifted(y, point.lifted)
    for_factor = adjoint_product - objective.sign * point.cost_product - mu * point.factor
    if (anchor := objective.anchor) is None:
        return Unknowns(factor=for_factor, scale=jnp.zeros_like(point.scale))
    return Unknowns(factor=for_factor, scale=point.scale * (inner_with_g(anchor) - mu * anchor.size))


def _line_search(objective: Objective, point: Measured, direction: Unknowns) -> tuple[Array, Measured]:
    """The best step size t along the direction, and the point there."""
    domain = objective.domain
    totals = point.totals
    cost_product = domain.cost @ direction.factor
    lifted = domain.operator.lift(direction.factor)

    # After a step t the totals are totals + t · linear + t² · quadratic.
    linear = Totals(
        cost_value=2 * inner(point.factor, cost_product),
        z=2 * domain.operator.measure_pair(point.lifted, lifted),
        size=2 * inner(point.factor, direction.factor),
    )
    quadratic = Totals(
        cost_value=inner(direction.factor, cost_product),
        z=domain.operator.measure_pair(lifted, lifted),
        size=inner(direction.factor, direction.factor),
    )
    linear = add(linear, 2 * point.scale * direction.scale, objective.anchor)
    quadratic = add(quadratic, direction.scale**2, objective.anchor)

    # With a fixed trace X is normalised, and they are totals + (t · linear + t² · quadratic) · normaliser(t).
    linear_growth = quadratic_growth = jnp.zeros_like(point.scale)
    if domain.trace is not None:
        linear_growth = divide(linear.size, totals.size)
        quadratic_growth = divide(quadratic.size, totals.size)
        linear = add(linear, -linear_growth, totals)
        quadratic = add(quadratic, -quadratic_growth, totals)

    def normaliser(t: Array) -> Array:
        return 1 / (1 + t * (linear_growth + t * quadratic_growth))

    section = objective.loss.section(totals.z, linear.z, quadratic.z)

    def curve(t: Array) -> Array:
        a = t * normaliser(t)
        b = t * t * normaliser(t)
        return section(a, b) - objective.sign * (a * linear.cost_value + b * quadratic.cost_value)

    guess = jnp.sqrt(divide(totals.size, dot(direction, direction)))
    t = line_search.exact(curve, guess, jnp.inf if domain.trace is None else _LONGEST_STEP * guess)

    here = (point.factor, point.scale, point.cost_product, point.lifted)
    moved = add(here, t, (direction.factor, direction.scale, cost_product, lifted))
    if domain.trace is not None:
        moved = scaled(jnp.sqrt(normaliser(t)), moved)
    factor, scale, cost_product, lifted = moved
    totals = add(add(totals, t * normaliser(t), linear), t * t * normaliser(t), quadratic)
    return t, Measured(factor=factor, scale=scale, cost_product=cost_product, lifted=lifted, totals=totals)
