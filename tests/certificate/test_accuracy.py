"""Data on which a careless test would call a poor point solved, and values of zero, which need `atol`."""

import jax
import numpy as np
import pytest

import jaxsdp
from jaxsdp import (
    ADMM,
    ConicDescent,
    FrankWolfe,
    LeastSquares,
    LowRank,
    SketchyCGAL,
    io,
    operators,
    problems,
    sdp,
)
from tests import reference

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


RING = 4 * reference.cost(reference.cycle(20))


@pytest.mark.parametrize("solver", [None, ADMM()])
@pytest.mark.parametrize("penalty", [1e4, 1e8, 1e11])
def test_a_heavy_penalty_does_not_pass_a_small_value_for_zero(solver, penalty):
    solution = jaxsdp.solve(sdp(RING + penalty / 20, None, None, trace=1.0), solver, max_steps=500)
    assert_honest(solution, np.linalg.eigvalsh(RING)[1], 1e-4)
    assert solution.solved or penalty > 1e4


@pytest.mark.parametrize("mean", [0, 1e3, 1e5])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_fit_is_judged_by_its_residual_and_not_by_the_size_of_its_data(mean, noise):
    rng, (i, j) = np.random.default_rng(0), np.triu_indices(6)
    root = rng.normal(size=(6, 6))
    values = (root @ root.T / 6 + np.eye(6) + mean)[i, j] + noise * rng.normal(size=(2, i.size))
    solution = jaxsdp.solve(problems.matrix_completion(6, np.tile(i, 2), np.tile(j, 2), values.ravel()))
    if noise:
        assert_honest(solution, np.sum((values[0] - values[1]) ** 2) / 2, 1e-4)
    else:
        rounding = 1e-13 * np.var(values) * values.size + 1e-19 * np.sum(values**2)
        assert solution.objective <= solution.atol <= rounding or not solution.solved
    assert solution.solved or mean


@pytest.mark.parametrize("large", [1, 1e9, 1e14])
def test_one_large_variance_hides_no_conflict_among_the_others(large):
    b = np.array([large, 1, 1, 1, 0.9, 0.9, -0.9])
    A = operators.entries(4, [0, 1, 2, 3, 1, 1, 2], [0, 1, 2, 3, 2, 3, 3])
    assert not jaxsdp.solve(sdp(None, A, b, loss=LeastSquares(np.diag(b[:4]))), max_steps=2000).solved


def test_a_value_of_zero_rests_on_an_atol_that_is_reported(tmp_path):
    problem = sdp(RING, None, None, trace=1.0)
    solution = jaxsdp.solve(problem)
    assert solution.solved and solution.gap <= 1e-4 and "atol" in repr(solution)
    assert abs(solution.objective - solution.bound) <= solution.atol < 1e-11
    io.write_result(tmp_path / "r.npz", solution)
    assert io.read_result(tmp_path / "r.npz").solution.atol == solution.atol

    assert not jaxsdp.solve(problem, atol=0).solved
    assert jaxsdp.solve(sdp(RING, None, None, trace=1.0, offset=1e-6)).atol == 0
    for wrong in (-1, np.nan, np.inf, "1"):
        with pytest.raises(ValueError, match="atol must be"):
            jaxsdp.solve(problem, atol=wrong)


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["host", "jit"])
def test_the_users_atol_counts_for_any_value(transform):
    solve = transform(
        lambda atol: jaxsdp.solve(sdp(RING + np.eye(20), None, None, trace=1.0), tol=1e-9, atol=atol)
    )
    loose, tight = solve(1e-2), solve(0.0)
    assert loose.solved and tight.solved and loose.steps < tight.steps
    assert (loose.atol, tight.atol) == (1e-2, 0) and 1e-9 < loose.objective - loose.bound <= 1e-2


@pytest.mark.parametrize("seed", [1, 2])
def test_an_exact_completion_is_solved_although_its_last_digits_come_slowly(seed):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(30, 3))
    rows, columns = np.divmod(rng.permutation(900)[:400], 30)
    values = (factor @ factor.T)[rows, columns]
    solution = jaxsdp.solve(jaxsdp.problems.matrix_completion(30, rows, columns, values), max_steps=10_000)
    assert solution.solved and solution.objective <= solution.atol <= 1e-13 * (values @ values)


@pytest.mark.parametrize("heavy", [1e8, 1e14])
def test_heavy_rows_do_not_pass_the_value_of_light_ones_for_zero(heavy):
    C = np.zeros((4, 4))
    C[:2, :2] = heavy * np.array([[1, -1], [-1, 1]])
    C[2:, 2:] = [[1, -0.999], [-0.999, 1]]
    A = np.eye(4)[:, :, None] * np.eye(4)[:, None]
    assert_honest(jaxsdp.solve(jaxsdp.sdp(C, A, np.full(4, 2.0))), 0.004, 1e-4)
