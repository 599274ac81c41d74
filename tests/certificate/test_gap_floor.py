"""Data that would make a careless floor under the gap call a poor point solved."""

import numpy as np
import pytest

import jaxsdp
from jaxsdp import ConicDescent, FrankWolfe, LeastSquares, LowRank, SketchyCGAL, sdp

C, TRACE = np.diag([1.0, 2, 3]), np.eye(3)[None]


def assert_honest(solution, value, tol):
    assert not solution.solved or abs(solution.objective - value) <= 3 * tol * value, solution


@pytest.mark.parametrize("limit", [1e3, 1e9])
def test_a_loose_trace(limit, x32):
    fit = sdp(C, TRACE, LeastSquares([10.0]), max_trace=limit)
    assert_honest(jaxsdp.solve(fit, FrankWolfe(), tol=1e-2, max_steps=200), 9.75, 1e-2)
    worst = jaxsdp.solve(sdp(C[::-1, ::-1], TRACE, [1.0], max_trace=2), tol=1e-2)
    assert worst.solved
    assert_honest(
        jaxsdp.solve(sdp(C, TRACE, [1.0], max_trace=limit), tol=1e-2, init=worst, max_steps=0), 1, 1e-2
    )


def test_a_large_entry_that_the_solution_avoids(x32):
    heavy = np.diag([1.0, 2, 1e6])
    assert_honest(jaxsdp.solve(sdp(heavy, TRACE, [1.0], max_trace=2), tol=1e-2, max_steps=2000), 1, 1e-2)
    assert_honest(jaxsdp.solve(sdp(heavy, TRACE, [1.0]), ConicDescent(), max_steps=200), 1, 1e-4)


def test_an_optimum_at_zero_is_recognised():
    cost = C + 0.5
    for problem, solver in (
        (sdp(cost, TRACE, LeastSquares(0)), LowRank()),
        (sdp(cost, TRACE, jaxsdp.Interval(upper=1), max_trace=5), SketchyCGAL()),
    ):
        solution = jaxsdp.solve(problem, solver, max_steps=200)
        assert (bool(solution.solved), solution.objective) == (True, 0)


@pytest.mark.parametrize("size", [1e4, 1e8, 1e12])
def test_a_huge_unrelated_variable_hides_neither_the_gap_nor_a_conflict(size):
    A = np.array([[1.0, 1, 0, 0], [1, 1, 1, 0], [1, 0, 0, 1]])[:, None] * np.eye(4)
    solution = jaxsdp.solve(jaxsdp.sdp(np.diag([1.0, 2, 0, 0]), A, np.array([1, 1.5, size])))
    assert solution.bound <= 1 and (solution.solved or size > 1e8)
    assert not solution.solved or solution.objective == pytest.approx(1, rel=2e-4)
    assert not jaxsdp.solve(jaxsdp.sdp(np.zeros((4, 4)), A, np.array([1, 0.5, size]))).solved
