"""Waldspurger and Waters's instances, on which a factor of low rank has a false local minimum."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsdp
from tests.waldspurger_waters import instance

RANK = 11


@pytest.mark.parametrize("solver", [jaxsdp.SketchyCGAL(rank=2), None], ids=str)
def test_they_are_solved(solver):
    for seed in range(3):
        planted = instance(80, RANK, seed)
        solution = jaxsdp.solve(planted.problem(), solver, tol=1e-3)
        assert solution.solved and solution.bound <= planted.value * (1 + 1e-9)
        leading = np.linalg.eigh(solution.matrix())[1][:, -1]
        assert abs(np.sign(leading) @ planted.signs) == 80


def test_a_trapped_point_is_not_called_solved_under_jit_and_escapes_outside_it():
    planted = instance(80, RANK, 0)
    problem, solver = planted.problem(), jaxsdp.LowRank(rank=RANK)
    start = dataclasses.replace(jaxsdp.solve(problem), _factor=jnp.asarray(planted.trap), state=None)
    trapped = jax.jit(lambda start: jaxsdp.solve(problem, solver, init=start, max_steps=200))(start)
    assert float(trapped.objective) == pytest.approx(2 * planted.value)
    assert not trapped.solved and trapped.bound <= planted.value
    free = jaxsdp.solve(problem, solver, init=start)
    assert free.solved and float(free.objective) == pytest.approx(planted.value, rel=2e-4)
