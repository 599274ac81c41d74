import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxsdp
from jaxsdp import InteriorPoint, Interval, Status, sdp
from tests import cases


def solve(problem, tol=1e-7, **keywords):
    return jaxsdp.solve(problem, InteriorPoint(), tol=tol, **keywords)


def random_data(rng, n=6, m=5):
    """C, A and b, with a definite point on each side."""
    A, inside = cases.hermitian(rng, (m, n, n), "real"), rng.normal(size=(2, n, n))
    X, Z = inside @ inside.mT + np.eye(n)
    return Z + np.tensordot(rng.normal(size=m), A, 1), A, cases.measure(A, X)


def check_kkt(C, A, b, solution, tol):
    X, y = np.asarray(solution.matrix(), float), np.asarray(solution.y, float)
    value = np.vdot(C, X)
    assert np.linalg.norm(cases.measure(A, X) - b) <= tol * np.linalg.norm(b)
    assert np.linalg.eigvalsh(C - np.tensordot(y, A, 1))[0] * np.trace(X) >= -tol * abs(value)
    assert b @ y == pytest.approx(value, rel=1.1 * tol)
    assert solution.objective == pytest.approx(value, rel=tol)


@pytest.mark.parametrize(
    "kind",
    [
        ("sparse", "interval", "bounded", "complex", True),
        ("function", "equality", "free", "real", False),
        ("diagonal", "ball inf", "fixed", "real", True),
    ],
    ids=str,
)
def test_it_agrees_with_clarabel(kind):
    case = cases.case(*kind)
    solution = jaxsdp.solve(case.problem, tol=1e-7)
    case.check(solution, 1e-7)
    assert solution.steps < 30
    assert np.allclose(solution.matrix(), case.X, atol=2e-3 * np.abs(case.X).max())


@pytest.mark.parametrize("seed", range(12))
def test_random_problems_at_any_scale_meet_the_kkt_conditions(seed):
    rng = np.random.default_rng(seed)
    (C, A, b), (cost, size, row) = random_data(rng), 10.0 ** rng.integers(-8, 9, 3)
    solution = solve(sdp(cost * C, row * A, size * row * b))
    assert solution.solved
    check_kkt(cost * C, row * A, size * row * b, solution, 1e-7)
    assert solution.bound == pytest.approx(size * row * b @ solution.y)  # proved, though there is no trace


def test_dependent_and_empty_constraints_change_nothing():
    C, A, b = random_data(np.random.default_rng(0))
    mix = np.array([[1, 0, 0, 0, 0], [0, 1, 0, 0, 0], [0, 0, 1, 0, 0], [1, 2, 0, 0, 0], [0, 0, 0, 0, 0]])
    A, b = np.tensordot(mix, A, 1), mix @ b
    C = C + 20 * np.eye(6)
    solution = solve(sdp(C, A, b))
    assert solution.solved
    check_kkt(C, A, b, solution, 1e-7)
    for row in (3, 4):
        assert solve(sdp(C, A, b + np.eye(5)[row])).status == Status.INFEASIBLE


@pytest.mark.parametrize("seed", range(4))
def test_infeasible_and_unbounded_problems_come_with_a_ray(seed):
    rng = np.random.default_rng(seed)
    C, A, b = random_data(rng)
    vector = rng.normal(size=6)
    blocked = np.concatenate([A[:-1], [np.outer(vector, vector) - A[0]]])
    solution = solve(sdp(C, blocked, np.append(b[:-1], -1 - b[0])))
    ray = np.asarray(solution.y) / (np.append(b[:-1], -1 - b[0]) @ solution.y)
    assert solution.status == Status.INFEASIBLE
    assert np.linalg.eigvalsh(np.tensordot(ray, blocked, 1))[-1] < 1e-8

    unit = np.outer(vector, vector) / (vector @ vector)
    open_ = A - cases.measure(A, unit)[:, None, None] * unit
    cost = C - (np.vdot(C, unit) + 1) * unit
    solution = solve(sdp(cost, open_, cases.measure(open_, np.eye(6))))
    ray = np.asarray(solution.matrix()) / -np.vdot(cost, solution.matrix())
    assert solution.status == Status.UNBOUNDED and solution.bound == -np.inf
    assert np.abs(cases.measure(open_, ray)).max() < 1e-8 < np.trace(ray)


def test_an_optimum_of_zero_and_a_huge_one_are_solved():
    A = np.zeros((5, 6, 6))
    A[0, 0, 0] = A[1, 0, 1] = A[1, 1, 0] = 1
    avoided = solve(sdp(np.diag([0.0, 0, 1, 1, 1, 1]), A, np.eye(5)[0]), 1e-6)
    assert avoided.solved and abs(avoided.objective) < 1e-6
    # X₀₀ = 1e-5 and X₀₁ = 1 force X₁₁ = 1e5, which must not pass for infeasible.
    huge = solve(sdp(np.eye(6), A, np.array([1e-5, 2, 0, 0, 0])), 1e-6)
    assert huge.solved and huge.objective == pytest.approx(1e5, rel=1e-5)


