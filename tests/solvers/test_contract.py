"""What every solver owes its caller, on one tiny problem whose answer is known."""

import jax
import numpy as np
import pytest

import jaxsdp
from jaxsdp import Status, problems
from jaxsdp.phase.flow.solver import AmplitudeFlow
from jaxsdp.solvers.base import Solver
from tests import reference

PUBLIC = [getattr(jaxsdp, name) for name in jaxsdp.__all__]
SOLVERS = [each for each in PUBLIC if isinstance(each, type) and issubclass(each, Solver)]
TOL = 1e-2  # which the slowest of them reach in a moment


def layout(state):
    leaves, structure = jax.tree.flatten(state)
    return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]


def check_steps(solver, problem):
    state, step = solver.init(problem, jax.random.key(0)), jax.jit(solver.step)
    first = layout(state)
    assert state.steps == 0
    for count in (1, 2):
        state = step(problem, state)
        assert layout(state) == first
        assert state.steps == count


@pytest.mark.parametrize("kind", SOLVERS, ids=lambda kind: kind.__name__)
def test_a_solver_finds_the_value_with_a_true_bound_and_its_steps_keep_the_state(kind):
    problem, value = problems.maxcut(reference.cycle(5)), 2.5 * (1 + np.cos(np.pi / 5))
    solution = jaxsdp.solve(problem, kind(), tol=TOL)
    assert solution.status == Status.SOLVED
    assert value <= float(solution.bound) <= value * (1 + 3 * TOL)
    assert float(solution.objective) == pytest.approx(value, rel=3 * TOL)
    check_steps(kind(), problem)


def test_the_default_for_phase_retrieval_does_the_same():
    rng = np.random.default_rng(0)
    matrix, truth = rng.normal(size=(40, 4)), rng.normal(size=4)
    problem = problems.phase_retrieval(matrix, (matrix @ truth) ** 2)
    solution = jaxsdp.solve(problem)
    assert solution.status == Status.SOLVED
    assert float(solution.bound) <= 0 <= float(solution.objective) < 1e-6
    assert np.allclose(solution.matrix(), np.outer(truth, truth), atol=1e-3)
    check_steps(AmplitudeFlow(), problem)
