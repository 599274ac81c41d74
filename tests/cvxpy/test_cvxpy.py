"""Each new shape compiles for seconds, so Clarabel solves the SDP wherever only the reduction is tested."""

from types import SimpleNamespace

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard

from jaxsdp import ADMM
from jaxsdp.cvxpy import JaxSDP, _attempts, _forms
from jaxsdp.cvxpy._conic import from_cvxpy
from jaxsdp.cvxpy._sdp import Cone
from jaxsdp.cvxpy._second_order import as_semidefinite
from jaxsdp.cvxpy._status import limited_by_error
from tests import cases

# Of CVXPY's tests for these cones, lp_7 needs SDPA, and lp_bound_attr a solver with bounds on its variables.
STANDARD = {
    standard.StandardTestLPs: "lp_0 lp_1 lp_2 lp_3 lp_4 lp_5 lp_6",
    standard.StandardTestSOCPs: "socp_0 socp_1 socp_2 socp_3ax0 socp_3ax1 socp_4 socp_bounds_attr",
    standard.StandardTestSDPs: "sdp_1min sdp_1max sdp_2 sdp_batched",
    standard.StandardTestInfeasibleProblems: "lp_ineq_constraints lp_eq_constraints soc psd_cone",
}
CHECKS = {name: getattr(group, f"test_{name}") for group, names in STANDARD.items() for name in names.split()}
# These would each compile, and add to the others only in how CVXPY states bounds and batches.
REDUCTION_ONLY = {"lp_2", "socp_bounds_attr", "sdp_batched"}


def solve_with_clarabel(form, solver, options):
    reduced = form.reduced
    cone = Cone.of(form.program.inequalities, form.program.orders)
    v = cp.Variable(reduced.cost.size)
    constraints = [reduced.matrix @ v == reduced.b] if reduced.b.size else []
    cones = []
    start = 0
    for order in cone.blocks:
        if order < 0:
            cones.append(v[:-order] >= 0)
            start -= order
            continue
        rows, columns = np.triu_indices(order)
        places = np.zeros((order, order), int)
        places[rows, columns] = places[columns, rows] = start + np.arange(rows.size)
        cones.append(v[places] / cone.scales[places] >> 0)
        start += rows.size
    problem = cp.Problem(cp.Minimize(reduced.cost @ v + reduced.offset), constraints + cones)
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    status = problem.status
    value = problem.value
    y = -constraints[0].dual_value if constraints and status != cp.UNBOUNDED else np.zeros(reduced.b.size)
    if status == cp.UNBOUNDED:
        ray = [reduced.matrix @ v == 0] if constraints else []
        cp.Problem(cp.Minimize(0), [reduced.cost @ v == -1, *ray, *cones]).solve(solver=cp.CLARABEL)
    values = np.zeros(v.size) if v.value is None else v.value
    solution = SimpleNamespace(
        objective=value,
        bound=np.nan,
        residuals=np.inf,
        sketch_errors=None,
        steps=0,
    )
    return _forms.Outcome(status=status, values=values, multipliers=y, solution=solution)


@pytest.fixture
def clarabel(monkeypatch):
    """Clarabel solves the SDP in place of `jaxsdp.solve`."""
    monkeypatch.setattr(_forms, "_solve_sdp", solve_with_clarabel)


@pytest.fixture(params=[False, True], ids=["primal", "dual"])
def either_form(request, monkeypatch, clarabel):
    monkeypatch.setattr(_attempts, "_first_form", lambda program, _: _forms.form_of(program, request.param))
    monkeypatch.setattr(_attempts, "_are_both_affordable", lambda _: False)


@pytest.mark.parametrize("name", CHECKS)
def test_cvxpys_standard_tests_pass(name, request):
    if name in REDUCTION_ONLY:
        request.getfixturevalue("clarabel")
    # socp_1 wants its duals to 5e-5, and on a curved cone they are accurate only to about √tol.
    CHECKS[name](solver=JaxSDP(tol=1e-8) if name == "socp_1" else JaxSDP())


