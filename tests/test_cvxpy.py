import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse

from jaxsdp.cvxpy import JaxSDP
from jaxsdp.linalg.elimination import eliminate
from tests import cases


def with_a_psd_variable(rng):
    A, C = cases.hermitian(rng, (4, 5, 5), "real"), cases.hermitian(rng, (5, 5), "real")
    X, free = cp.Variable((5, 5), symmetric=True), cp.Variable(2)
    z = [cp.trace(matrix @ X) - np.trace(matrix) for matrix in A]
    constraints = [
        X >> 0,
        cp.trace(X) <= 8,
        z[0] == free[0] + free[1],
        z[1] == free[0] - 2 * free[1],
        z[2] == 0,
    ]
    return cp.trace(C @ X) + rng.normal(size=2) @ free, [*constraints, z[3] >= -1]


def with_a_matrix_inequality(rng):
    F, x = cases.hermitian(rng, (4, 6, 6), "real"), cp.Variable(4)
    inequality = np.eye(6) + sum(x[i] * F[i] for i in range(4)) >> 0
    return rng.normal(size=4) @ x, [
        inequality,
        rng.normal(size=4) @ x == 0.01,
        cp.norm(x) <= 0.3,
        x[0] <= 0.1,
    ]


def with_a_hermitian_variable(rng):
    X = cp.Variable((3, 3), hermitian=True)
    return cp.real(cp.trace(cases.hermitian(rng, (3, 3), "complex") @ X)), [X >> 0, cp.real(cp.diag(X)) == 1]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("model", [with_a_psd_variable, with_a_matrix_inequality, with_a_hermitian_variable])
def test_random_models_agree_with_clarabel(model, seed, x32):
    objective, constraints = model(np.random.default_rng(seed))
    problem = cp.Problem((cp.Maximize if seed % 2 else cp.Minimize)(objective + 3), constraints)

    def answer(solver):
        value = problem.solve(solver=solver)
        assert problem.status == cp.OPTIMAL
        duals = [np.hstack([np.ravel(part) for part in np.atleast_1d(c.dual_value)]) for c in constraints]
        return value, [*(variable.value for variable in problem.variables()), *duals]

    (value, parts), (expected, others) = answer(JaxSDP()), answer(cp.CLARABEL)
    assert value == pytest.approx(expected, rel=1e-6, abs=1e-6) and not jax.config.jax_enable_x64
    for ours, theirs in zip(parts, others, strict=True):
        assert np.allclose(ours, theirs, atol=2e-3 * max(np.abs(theirs).max(), 1))


X, x, SWAP = cp.Variable((3, 3), PSD=True), cp.Variable(2), np.array([[0, 1], [1, 0]])
UNSTABLE = np.array([[1, 1, 0], [0, -2, 0], [0, 0, -1]])
WEIGHTED = cp.trace(np.diag([1, 2, 3]) @ X)
STATUSES = {
    "no PSD matrix": (cp.trace(X), [X[0, 0] == -1], cp.INFEASIBLE),
    "a PSD ray": (-cp.trace(X), [X[0, 0] == 1], cp.UNBOUNDED),
    "no room in the inequality": (x[0], [x[0] * SWAP + x[1] * np.diag([1, -1]) >> np.eye(2)], cp.INFEASIBLE),
    "a ray in the inequality": (-x[0], [x[0] * np.eye(2) + x[1] * SWAP >> np.eye(2)], cp.UNBOUNDED),
    "equations that conflict": (x[0] + x[1], [x[0] + x[1] == 1, 2 * x[0] + 2 * x[1] == 3], cp.INFEASIBLE),
    "a variable in no constraint": (x[0] + cp.trace(X), [WEIGHTED == 1], cp.UNBOUNDED),
    "an unstable system": (0, [X >> np.eye(3), UNSTABLE.T @ X + X @ UNSTABLE << -np.eye(3)], cp.INFEASIBLE),
    "a loose bound": (x[0] + 2 * x[1], [cp.sum(x) == 1, x >= 0, x <= 1e14], cp.OPTIMAL),
    "only zero": (cp.trace(X), [WEIGHTED == 0], cp.OPTIMAL),
    "equations alone": (x[0], [x[0] + x[1] == 1, x[0] == x[1]], cp.OPTIMAL),
    "an optimum of zero": (X[1, 1], [X[0, 0] == 1], cp.OPTIMAL),
}


@pytest.mark.parametrize("name", STATUSES)
def test_statuses_are_cvxpys(name):
    objective, constraints, status = STATUSES[name]
    problem = cp.Problem(cp.Minimize(objective), constraints)
    value = problem.solve(solver=JaxSDP())
    assert problem.status == status
    expected = 1 if name == "a loose bound" else problem.solve(solver=cp.CLARABEL)  # which errs there
    assert value == pytest.approx(expected, abs=2e-7)


def test_another_cone_and_an_unknown_option_are_refused():
    with pytest.raises(cp.SolverError, match="JAXSDP cannot solve"):
        cp.Problem(cp.Minimize(cp.sum(cp.exp(x))), [x >= 0]).solve(solver=JaxSDP())
    with pytest.raises(TypeError, match="not eps"):
        JaxSDP(eps=1e-3)


def test_loose_bounds_leave_a_linear_program_its_value():
    rng, v = np.random.default_rng(0), cp.Variable(6)
    A = rng.normal(size=(3, 6))
    objective, constraints = cp.Minimize(rng.random(6) @ v), [A @ v == A @ rng.random(6), v >= 0]
    expected = cp.Problem(objective, constraints).solve(solver=cp.CLARABEL)
    for limit in (1e15, np.inf):
        assert cp.Problem(objective, [*constraints, v <= limit]).solve(solver=JaxSDP()) == pytest.approx(
            expected
        )


@pytest.mark.parametrize("seed", range(30))
def test_elimination_keeps_the_equations_and_the_costs(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(8, 15)) * (rng.random((8, 15)) < rng.choice([0.2, 0.5, 1]))
    matrix[7], matrix[:, 14] = matrix[0] / 3 - matrix[1] / 7, matrix[:, 13] / 3
    matrix[7, 14] = matrix[7, 13] / 3
    point, prices = rng.normal(size=15), rng.normal(size=8)
    b, cost = matrix @ point, prices @ matrix + np.append(rng.normal(size=10), np.zeros(5))
    reduced = eliminate(scipy.sparse.csr_array(matrix), b, cost, 10)
    assert not (reduced.inconsistent or reduced.slides)
    multipliers = rng.normal(size=reduced.b.size)
    v, y = reduced.restore(point[:10], multipliers)
    assert np.allclose(matrix @ v, b) and np.allclose(reduced.matrix @ point[:10], reduced.b)
    assert cost @ v == pytest.approx(reduced.cost @ point[:10] + reduced.offset)
    assert np.allclose(cost - y @ matrix, np.append(reduced.cost - multipliers @ reduced.matrix, np.zeros(5)))
