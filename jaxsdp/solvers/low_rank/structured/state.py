"""The state of `StructuredLowRank`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp.solvers.base import DEFAULT_TOL
from jaxsdp.solvers.low_rank.structured import lagrangian
from jaxsdp.solvers.low_rank.structured.lagrangian import Multipliers, Point, Structured


class StructuredState(NamedTuple):
    point: Point
    multipliers: Multipliers
    radius: Array
    violation: Array  # at the multipliers' last move
    moved: Array  # the steps then
    record: Array  # the relative violation when it last halved
    tol: Array
    failures: Array  # checks that failed at this rank
    age: Array  # steps since the last, or since that record
    wants_check: Array
    steps: Array
    key: Array


def state_at(
    problem: Structured, factor: Array, multipliers: Multipliers, steps: Array, key: Array
) -> StructuredState:
    zero = jnp.zeros((), problem.real)
    return StructuredState(
        point=lagrangian.point_at(problem, factor),
        multipliers=multipliers,
        radius=zero,
        violation=zero + jnp.inf,
        moved=steps,
        record=zero + jnp.inf,
        tol=zero + DEFAULT_TOL,
        failures=jnp.int32(0),
        age=jnp.int32(0),
        wants_check=jnp.bool_(False),
        steps=steps,
        key=key,
    )