def test_a_large_model_keeps_its_cones_its_inequalities_and_its_squares():
    n = 24
    rng = np.random.default_rng(0)
    target = cases.hermitian(rng, (n, n), "real")
    Y = cp.Variable((n, n), PSD=True)
    free = cp.Variable(2)
    constraints = [cp.diag(Y) == 1, Y >= -0.1, cp.norm(free - Y[0, 1:3]) <= 0.5, free[0] + free[1] <= 0.1]
    objective = (
        cp.norm(Y - target, "fro") + cp.quad_form(free - 1, np.eye(2) + 1) + cp.sum_squares(Y[1] - 0.2)
    )
    problem = cp.Problem(cp.Minimize(objective), constraints)
    expected = problem.solve(solver=cp.CLARABEL)
    others = [Y.value, free.value, *(constraints[index].dual_value for index in (0, 2, 3))]
    assert (
        problem.solve(solver=JaxSDP()) == pytest.approx(expected, rel=1e-6) and problem.status == cp.OPTIMAL
    )
    ours = [Y.value, free.value, *(constraints[index].dual_value for index in (0, 2, 3))]
    for first, second in zip(ours, others, strict=True):
        np.testing.assert_allclose(first, second, atol=2e-3)
    *_, scalars, block = [np.zeros(0), *problem.solver_stats.extra_stats.factor]
    assert len(block) == n and len(scalars) < 10


def test_the_direct_form_of_an_infeasible_model_with_a_square_gets_a_farkas_ray():
    v = cp.Variable(3)
    ball = cp.SOC(cp.Constant(1), v)
    plane = cp.sum(v) >= 3
    problem = cp.Problem(cp.Minimize(cp.sum_squares(v - 1)), [ball, plane])
    problem.solve(solver=JaxSDP(ADMM()))
    radius, direction = map(np.ravel, ball.dual_value)
    assert problem.status == cp.INFEASIBLE and np.linalg.norm(direction) <= radius[0] + 1e-7
    np.testing.assert_allclose(direction, -plane.dual_value, atol=1e-6)
    assert radius[0] - 3 * plane.dual_value == pytest.approx(-1)


def test_the_direct_form_of_an_unbounded_model_with_a_square_is_found_out():
    v = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(v[2] + cp.sum_squares(v[:2])), [v <= 1])
    assert problem.solve(solver=JaxSDP(ADMM(), max_steps=4000)) == -np.inf and problem.status == cp.UNBOUNDED


def test_a_lasso_in_large_units_is_optimal():
    rng = np.random.default_rng(1)
    design = np.linalg.qr(rng.normal(size=(8, 3)))[0]
    observed = 1e6 * rng.normal(size=8)
    weights = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(design @ weights - observed) + 2 * cp.norm1(weights)))
    # With orthonormal columns, the solution is the soft threshold of the least-squares one.
    weights.value = design.T @ observed - np.sign(design.T @ observed)
    expected = problem.objective.value
    assert problem.solve(solver=JaxSDP()) == pytest.approx(expected, rel=1e-6)
    assert problem.status == cp.OPTIMAL


def test_a_model_with_no_interior_is_optimal_and_leaves_x64_alone(x32):
    target = cases.hermitian(np.random.default_rng(0), (4, 4), "real")
    gram = cp.Variable((4, 4), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.norm(gram - target, "fro")), [cp.sum(gram) == 0])
    centring = np.eye(4) - 1 / 4
    values, vectors = np.linalg.eigh(centring @ target @ centring)
    nearest = (vectors * np.maximum(values, 0)) @ vectors.T
    assert problem.solve(solver=JaxSDP()) == pytest.approx(np.linalg.norm(nearest - target), rel=1e-6)
    assert problem.status == cp.OPTIMAL and not jax.config.jax_enable_x64


