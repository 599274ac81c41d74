"""The step size t, which is the reciprocal of ADMM's penalty. A small one favours primal feasibility.

The best t is about ‖X − X*‖ / ‖S − S*‖, and the distances that X and S have lately moved stand in for these,
as in the primal weight of Applegate and others' PDLP. Where the primal and the dual error are far apart, t
also moves to favour the larger. Each update goes halfway, on a logarithmic scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp.certificate.dual_bound import zero_multipliers_apply
from jaxsdp.linalg.arrays import divide, inner, length
from jaxsdp.solvers.admm import cone
from jaxsdp.solvers.admm.splitting import Splitting

# The steps between updates: at least the first number, and this share of those so far, up to the last.
_FEWEST_STEPS = 10
_SHARE_OF_STEPS = 0.15
_MOST_STEPS = 200
# A change clears the accelerator's history, so one below this factor is not made. None exceeds the next.
_LEAST_CHANGE = 1.3
_MOST_CHANGE = 10
# Errors within this factor of each other are balanced. What lies beyond it counts up to the next factor.
_BALANCED = 5
_MOST_EXCESS = 100
# An objective near zero is measured against this share of ‖C‖ times a typical entry.
_ZERO_SCALE = 1e-3
# t stays within this power of eps of its first value. It has to go far for the iterates to become a ray.
_RANGE_POWER = 1.5


class Penalty(NamedTuple):
    t: Array
    first: Array
    primal: Array  # X and any z at the last update
    dual: Array  # S and any y then
    age: Array  # steps since the start
    due: Array  # the age of the next update

    def older(self) -> "Penalty":
        return self._replace(age=self.age + 1)


def first_step_size(splitting: Splitting, cost: Array) -> Array:
    """‖b‖ / ‖C‖, with what a loss and a trace add to those."""
    problem = splitting.problem
    zeros = jnp.zeros_like(splitting.weights)
    primal = length(splitting.target_step(zeros, 1 / jnp.finfo(zeros.dtype).eps ** 2))
    if (trace := problem.matrices.trace) is not None:
        share = 1 if problem.domain.shrinks else problem.n**-0.5
        primal = jnp.where(problem.domain.shrinks & (primal > 0), primal, jnp.maximum(primal, share * trace))
    dual = length(cost)
    if problem.target.has_loss:
        dual += length(problem.target.gradient(zeros) / splitting.weights)
    return jnp.where(primal > 0, primal, 1) / jnp.where(dual > 0, dual, 1)


def begin(t: Array, first: Array, point: Array) -> Penalty:
    zeros = jnp.zeros_like(point)
    return Penalty(t=t, first=first, primal=zeros, dual=zeros, age=jnp.int32(0), due=jnp.int32(_FEWEST_STEPS))


def updated(
    penalty: Penalty,
    splitting: Splitting,
    cost: Array,
    point: Array,
    primal: Array,
    residual: Array,
    y: Array,
) -> Penalty:
    """At a point, its projection `primal`, and the residual and the y of the step from there."""
    t = penalty.t
    dual = (primal - point) / t
    movement = length(primal - penalty.primal) / (t * length(dual - penalty.dual))

    imbalance = _dual_over_primal_error(splitting, cost, primal, residual, y)
    excess = imbalance / jnp.clip(imbalance, 1 / _BALANCED, _BALANCED)
    excess = jnp.clip(excess, 1 / _MOST_EXCESS, _MOST_EXCESS)

    change = jnp.sqrt(jnp.nan_to_num(movement, nan=1) * jnp.nan_to_num(excess, nan=1))
    change = jnp.clip(change, 1 / _MOST_CHANGE, _MOST_CHANGE)
    change = jnp.where(jnp.maximum(change, 1 / change) > _LEAST_CHANGE, change, 1)
    reach = jnp.finfo(t.dtype).eps ** _RANGE_POWER
    wait = jnp.clip(_SHARE_OF_STEPS * penalty.age, _FEWEST_STEPS, _MOST_STEPS).astype(jnp.int32)
    return penalty._replace(
        t=jnp.clip(t * change, penalty.first * reach, penalty.first / reach),
        primal=primal,
        dual=dual,
        due=penalty.age + wait,
    )


def _dual_over_primal_error(
    splitting: Splitting, cost: Array, primal: Array, residual: Array, y: Array
) -> Array:
    """Each is an estimate of what the certificate would find, in the units of the objective."""
    problem = splitting.problem
    z = splitting.measure(primal)
    value = problem.objective(-problem.sign * inner(cost, primal[: cost.size]), z / splitting.weights)
    scale = jnp.maximum(jnp.abs(value), _ZERO_SCALE * length(cost) * length(primal) / problem.n**0.5)
    violation = splitting.violation(residual)
    infeasibility = scale * divide(length(violation), length(z))
    primal_error = jnp.maximum(infeasibility, jnp.abs(inner(y, violation)))
    # The gap that the slack's most negative eigenvalue leaves.
    stacks = splitting.stacks
    slack = cost - splitting.adjoint(y)
    slack_value = inner(slack, primal[: cost.size])
    trace = jnp.sum(primal[: cost.size].real, where=stacks.diagonal_mask())
    dual_error = slack_value + cone.largest_eigenvalue(problem.matrices, stacks, -slack) * trace
    if problem.matrices.trace is None:
        dual_error = jnp.maximum(dual_error, jnp.abs(slack_value))
    # Where y = 0 proves more, the solver's y plays no part.
    zero_error = jnp.where(zero_multipliers_apply(problem), jnp.abs(value - problem.offset), jnp.inf)
    return jnp.where(zero_error < dual_error, zero_error / infeasibility, jnp.abs(dual_error) / primal_error)
