import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from cvxpy.tests import solver_test_helpers as standard

from jaxsdp.cvxpy import JaxSDP
from jaxsdp.cvxpy._conic import from_cvxpy
from jaxsdp.cvxpy._status import limited_by_error
from jaxsdp.linalg.elimination import eliminate
from tests import cases

# Of CVXPY's tests for these cones, lp_7 needs SDPA, and lp_bound_attr a solver with bounds on its variables.
STANDARD = {
    standard.StandardTestLPs: "lp_0 lp_1 lp_2 lp_3 lp_4 lp_5 lp_6",
    standard.StandardTestSOCPs: "socp_0 socp_1 socp_2 socp_3ax0 socp_3ax1 socp_4 socp_bounds_attr",
    standard.StandardTestSDPs: "sdp_1min sdp_1max sdp_2 sdp_batched",
    standard.StandardTestInfeasibleProblems: "lp_ineq_constraints lp_eq_constraints soc psd_cone",
}
CHECKS = {name: getattr(group, f"test_{name}") for group, names in STANDARD.items() for name in names.split()}


@pytest.mark.parametrize("name", CHECKS)
def test_cvxpys_standard_tests_pass(name):
    # socp_1 wants its duals to 5e-5, and on a curved cone they are accurate only to about √tol.
    CHECKS[name](solver=JaxSDP(tol=1e-8) if name == "socp_1" else JaxSDP())


def test_a_hermitian_model_agrees_with_clarabel_and_leaves_x64_alone(x32):
    Z = cp.Variable((3, 3), hermitian=True)
    cost = cases.hermitian(np.random.default_rng(0), (3, 3), "complex")
    constraints = [Z >> 0, cp.real(cp.diag(Z)) == 1]
    problem = cp.Problem(cp.Maximize(cp.real(cp.trace(cost @ Z)) + 3), constraints)
    expected = problem.solve(solver=cp.CLARABEL)
    others = [Z.value, *(constraint.dual_value for constraint in constraints)]
    assert problem.solve(solver=JaxSDP()) == pytest.approx(expected, rel=1e-6)
    assert problem.status == cp.OPTIMAL and not jax.config.jax_enable_x64
    for ours, theirs in zip([Z.value, *(each.dual_value for each in constraints)], others, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=5e-3)


X = cp.Variable((3, 3), PSD=True)
x = cp.Variable(2)
S = cp.Variable((3, 3), symmetric=True)
SMALL = cp.Variable((2, 2))
DEFINITE = np.eye(3) + 1
INDEFINITE = np.eye(3) - 2
# Models of the same shape share a compilation.
VALUES = {
    "a PSD ray": (-cp.trace(X), [X[0, 0] == 1], -np.inf),
    "a variable in no constraint": (x[0], [SMALL >> 0, SMALL[0, 0] == 1], -np.inf),
    "only zero": (cp.trace(X), [X[0, 0] == 0], 0),
    "an optimum of zero": (X[1, 1], [X[0, 0] == 1], 0),
    "a constant that cancels": (1e3 * cp.trace(X) - 1e3, [X[0, 0] == 1], 0),
    "a ray in the inequality": (-x[0], [x[0] * DEFINITE >> np.ones((3, 3))], -np.inf),
    "loose bounds": (x[0] + 2 * x[1], [cp.sum(x) == 1, x >= 0, x <= 1e15, x <= np.inf], 1),
    "equations alone": (x[0], [x[0] + x[1] == 1, x[0] == x[1]], 0.5),
}


@pytest.mark.parametrize("name", VALUES)
def test_values_and_statuses(name):
    objective, constraints, value = VALUES[name]
    problem = cp.Problem(cp.Minimize(objective), constraints)
    assert problem.solve(solver=JaxSDP()) == pytest.approx(value, abs=2e-7)
    assert problem.status == (cp.OPTIMAL if np.isfinite(value) else cp.UNBOUNDED)


