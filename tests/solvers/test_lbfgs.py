"""LowRank on smooth losses."""

import jax
import numpy as np
import pytest

import jaxsdp
from jaxsdp import LowRank, Status, problems
from tests.cases import case, gaussian


@pytest.mark.parametrize(
    ("kind", "solver"),
    [
        (("dense", "squares", "free", "real"), None),
        (("function", "softplus", "bounded", "complex", True), None),
        (("diagonal", "squares", "fixed", "real"), LowRank(rank=1)),
    ],
    ids=str,
)
def test_it_agrees_with_cvxpy(kind, solver):
    reference = case(*kind)
    reference.check(jaxsdp.solve(reference.problem, solver, tol=1e-6), 1e-6)


def test_a_rank_that_is_too_low_is_reported():
    reference = case("diagonal", "squares", "fixed", "real")
    assert np.linalg.eigvalsh(reference.X)[-2] > 0.01
    solution = jaxsdp.solve(reference.problem, LowRank(rank=1, max_rank=1))
    assert solution.status == Status.RANK_LIMIT
    assert solution.bound <= reference.value < solution.objective


def completion(field, n=300):
    rng = np.random.default_rng(0)
    factor = gaussian(rng, (n, 3), field) * [1, 0.5, 0.2]
    rows, columns = rng.integers(n, size=(2, 40 * n))
    return factor @ factor.conj().T, rows, columns


@pytest.mark.parametrize("field", ["real", "complex"])
def test_completion_recovers_a_matrix_of_low_rank_at_any_scale(field, x32):
    X, rows, columns = completion(field)
    for scale in (1e-8, 1, 1e8):
        solution = jaxsdp.solve(problems.matrix_completion(300, rows, columns, scale * X[rows, columns]))
        assert solution.solved
        assert solution.bound == 0
        assert np.linalg.norm(np.asarray(solution.matrix()) / scale - X) < 3e-3 * np.linalg.norm(X)


def test_the_derivative_of_a_fit_matches_differences():
    X, rows, columns = completion("real", n=12)
    rng = np.random.default_rng(1)
    values, direction = X[rows, columns] + 0.1 * rng.normal(size=rows.size), rng.normal(size=rows.size)

    @jax.jit
    @jax.value_and_grad
    def fit(shift):
        problem = problems.matrix_completion(12, rows, columns, values + shift * direction, trace_weight=0.1)
        return jaxsdp.solve(problem, LowRank(rank=12), tol=1e-8).objective

    assert float(fit(0.0)[1]) == pytest.approx(float(fit(1e-3)[0] - fit(-1e-3)[0]) / 2e-3, rel=1e-4)
