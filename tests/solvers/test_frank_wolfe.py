import dataclasses

import jax
import numpy as np
import pytest

import jaxsdp
from jaxsdp import FrankWolfe, problems
from jaxsdp.problems._maxcut import local_search
from tests.cases import PATTERNS, case, maxcut_value


@pytest.mark.parametrize(
    ("kind", "solver"),
    [
        (("low rank", "softplus", "bounded", "real", True), FrankWolfe(line_search=None)),
        (("dense", "softplus", "capped", "real"), None),
        (("sparse", "squares", "band", "complex"), FrankWolfe(samples=50, sampling="extreme")),
        (("sparse", "interval", "bounded", "complex", True), FrankWolfe()),
    ],
    ids=str,
)
def test_it_agrees_with_cvxpy(kind, solver):
    reference = case(*kind)
    solution = jaxsdp.solve(reference.problem, solver, tol=1e-2)
    reference.check(solution, 1e-2)
    if kind[2] in PATTERNS:
        outside = np.abs(solution.matrix())[~PATTERNS[kind[2]]].max()
        assert outside < (1e-9 if kind[2] == "band" else 1e-2)
    if kind[2] == "band":
        assert {np.ptp(np.flatnonzero(sample)) for sample in solution.samples} == {2}


@pytest.mark.inner
def test_an_uneven_diagonal_is_rounded_as_the_feasible_matrix_of_algorithm_three():
    X = np.array([[0.5, -0.4, 0.1], [-0.4, 1.0, 0.6], [0.1, 0.6, 2.0]])
    samples = np.random.default_rng(0).multivariate_normal(np.zeros(3), X, 100_000).T
    signs = np.asarray(local_search.from_samples(samples, np.diag(X), jax.random.key(0)))
    feasible = X / 2 + np.diag(1 - np.diag(X) / 2)
    np.testing.assert_allclose(signs @ signs.T / 100_000, 2 / np.pi * np.arcsin(feasible), atol=0.012)


def test_one_sample_rounds_as_goemans_and_williamson_promise():
    upper = np.triu(np.random.default_rng(0).random((24, 24)) < 0.3, 1)
    weights = (upper + upper.T).astype(float)
    problem, epsilon = problems.maxcut(weights), 0.1
    value = maxcut_value(weights)
    # The paper's β and M, and its Lemma 4.2.
    settings = {"line_search": None, "penalty": weights.sum(), "sharpness": 4 * np.log(48) / epsilon}
    assert jax.eval_shape(lambda: jaxsdp.solve(problem, FrankWolfe(rank=0))).samples.shape == (1, 24)
    # The promise is about a mean, so many independent samples are each rounded alone.
    solution = jaxsdp.solve(problem, FrankWolfe(rank=0, samples=200, **settings), max_steps=10_000)

    def round_one(sample, key):
        return problems.round_cut(problem, dataclasses.replace(solution, samples=sample[None]), key=key)

    cut = jax.jit(jax.vmap(round_one))(solution.samples, np.arange(200))
    assert solution.factor is None
    assert np.abs(solution.measurements - 1).max() <= epsilon
    np.testing.assert_allclose(solution.objective, value, rtol=epsilon)
    sides = np.asarray(cut.rounded_assignment, float)
    np.testing.assert_allclose(cut.rounded_value, (weights.sum() - np.sum(sides @ weights * sides, 1)) / 4)
    assert cut.rounded_value.mean() >= 0.878 * solution.objective / solution.measurements.max()
