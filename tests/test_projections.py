import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse

import jaxsdp
from jaxsdp import Status, problems, projections
from tests import reference
from tests.cases import best

GRAPH = reference.random(24, np.random.default_rng(0))
COST = reference.cost(GRAPH)


@pytest.mark.parametrize(
    ("projector", "density"),
    [
        (projections.gaussian(200, 500), 1),
        (projections.achlioptas(200, 500), 1 / 3),
        (projections.sparse(200, 500, 0.05), 0.05),
    ],
)
def test_a_projector_keeps_lengths_on_average(projector, density):
    dense = projector if density == 1 else projector.toarray()
    assert np.mean(dense != 0) == pytest.approx(density, rel=0.05)
    assert np.sum(dense**2) == pytest.approx(500, rel=0.05)
    assert abs(dense.sum()) < 4 * 500**0.5


@pytest.mark.parametrize("solver", [None, jaxsdp.LowRank()], ids=str)
def test_a_projected_maxcut_agrees_with_cvxpy_and_lies_below_the_true_value(solver):
    P, problem = projections.gaussian(14, 24), problems.maxcut(GRAPH)
    Y, X = cp.Variable((14, 14), PSD=True), cp.Variable((24, 24), PSD=True)
    projection = projections.project(problem, P)
    lifted = projection.lift(jaxsdp.solve(projection.problem, solver, tol=1e-5))
    assert (projection.problem.n, lifted.side, lifted.solution.status) == (14, "below", Status.PROJECTED)
    assert lifted.value == pytest.approx(
        best(cp.trace(P @ COST @ P.T @ Y), [cp.diag(P.T @ Y @ P) == 1]), rel=1e-4
    )
    assert lifted.value < best(cp.trace(COST @ X), [cp.diag(X) == 1]) <= lifted.solution.bound
    matrix = np.asarray(lifted.solution.matrix())
    np.testing.assert_allclose(matrix.diagonal(), 1, atol=1e-4)
    assert np.vdot(COST, matrix) == pytest.approx(lifted.value)


def test_an_infeasible_projection_is_inconclusive_until_the_duals_are_bounded():
    P, problem = (
        projections.gaussian(4, 24),
        jaxsdp.sdp(COST, jaxsdp.operators.diagonal(24), 2.0, maximize=True, max_trace=30.0 + 18),
    )
    projection = projections.project(problem, P)
    lifted = projection.lift(jaxsdp.solve(projection.problem))
    assert (lifted.side, lifted.solution.status) == ("unknown", Status.INCONCLUSIVE) and np.isnan(
        lifted.value
    )

    projection, Y = projections.project(problem, P, dual_bounds=(-1, 4)), cp.Variable((4, 4), PSD=True)
    solution, short = jaxsdp.solve(projection.problem, tol=1e-6), 2 - cp.diag(P.T @ Y @ P)
    value = best(
        cp.trace(P @ COST @ P.T @ Y) + cp.sum(cp.minimum(-short, 4 * short)), [cp.trace(P.T @ Y @ P) <= 48]
    )
    lifted = projection.lift(solution)
    assert solution.solved and lifted.side == "unknown" and lifted.value == pytest.approx(value, rel=1e-5)
    assert solution.y[:24].min() >= -1 - 1e-6 and solution.y[:24].max() <= 4 + 1e-6


def test_a_large_sparse_projector_stays_sparse_and_states_the_same_problem():
    n, k = 15_000, 80
    P, rng = projections.sparse(k, n, 0.01), np.random.default_rng(0)
    C, A = (scipy.sparse.random_array((n, n), density=share, rng=rng) for share in (1e-4, 1e-6))
    C, A = C + C.T, A + A.T
    projection = projections.project(jaxsdp.sdp(C, [A], [0.0], trace=1.0), P)
    assert max(leaf.size for leaf in jax.tree.leaves(projection.problem.matrices.operator)) < n * k / 8
    lifted = projection.lift(jaxsdp.solve(projection.problem, tol=1e-6))

    # The dual: the largest over y of the least eigenvalue of the pencil (P (C − y A) Pᵀ, P Pᵀ).
    cost, constraint, gram = ((P @ each @ P.T).toarray() for each in (C, A, scipy.sparse.eye_array(n)))
    dual = scipy.optimize.minimize_scalar(lambda y: -scipy.linalg.eigvalsh(cost - y * constraint, gram)[0])
    U = np.asarray(lifted.solution.factor)
    assert lifted.side == "above" and lifted.value == pytest.approx(-dual.fun, rel=1e-4)
    assert (np.vdot(U, U), np.vdot(U, C @ U)) == pytest.approx((1, lifted.value), rel=1e-4)


def test_bad_arguments_are_named():
    problem = problems.maxcut(GRAPH)
    with pytest.raises(ValueError, match="projector must have shape"):
        projections.project(problem, np.ones((24, 4)))
    with pytest.raises(ValueError, match="dual_bounds"):
        projections.project(problem, np.eye(4, 24), dual_bounds=(1, 0))
    with pytest.raises(ValueError, match="density"):
        projections.sparse(2, 4, 0)