def test_a_hermitian_model_keeps_its_solution_and_duals(either_form):
    Z = cp.Variable((3, 3), hermitian=True)
    cost = cases.hermitian(np.random.default_rng(0), (3, 3), "complex")
    constraints = [Z >> 0, cp.real(cp.diag(Z)) == 1]
    problem = cp.Problem(cp.Maximize(cp.real(cp.trace(cost @ Z)) + 3), constraints)
    expected = problem.solve(solver=cp.CLARABEL)
    others = [Z.value, *(constraint.dual_value for constraint in constraints)]
    assert problem.solve(solver=JaxSDP()) == pytest.approx(expected, rel=1e-6)
    assert problem.status == cp.OPTIMAL
    for ours, theirs in zip([Z.value, *(each.dual_value for each in constraints)], others, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=5e-3)


X = cp.Variable((3, 3), PSD=True)
x = cp.Variable(2)
S = cp.Variable((3, 3), symmetric=True)
SMALL = cp.Variable((2, 2))
DEFINITE = np.eye(3) + 1
INDEFINITE = np.eye(3) - 2
VALUES = {
    "a PSD ray": (-cp.trace(X), [X[0, 0] == 1], -np.inf),
    "a variable in no constraint": (x[0], [SMALL >> 0, SMALL[0, 0] == 1], -np.inf),
    "only zero": (cp.trace(X), [X[0, 0] == 0], 0),
    "an optimum of zero": (X[1, 1], [X[0, 0] == 1], 0),
    "a constant that cancels": (1e3 * cp.trace(X) - 1e3, [X[0, 0] == 1], 0),
    "a ray in the inequality": (-x[0], [x[0] * DEFINITE >> np.ones((3, 3))], -np.inf),
    "infinite bounds": (x[0] + 2 * x[1], [cp.sum(x) == 1, x >= 0, x <= 1e20, x <= np.inf], 1),
    "equations alone": (x[0], [x[0] + x[1] == 1, x[0] == x[1]], 0.5),
}


@pytest.mark.parametrize("name", VALUES)
def test_values_and_statuses(name, clarabel):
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
def test_an_infeasible_model_gets_a_farkas_ray(name, clarabel):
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
@pytest.mark.parametrize("centre", [1, 30, 100])
def test_a_value_that_cancellation_spoils_is_not_optimal(centre, clarabel):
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


def test_an_inequality_that_is_never_definite_is_solved_with_its_dual(clarabel):
    weights = np.triu(np.random.default_rng(0).uniform(2, 30, (4, 4)), 1)
    laplacian = np.diag((weights + weights.T).sum(axis=1)) - weights - weights.T
    centring = np.eye(4) - 1 / 4
    t = cp.Variable()
    inequality = laplacian >> t * centring
    problem = cp.Problem(cp.Maximize(t), [inequality])
    connectivity = np.linalg.eigvalsh(laplacian)[1]
    assert problem.solve(solver=JaxSDP()) == pytest.approx(connectivity, rel=2e-7)
    dual = inequality.dual_value
    assert problem.status == cp.OPTIMAL and np.linalg.eigvalsh(dual)[0] >= -1e-8
    assert (np.vdot(dual, centring), np.vdot(dual, laplacian)) == pytest.approx((1, connectivity), rel=1e-6)


def program_of(*constraints):
    data, _, _ = cp.Problem(cp.Minimize(0), list(constraints)).get_problem_data(JaxSDP())
    return as_semidefinite(from_cvxpy(data)[0])[0]


def orders_after_reduction(*constraints):
    return program_of(*constraints).orders


u = cp.Variable(3)
# Each cone, with the number of its blocks.
CONES = {
    "a norm": (cp.SOC(u[0] + 2, cp.hstack([u[1], u[2], u[0] - u[1], 1])), 4),
    "a square": (cp.SOC(3 + u[0], cp.hstack([1 + u[0], u[1], u[2], u[1] - u[2]])), 3),
    "a square with u₁ negated": (cp.SOC(3 + u[0], cp.hstack([-1 - u[0], u[1], u[2], u[1] - u[2]])), 3),
    "zeros": (cp.SOC(u[0] + 1, cp.hstack([0, u[1], 0, u[2]])), 1),
    "an absolute value": (cp.SOC(u[0], u[1:2]), 1),
    "only zeros": (cp.SOC(u[0], cp.Constant(np.zeros(2))), 1),
    "several cones": (cp.SOC(u[:2] + 2, cp.vstack([u[1:], 2 * u[:2], np.ones(2)])), 6),
}