INFEASIBLE = {
    "primal form": (100 * cp.trace(S), [S >> np.eye(3), S[0, 0] == -1]),
    "dual form": (100 * x[0], [x[0] * INDEFINITE >> DEFINITE]),
    "equations, primal form": (cp.trace(S), [S >> 0, x[0] == 1, 2 * x[0] == 3]),
    "equations, dual form": (x[0], [x[0] + x[1] == 1, 2 * x[0] + 2 * x[1] == 3, x >= 0]),
}


@pytest.mark.parametrize("name", INFEASIBLE)
def test_an_infeasible_model_gets_a_farkas_ray(name):
    objective, constraints = INFEASIBLE[name]
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(solver=JaxSDP())
    assert problem.status == cp.INFEASIBLE
    # With the ray as multipliers, the constraints add up to 1 ≤ 0 at every point.
    rng = np.random.default_rng(0)
    for _ in range(3):
        x.value = rng.normal(size=2)
        S.value = cases.hermitian(rng, (3, 3), "real")
        total = 0
        for constraint in constraints:
            is_psd = isinstance(constraint, cp.constraints.PSD)
            total += (-1 if is_psd else 1) * np.sum(constraint.dual_value * constraint.expr.value)
            assert not is_psd or np.linalg.eigvalsh(constraint.dual_value)[0] >= -1e-7
        assert total == pytest.approx(1, abs=1e-6)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("centre", [1, 30, 100, 300, 1000])
def test_a_value_that_cancellation_spoils_is_not_optimal(centre):
    # The minimum of ((z − centre)² − 1)² + 3 by a sum of squares, whose coefficients reach centre⁴.
    weights = np.polynomial.polynomial.polyfromroots([centre - 1] * 2 + [centre + 1] * 2)
    t = cp.Variable()
    sums = [X[0, 0] + t - 3, 2 * X[0, 1], 2 * X[0, 2] + X[1, 1], 2 * X[1, 2], X[2, 2]]
    problem = cp.Problem(cp.Maximize(t), [cp.hstack(sums) == weights])
    try:
        value = problem.solve(solver=JaxSDP())
    except cp.SolverError:
        assert centre > 1
    else:
        assert value == pytest.approx(3, rel={cp.OPTIMAL: 1e-6, cp.OPTIMAL_INACCURATE: 1e-3}[problem.status])


def test_the_error_of_the_value_limits_the_status():
    statuses = [limited_by_error(cp.OPTIMAL, error, -100, 1e-7) for error in (5e-5, 5e-2, 0.2, np.nan)]
    assert statuses == [cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.SOLVER_ERROR, cp.SOLVER_ERROR]
    assert limited_by_error(cp.OPTIMAL_INACCURATE, 0, 1, 1e-7) == cp.OPTIMAL_INACCURATE


def test_another_cone_and_an_unknown_option_are_refused():
    with pytest.raises(cp.SolverError, match="JAXSDP cannot solve"):
        cp.Problem(cp.Minimize(cp.sum(cp.exp(x))), [x >= 0]).solve(solver=JaxSDP())
    with pytest.raises(TypeError, match="not eps"):
        JaxSDP(eps=1e-3)


def test_an_inequality_that_is_never_definite_is_solved_with_its_dual():
    weights = np.triu(np.random.default_rng(0).uniform(2, 30, (4, 4)), 1)
    laplacian = np.diag((weights + weights.T).sum(axis=1)) - weights - weights.T
    centring = np.eye(4) - 1 / 4
    t = cp.Variable()
    inequality = laplacian >> t * centring
    problem = cp.Problem(cp.Maximize(t), [inequality])
    connectivity = np.linalg.eigvalsh(laplacian)[1]
    assert problem.solve(solver=JaxSDP()) == pytest.approx(connectivity, rel=2e-7)
    dual = inequality.dual_value
    assert problem.status == cp.OPTIMAL and np.linalg.eigvalsh(dual)[0] >= -1e-12
    assert (np.vdot(dual, centring), np.vdot(dual, laplacian)) == pytest.approx((1, connectivity), rel=1e-6)


