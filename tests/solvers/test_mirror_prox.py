import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxsdp
from jaxsdp import MirrorProx, graphs, problems
from jaxsdp.model.domains.inequality import REGIONS, Region
from tests import reference
from tests.cases import best, case


def check_every_report(problem, value, tol=1e-3, distance="euclidean"):
    reports = []
    solution = jaxsdp.solve(problem, MirrorProx(distance=distance), tol=tol, progress=reports.append)
    assert solution.solved and len(reports) > 1
    for report in reports:
        assert report.objective - 1e-6 * abs(value) <= value <= report.bound + 1e-6 * abs(value)
        assert report.infeasibility < 1e-6
    return solution


def test_maxcut_is_bracketed_at_every_report():
    graph = graphs.staircase(19, 2, weights=(1, 11))
    X, cost = cp.Variable((40, 40), PSD=True), reference.cost(graph.toarray())
    solution = check_every_report(problems.maxcut(graph), best(cp.trace(cost @ X), [cp.diag(X) == 1]))
    reference.check_solution(cost, solution, 1e-3)


def test_theta_is_bracketed_at_every_report():
    graph = graphs.petersen(13, 2).toarray()
    X = cp.Variable((26, 26), PSD=True)
    check_every_report(
        problems.lovasz_theta(graph), best(cp.sum(X), [cp.trace(X) == 1, X[np.triu(graph) != 0] == 0])
    )


@pytest.mark.parametrize(("build", "value"), [(problems.lovasz_theta, 5), (problems.maxcut, None)])
def test_the_entropy_brackets_the_value_too(build, value):
    graph = graphs.staircase(9, 2)
    if value is None:
        X = cp.Variable((20, 20), PSD=True)
        value = best(cp.trace(reference.cost(graph.toarray()) @ X), [cp.diag(X) == 1])
    check_every_report(build(graph), value, 1e-2, "entropy")


def test_the_bound_converges_where_entries_of_the_solution_are_one():
    assert jaxsdp.solve(
        problems.maxcut(graphs.staircase(9, 2)), MirrorProx(), tol=1e-6, max_steps=2000
    ).solved


def region_of(kind, x):
    limits = {"ball": cp.norm(x), "box": cp.norm(x, "inf"), "l1": cp.norm(x, 1), "simplex": cp.sum(x)}
    size = limits["l1" if "l1" in kind else kind.split()[-1]]
    return [
        size == 0.7 if "flat" in kind else size <= 0.7,
        *([x >= 0] if "simplex" in kind or "nonneg" in kind else []),
    ]


@pytest.mark.parametrize("kind", ["ball", "box", "simplex"])
def test_an_inequality_is_bracketed_at_every_report(kind):
    rng, band = np.random.default_rng(0), np.abs(np.subtract.outer(range(30), range(30))) <= 2
    A = [
        reference.symmetric(band * rng.normal(size=band.shape) * (rng.random(band.shape) < 0.4))
        for _ in range(6)
    ]
    c, A0, x = rng.normal(size=6), 0.5 * np.eye(30), cp.Variable(6)
    value = best(c @ x, [A0 + sum(x[i] * A[i] for i in range(6)) >> 0, *region_of(kind, x)])
    solution = check_every_report(problems.matrix_inequality(c, A0, A, within=kind, radius=0.7), value)
    x.value, Y = np.asarray(solution.x), np.asarray(solution.matrix())
    assert np.linalg.eigvalsh(A0 + np.tensordot(x.value, A, 1))[0] >= 0
    assert all(np.max(limit.violation()) < 1e-12 for limit in region_of(kind, x))
    assert solution.objective == pytest.approx(c @ x.value)
    assert np.vdot(A0, Y) + best((c + np.tensordot(A, Y)) @ x, region_of(kind, x)) <= solution.bound + 1e-7


@pytest.mark.inner
@pytest.mark.parametrize("kind", REGIONS)
def test_projections_and_supports_agree_with_cvxpy(kind):
    x, region = cp.Variable(5), Region(jnp.array(0.7), kind)
    support, project = (
        functools.partial(jax.jit(method), region) for method in (Region.support, Region.project)
    )
    for point in np.random.default_rng(0).normal(size=(2, 5)) * [[1], [0.02]]:
        assert support(point) == pytest.approx(best(point @ x, region_of(kind, x)), abs=1e-6)
        best(-cp.sum_squares(x - point), region_of(kind, x))
        np.testing.assert_allclose(project(point), x.value, atol=1e-4)


def test_general_constraints_agree_with_cvxpy():
    example = case("sparse", "interval", "bounded", "complex", True)
    example.check(jaxsdp.solve(example.problem, MirrorProx(), tol=1e-3), 1e-3)


def test_a_traced_float32_batch_is_one_block():
    batch = np.stack([reference.cycle(5), 1 - np.eye(5), np.full((5, 5), np.nan)]).astype(np.float32)
    found = jax.jit(jax.vmap(lambda graph: jaxsdp.solve(problems.maxcut(graph), MirrorProx(), tol=1e-3)))(
        batch
    )
    assert found.solved.tolist() == [True, True, False]
    np.testing.assert_allclose(found.objective[:2], [2.5 * (1 + np.cos(np.pi / 5)), 6.25], 1e-3)


def test_what_does_not_suit_is_refused():
    with pytest.raises(ValueError, match=r"one of \d+ rows.*max_block = 20"):
        jaxsdp.solve(
            problems.maxcut(reference.random(300, np.random.default_rng(0))), MirrorProx(max_block=20)
        )
    with pytest.raises(ValueError, match="positive definite at interior"):
        problems.matrix_inequality([1.0], [[1.0, 2], [2, 1]], [scipy.sparse.eye_array(2)])
    with pytest.raises(ValueError, match="limit on the blocks' trace"):
        jaxsdp.solve(
            problems.matrix_inequality([1.0], np.eye(2), [np.eye(2)]), MirrorProx(distance="entropy")
        )
    with pytest.raises(ValueError, match="no loss"):
        jaxsdp.solve(problems.matrix_completion(2, [0], [1], [1.0]), MirrorProx())
