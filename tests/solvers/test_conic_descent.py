import jax.numpy as jnp
import numpy as np
import pytest

import jaxsdp
from jaxsdp import ConicDescent, LowRank, Status
from tests.cases import M, N, case, measure


@pytest.mark.parametrize(
    ("kind", "solver", "tol"),
    [
        (("dense", "squares", "free", "real"), ConicDescent(), 1e-6),
        (("stacked", "equality", "implied", "complex"), ConicDescent(), 1e-5),
    ],
    ids=str,
)
def test_it_agrees_with_cvxpy(kind, solver, tol):
    reference = case(*kind)
    solution = jaxsdp.solve(reference.problem, solver, tol=tol)
    reference.check(solution, tol)
    np.testing.assert_allclose(
        measure(reference.matrices, solution.matrix()), solution.measurements, atol=1e-7
    )


@pytest.mark.parametrize("rule", ["exact", "backtracking", "fixed"])
def test_each_step_rule_descends_at_the_rate_of_theorem_one(rule):
    reference = case("dense", "squares", "free", "real")
    lipschitz = 2 * np.linalg.norm(reference.matrices.reshape(8, -1), 2) ** 2
    settings = {"lipschitz": lipschitz} if rule == "fixed" else {"line_search": rule}
    reports = []
    jaxsdp.solve(
        reference.problem,
        ConicDescent(greedy_every=None, **settings),
        max_steps=20_000,
        progress=reports.append,
    )
    errors = np.array([report.objective - reference.value for report in reports])
    steps = np.array([report.steps for report in reports])
    assert (np.diff(errors) <= 1e-12).all()
    assert (errors <= 2 * lipschitz * np.trace(reference.X) ** 2 / (steps + 2)).all()
    assert -1e-6 < errors[-1] < errors[0] / 10


def cauchy(z, b):
    return jnp.sum(jnp.log1p((z - b) ** 2))


@pytest.mark.parametrize(
    ("solver", "declared"), [(ConicDescent(greedy_steps=1000), False), (LowRank(), True)], ids=str
)
def test_a_nonconvex_loss_ends_stationary_even_if_it_is_called_convex(solver, declared):
    reference = case("low rank", "squares", "free", "real")
    b = 3 * np.asarray(reference.problem.target.b)
    C, loss = 0.01 * reference.cost, jaxsdp.Loss(cauchy, b, convex=declared)
    problem = jaxsdp.sdp(C, reference.matrices, loss, max_trace=100 if declared else None)
    solution = jaxsdp.solve(problem, solver, tol=1e-5, max_steps=5000)
    assert (solution.status, bool(solution.solved), solution.bound) == (Status.STATIONARY, False, -np.inf)
    X = np.asarray(solution.matrix())
    misfit = measure(reference.matrices, X) - b
    gradient = C + np.tensordot(2 * misfit / (1 + misfit**2), reference.matrices, 1)
    assert np.linalg.eigvalsh(gradient)[0] > -1e-5
    assert abs(np.vdot(gradient, X)) < 1e-5


def test_an_unbounded_problem_is_never_solved():
    # No measurement sees the last diagonal entry, and the cost falls as it grows.
    seen = np.arange(N) < N - 1
    A = case("dense", "squares", "free", "real").matrices * np.outer(seen, seen)
    problem = jaxsdp.sdp(np.diag(np.where(seen, 1.0, -1)), A, jaxsdp.LeastSquares(np.ones(M)), offset=0.5)
    for solver in (ConicDescent(), LowRank()):
        assert not jaxsdp.solve(problem, solver, max_steps=200).solved