def orders_after_reduction(*constraints):
    data, _, _ = cp.Problem(cp.Minimize(0), list(constraints)).get_problem_data(JaxSDP())
    return from_cvxpy(data)[0].orders


@pytest.mark.parametrize("seed", range(12))
def test_shared_null_vectors_are_found_in_any_units(seed):
    rng = np.random.default_rng(seed)
    rank = 3 + seed % 4
    basis = np.vstack([np.eye(rank), rng.integers(-3, 4, (6 - rank, rank))])[rng.permutation(6)]
    cores = rng.integers(-9, 10, (4, rank, rank))
    matrices = basis @ (cores + cores.transpose(0, 2, 1)) @ basis.T
    rows = 10 ** rng.uniform(-8, 8, 6)
    units = 10 ** rng.uniform(-8, 8, (4, 1, 1)) * np.outer(rows, rows)
    v = cp.Variable(3)

    def orders(F):
        return orders_after_reduction(F[3] + sum(v[i] * F[i] for i in range(3)) >> 0)

    assert orders(units * matrices) == [rank]
    for spoiled in (0, 3):
        shifted = matrices.copy()
        shifted[spoiled] += 1e-9 * np.eye(6)
        assert orders(units * shifted) == [6]


def test_zero_rows_are_deleted_and_a_psd_variable_is_kept():
    large = cp.Variable((200, 200), symmetric=True)
    constraints = [x[0] * np.diag([1, 0, 2]) >> 0, x[1] * np.zeros((2, 2)) >> 0, large >> 0]
    assert orders_after_reduction(*constraints) == [2, 200]


@pytest.mark.parametrize("spread", [0, 8])
@pytest.mark.parametrize("seed", range(30))
def test_elimination_keeps_the_equations_and_the_costs_in_any_units(seed, spread):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(8, 15)) * (rng.random((8, 15)) < rng.choice([0.2, 0.5, 1]))
    # The last row and the last free variable are redundant.
    matrix[7] = matrix[0] / 3 - matrix[1] / 7
    matrix[:, 14] = matrix[:, 13] / 3
    point = rng.normal(size=15)
    b = matrix @ point
    cost = rng.normal(size=8) @ matrix + np.append(rng.normal(size=10), np.zeros(5))
    rows, columns, unit = (10 ** rng.uniform(-spread, spread, size) for size in (8, 15, None))
    scaled = scipy.sparse.csr_array(rows[:, None] * matrix * columns)

    reduced = eliminate(scaled, rows * b, unit * cost * columns, 10)
    assert not (reduced.inconsistent or reduced.slides)
    values = (point / columns)[:10]
    multipliers = rng.normal(size=reduced.b.size) * unit / rows[reduced.kept]
    v, y = reduced.restore(values, multipliers)
    v = v * columns
    y = y * rows / unit
    dual_slack = (reduced.cost - multipliers @ reduced.matrix) / (unit * columns[:10])
    np.testing.assert_allclose(matrix @ v, b, atol=1e-9)
    np.testing.assert_allclose((reduced.matrix @ values - reduced.b) / rows[reduced.kept], 0, atol=1e-9)
    assert cost @ v == pytest.approx((reduced.cost @ values + reduced.offset) / unit, abs=1e-9)
    np.testing.assert_allclose(cost - y @ matrix, np.append(dual_slack, np.zeros(5)), atol=1e-9)

    cost[14] += 1e-3
    reduced = eliminate(scaled, rows * b, unit * cost * columns, 10)
    ray = reduced.primal_ray(values) * columns
    assert reduced.slides and not reduced.inconsistent and cost @ ray < 0
    np.testing.assert_allclose(matrix @ ray / np.abs(ray).max(), 0, atol=1e-9)

    # Only with every variable free does elimination see all redundant rows.
    b[7] += 1e-3
    reduced = eliminate(scaled, rows * b, np.zeros(15), 0)
    ray = reduced.dual_ray(np.zeros(0)) * rows
    assert reduced.inconsistent and not reduced.slides and b @ ray > 0
    np.testing.assert_allclose(ray @ matrix / np.abs(ray).max(), 0, atol=1e-9)