@pytest.mark.parametrize("name", CONES)
def test_a_second_order_cone_keeps_its_solution_and_dual(name, either_form):
    cone, blocks = CONES[name]
    assert orders_after_reduction(cone) == [2] * blocks
    problem = cp.Problem(cp.Minimize(np.array([3, 1, -2]) @ u), [cone, u <= 5, u >= -5])
    expected = problem.solve(solver=cp.CLARABEL)
    others = [u.value, *cone.dual_value]
    assert problem.solve(solver=JaxSDP()) == pytest.approx(expected, abs=1e-6)
    for ours, theirs in zip([u.value, *cone.dual_value], others, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-3)


def test_an_infeasible_second_order_cone_gets_a_farkas_ray(either_form):
    ball = cp.SOC(cp.Constant(1), u)
    plane = cp.sum(u) == 3
    problem = cp.Problem(cp.Minimize(u[0]), [ball, plane])
    problem.solve(solver=JaxSDP())
    radius, direction = map(np.ravel, ball.dual_value)
    assert problem.status == cp.INFEASIBLE and np.linalg.norm(direction) <= radius[0] + 1e-7
    np.testing.assert_allclose(direction, plane.dual_value, atol=1e-6)
    assert radius[0] + 3 * plane.dual_value == pytest.approx(-1)


def test_the_data_of_a_second_order_cone_grows_linearly():
    long = cp.Variable(1000)
    assert program_of(cp.SOC(x[0], cp.hstack([cp.sum(long), long]))).A.nnz < 6 * long.size


def test_a_loose_bound_does_not_spoil_the_other_equations():
    program = program_of(cp.sum(x) == 0.3, x >= 0, x <= 1e15)
    reduced = _forms.form_of(program, dualised=False).reduced
    point = np.array([0.1, 0.2])
    variables, _ = reduced.restore(np.append(point, 1e15 - point), np.zeros(reduced.b.size))
    np.testing.assert_allclose(variables[-2:], point, rtol=1e-14)
    assert np.abs(reduced.b).min() == pytest.approx(0.3, rel=1e-14)


@pytest.mark.parametrize(("equation", "dualised"), [(cp.sum(S) == 0, False), (S[0, 1] == 0, True)])
def test_a_semidefinite_equation_selects_the_primal_form(equation, dualised):
    program = program_of(S >> 0, S <= 1, equation)
    assert _attempts._first_form(program, has_choice=True).dualised == dualised
    assert _attempts._first_form(program, has_choice=False).dualised


@pytest.mark.parametrize(
    ("statuses", "errors", "chosen"),
    [
        ([cp.OPTIMAL], [0], 0),
        ([cp.USER_LIMIT], [np.inf], 0),
        ([cp.SOLVER_ERROR, cp.OPTIMAL], [1, 0], 1),
        ([cp.SOLVER_ERROR, cp.INFEASIBLE], [1, np.inf], 1),
        ([cp.OPTIMAL_INACCURATE, cp.INFEASIBLE], [1, np.inf], 0),
        ([cp.OPTIMAL_INACCURATE, cp.OPTIMAL_INACCURATE], [2, 1], 1),
        ([cp.OPTIMAL_INACCURATE, cp.OPTIMAL_INACCURATE], [1, 2], 0),
    ],
)
def test_the_other_form_is_tried_only_without_a_verdict(statuses, errors, chosen, monkeypatch):
    results = [
        SimpleNamespace(status=status, error=error) for status, error in zip(statuses, errors, strict=True)
    ]
    forms = []

    def scripted(form, solver, options):
        forms.append(form.dualised)
        return results[len(forms) - 1]

    monkeypatch.setattr(_attempts, "_solve_to_tolerance", scripted)
    assert _attempts._solve_either_form(program_of(S >> 0), None, {"tol": 1e-7}) is results[chosen]
    assert forms == [False, True][: len(results)]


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
