"""Domains and cones that are given by their linear oracle."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxsdp
from jaxsdp import FrankWolfe, LeastSquares, problems, streaming
from tests.cases import best

RNG = np.random.default_rng(0)
A, B, SENSORS = RNG.normal(size=(12, 7)), RNG.normal(size=12), RNG.normal(size=(30, 4))


def standard_errors(samples, mean):
    return np.max(np.abs(samples.mean(axis=0) - mean) / (samples.std(axis=0) / len(samples) ** 0.5 + 1e-9))


def test_the_orthant_agrees_with_scipy():
    solution = jaxsdp.solve(problems.nonnegative(A, LeastSquares(B)), tol=1e-4)
    x, misfit = scipy.optimize.nnls(A, B)
    assert solution.solved
    assert (x == 0).any()
    assert float(solution.objective) == pytest.approx(misfit**2, rel=2e-4)
    np.testing.assert_allclose(solution.x, x, atol=1e-2)
    np.testing.assert_allclose(A @ solution.x, solution.measurements, atol=1e-4)


def test_a_cone_of_the_users_own():
    def oracle(gradient, matrix):  # the second-order cone, cut off at x₀ = 1
        slope = gradient @ matrix
        return jnp.append(1, -slope[1:] / jnp.linalg.norm(slope[1:]))

    problem = problems.from_oracle(
        oracle, lambda x, matrix: matrix @ x, LeastSquares(B), np.eye(7)[0], A, cone=True
    )
    solution, x = jaxsdp.solve(problem), cp.Variable(7)
    assert solution.solved
    value = -best(-cp.sum_squares(A @ x - B), [cp.norm(x[1:]) <= x[0]])
    assert float(solution.objective) == pytest.approx(value, rel=2e-4)


def test_a_set_of_the_users_own():
    def oracle(gradient):  # a cube
        return jnp.where(gradient @ A > 0, -1, 1)

    problem = problems.from_oracle(oracle, lambda signs: A @ signs / 5, LeastSquares(B), np.ones(7, int))
    solution, x = jaxsdp.solve(problem, FrankWolfe(samples=5000), tol=1e-3), cp.Variable(7)
    value = -best(-cp.sum_squares(A @ x / 5 - B), [cp.abs(x) <= 1])
    assert solution.solved
    assert solution.bound <= value + 1e-7 <= solution.objective + 2e-7
    assert set(np.unique(solution.samples)) == {-1, 1}
    assert standard_errors(np.asarray(solution.samples) @ A.T / 5, solution.measurements) < 4.5


def test_a_start_of_whole_numbers_does_not_truncate_the_oracle():
    problem = problems.from_oracle(
        lambda g: -g / jnp.linalg.norm(g), jnp.asarray, LeastSquares([3, 4, 0]), [1, 0, 0]
    )
    assert float(jaxsdp.solve(problem).bound) == pytest.approx(16, rel=1e-4)


@pytest.mark.parametrize(("k", "line_search"), [(6, "exact"), (2, None)])
def test_sensor_selection_agrees_with_cvxpy(k, line_search):
    solver = FrankWolfe(samples=5000, line_search=line_search)
    solution, x = jaxsdp.solve(problems.sensor_selection(SENSORS, k), solver, tol=1e-3), cp.Variable(30)
    value = best(cp.log_det(SENSORS.T @ cp.diag(x) @ SENSORS), [x >= 0, x <= 1, cp.sum(x) == k])
    assert solution.solved
    assert solution.objective - 1e-6 <= value <= solution.bound + 1e-6
    assert (np.diff(solution.samples) > 0).all()
    chosen = SENSORS[solution.samples]
    assert standard_errors((chosen.mT @ chosen).reshape(-1, 16), solution.measurements) < 4.5


def cosines(index, frequencies):
    return jnp.cos(frequencies * (index + 0.5))


def test_compressive_sensing_finds_the_support_from_generated_columns():
    n, frequencies = 700, np.random.default_rng(0).uniform(0, np.pi, 120)
    matrix = np.cos(np.outer(frequencies, np.arange(n) + 0.5))
    b = matrix[:, [699, 17, 350]] @ [3.0, 2, 1]
    problem = problems.compressive_sensing(cosines, b, 5.0, n=n, params=frequencies)
    solution, x = jaxsdp.solve(problem, FrankWolfe(samples=4000), tol=5e-2, max_steps=4000), cp.Variable(n)
    value = -best(-cp.sum_squares(matrix @ x - b), [x >= 0, cp.sum(x) <= 5])
    assert solution.solved
    assert solution.bound - 1e-6 <= value <= solution.objective + 1e-6
    indices, frequency = streaming.FrequentIndices.empty(20).update(solution.samples).top(3)
    assert indices.tolist() == [699, 17, 350]
    np.testing.assert_allclose(5 * frequency, x.value[indices], atol=0.2)


def test_a_billion_generated_columns_take_no_memory():
    problem = problems.compressive_sensing(cosines, np.ones(50), 1.0, n=10**9, params=np.arange(50.0))
    # Only the shapes: a real start would pass over every column, in the background of later tests.
    state = jax.eval_shape(FrankWolfe().init, problem, jax.random.key(0))
    assert (
        jax.jit(FrankWolfe().step).lower(problem, state).compile().memory_analysis().temp_size_in_bytes < 2e6
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: problems.sensor_selection(SENSORS, 31), "only 30"),
        (lambda: problems.sensor_selection(SENSORS[:, [0, 1, 2, 2]], 5), "span"),
        (lambda: problems.sensor_selection(cosines, 5), "n must be"),
        (lambda: problems.compressive_sensing(A, B[1:], 1.0), r"shape \(12,\)"),
        (lambda: problems.compressive_sensing(A, B, -1.0), "max_sum"),
        (lambda: problems.nonnegative(A, B), "loss must be"),
        (lambda: problems.from_oracle(jnp.sum, jnp.abs, LeastSquares(B), B), "shaped like start"),
        (lambda: jaxsdp.solve(problems.nonnegative(A, LeastSquares(B)), jaxsdp.LowRank()), "over matrices"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