def test_a_start_that_misses_only_the_trace_is_not_solved():
    solution = solve(sdp(np.diag([1.0, 2]), None, None, trace=1), max_steps=0)
    assert solution.status == Status.MAX_STEPS and solution.objective == pytest.approx(1.5)


def test_it_stops_resumes_and_reports():
    C, A, b = random_data(np.random.default_rng(0))
    problem, reports = sdp(C, A, b), []
    whole, part = solve(problem, progress=reports.append), solve(problem, max_steps=4)
    assert (part.status, part.steps) == (Status.MAX_STEPS, 4) and part.bound <= whole.objective
    assert [report.steps for report in reports[:2]] == [3, 6]
    resumed = solve(problem, init=part)
    assert (resumed.steps, resumed.objective) == (whole.steps, whole.objective)
    check_kkt(-C + 40 * np.eye(6), A, b, solve(sdp(-C + 40 * np.eye(6), A, b), init=whole), 1e-7)
    hopeless = solve(problem, 1e-17)
    assert hopeless.status == Status.STALLED and max(hopeless.residuals) < 1e-9


def test_a_float32_batch_has_a_status_for_each_member(x32):
    data = [random_data(np.random.default_rng(seed)) for seed in range(6)]
    C, A, b = (np.stack(part).astype(np.float32) for part in zip(*data, strict=True))
    b[4, 0], tol = np.nan, np.float32([1e-4] * 5 + [1e-9])
    batch = jax.jit(jax.vmap(lambda C, A, b, tol: jaxsdp.solve(sdp(C, A, b), tol=tol)))(C, A, b, tol)
    assert list(batch.status) == [Status.SOLVED] * 4 + [Status.NOT_FINITE, Status.NEEDS_X64]
    for index in (0, 1, 2, 3, 5):
        check_kkt(*data[index], jax.tree.map(lambda leaf, index=index: leaf[index], batch), 1e-4)


def test_blocks_and_scalars_agree_with_clarabel_and_have_gradients():
    rng = np.random.default_rng(0)
    parts = [random_data(rng, n, 4) for n in (3, 4, 3)]
    costs = (*(20 * np.eye(len(part[0])) + part[0] for part in parts), np.array([2.0, 3.0]))
    rows, b = rng.normal(size=(4, 2)), sum(part[2] for part in parts)
    blocks, scalars = [cp.Variable(part[0].shape, PSD=True) for part in parts], cp.Variable(2, nonneg=True)
    pairs = list(zip(parts, blocks, costs, strict=False))
    z = rows @ scalars + sum(part[1].reshape(4, -1) @ cp.vec(X, order="C") for part, X, _ in pairs)
    value = -cases.best(-costs[3] @ scalars - sum(cp.trace(C @ X) for _, X, C in pairs), [z >= b])

    A = (parts[0][1], list(map(scipy.sparse.csr_array, parts[1][1])), parts[2][1], rows)
    solution = jaxsdp.solve(sdp(costs, A, Interval(b)), tol=1e-8)
    assert solution.solved and solution.objective == pytest.approx(value, rel=1e-6)
    gradient = jax.grad(lambda C, rows: jaxsdp.solve(sdp(C, (*A[:3], rows), Interval(b)), tol=1e-8).objective)
    slopes = gradient(tuple(map(jnp.asarray, costs)), rows)
    for ours, slope, theirs in zip(solution.matrix(), slopes, [*blocks, scalars], strict=True):
        assert np.allclose(ours, theirs.value, atol=2e-3) and np.allclose(slope, theirs.value, atol=2e-3)


def test_what_cannot_fit_or_is_no_interval_is_refused_at_once():
    ring = scipy.sparse.eye_array(300_000, k=1)
    with pytest.raises(ValueError, match=r"InteriorPoint would need about [\d,]+ GB.*use LowRank"):
        solve(jaxsdp.problems.lovasz_theta(ring + ring.T))
    with pytest.raises(ValueError, match=r"SketchyCGAL would need about [\d,]+ GB"):
        jaxsdp.solve(sdp(ring + ring.T, None, None, trace=1), jaxsdp.SketchyCGAL(rank=300_000))
    with pytest.raises(ValueError, match="equalities, intervals and LeastSquares"):
        solve(sdp(np.eye(2), np.eye(2)[None], jaxsdp.Ball(1.0, 0.5)))


def test_a_constraint_that_is_constant_over_one_block_beside_another():
    """The least tr X with 1ᵀ X 1 − s = n² is n, for a scalar s ≥ 0."""
    n = 140
    problem = jaxsdp.sdp(
        (np.eye(n), np.ones(1)), ([scipy.sparse.csr_array(np.ones((n, n)))], -np.ones((1, 1))), n**2
    )
    assert problem.matrices.operator.constants is not None
    solution = jaxsdp.solve(problem, jaxsdp.InteriorPoint(), tol=1e-8)
    assert solution.solved and float(solution.objective) == pytest.approx(n)
    assert float(solution.matrix()[0].sum()) == pytest.approx(n**2)
    assert n * (1 - 1e-8) <= solution.bound <= n
