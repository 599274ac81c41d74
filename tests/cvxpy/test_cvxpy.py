"""Most models here are tiny, so that they share the compiled code of a size class."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard

from jaxsdp import ADMM, SketchyCGAL
from jaxsdp.conic import plan
from jaxsdp.conic.forms import ConicForm
from jaxsdp.conic.second_order import as_semidefinite
from jaxsdp.cvxpy import JaxSDP
from jaxsdp.cvxpy._conic import from_cvxpy
from tests import cases

# Of CVXPY's tests for these cones, lp_7 needs SDPA, and lp_bound_attr a solver with bounds on its variables.
STANDARD = {
    standard.StandardTestLPs: "lp_0 lp_1 lp_2 lp_3 lp_4 lp_5 lp_6",
    standard.StandardTestSOCPs: "socp_0 socp_1 socp_2 socp_3ax0 socp_3ax1 socp_4 socp_bounds_attr",
    standard.StandardTestSDPs: "sdp_1min sdp_1max sdp_2 sdp_batched",
    standard.StandardTestInfeasibleProblems: "lp_ineq_constraints lp_eq_constraints soc psd_cone",
}
CHECKS = {name: getattr(group, f"test_{name}") for group, names in STANDARD.items() for name in names.split()}


@pytest.fixture(params=[False, True], ids=["primal", "dual"])
def either_form(request, monkeypatch):
    monkeypatch.setattr(plan, "forms", lambda program, _: iter([ConicForm(program, request.param, False)]))


@pytest.mark.parametrize("name", CHECKS)
def test_cvxpys_standard_tests_pass(name):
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
@pytest.mark.parametrize("centre", [1, 30, 100])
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


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_nearly_dependent_columns_all_count(degree):
    years = np.arange(2005.0, 2021)
    y = 10 * np.sin((years - 2005) / 3) + np.random.default_rng(0).normal(size=16)
    (expected,) = np.linalg.lstsq(np.vander(years - 2012, degree + 1), y)[1]
    fit = np.vander(years, degree + 1) @ cp.Variable(degree + 1)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(fit - y)))
    try:
        value = problem.solve(solver=JaxSDP())
    except cp.SolverError:
        assert degree > 3
    else:
        assert value == pytest.approx(expected, rel=1e-6 if problem.status == cp.OPTIMAL else 1e-3)


def test_equal_solvers_share_a_canonical_form():
    assert JaxSDP(tol=1e-6, key=jax.random.key(1)) == JaxSDP(key=jax.random.key(1), tol=1e-6)
    assert len({JaxSDP(), JaxSDP(), JaxSDP(tol=1e-6), JaxSDP(ADMM()), JaxSDP(ADMM())}) == 3
    scale = cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(scale * cp.trace(X)), [X[0, 0] == 1])
    chains = [problem.get_problem_data(JaxSDP())[1] for _ in range(2)]
    assert chains[0] is chains[1]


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
    reduced = ConicForm(program, dualised=False, is_direct=False).reduced
    point = np.array([0.1, 0.2])
    variables, _ = reduced.restore(np.append(point, 1e15 - point), np.zeros(reduced.b.size))
    np.testing.assert_allclose(variables[-2:], point, rtol=1e-14)
    assert np.abs(reduced.b).min() == pytest.approx(0.3, rel=1e-14)


@pytest.mark.parametrize(("equation", "dualised"), [(cp.sum(S) == 0, False), (S[0, 1] == 0, True)])
def test_a_semidefinite_equation_selects_the_primal_form(equation, dualised):
    program = program_of(S >> 0, S <= 1, equation)
    assert [form.dualised for form in plan.forms(program, None)] == [dualised, not dualised]
    assert [form.dualised for form in plan.forms(program, SketchyCGAL())] == [True]


def test_the_other_form_is_tried_only_without_a_verdict(monkeypatch):
    stages, plain = [], plan._stage

    def stage(form, *arguments, **keywords):
        stages.append(form.dualised)
        form, attempts = plain(form, *arguments, **keywords)
        return plan.Stage(form, [each._replace(most_steps=budgets[len(stages) - 1]) for each in attempts])

    monkeypatch.setattr(plan, "_stage", stage)
    problem = cp.Problem(cp.Minimize(cp.trace(DEFINITE @ X)), [cp.trace(X) == 1])
    budgets = [None]
    assert problem.solve(solver=JaxSDP()) == pytest.approx(1) and stages == [False]

    stages.clear()
    budgets = [2, None]
    assert problem.solve(solver=JaxSDP()) == pytest.approx(1) and stages == [False, True]
    stages.clear()
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=JaxSDP(), max_steps=3)
    assert (problem.status, problem.solver_stats.num_iters) == (cp.USER_LIMIT, 3)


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
