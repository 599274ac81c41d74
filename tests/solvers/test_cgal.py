import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxsdp
from jaxsdp import LowRank, SketchyCGAL, Status, problems
from tests.cases import case, hermitian, maxcut_value, measure


@pytest.mark.parametrize(
    ("kind", "solver"),
    [
        (("dense", "equality", "fixed", "real"), SketchyCGAL()),
        (
            ("function", "ball 2", "bounded", "complex", True),
            SketchyCGAL(rank=0, line_search=None, penalty=1),
        ),
        (("dense", "interval", "capped and bounded", "complex"), None),
        (("sparse", "equality", "cycle", "complex"), None),
    ],
    ids=str,
)
def test_it_agrees_with_cvxpy(kind, solver):
    reference = case(*kind)
    reference.check(jaxsdp.solve(reference.problem, solver, tol=1e-3), 1e-3)


def test_the_power_method_serves_too():
    reference = case("dense", "equality", "fixed", "real")
    reference.check(jaxsdp.solve(reference.problem, SketchyCGAL(eigensolver="power"), tol=1e-2), 1e-2)


def test_the_bound_can_be_checked_wherever_it_stops_and_at_any_scale():
    for scale in (1e-8, 1.0, 1e8):
        reference = case("dense", "equality", "fixed", "real", False, scale)
        b = np.asarray(reference.problem.target.b)
        for steps in (0, 3, 50, None):
            solution = jaxsdp.solve(reference.problem, SketchyCGAL(), tol=1e-3, max_steps=steps)
            y = np.asarray(solution.y)
            least = np.linalg.eigvalsh(reference.cost - np.tensordot(y, reference.matrices, 1))[0]
            assert float(solution.bound) == pytest.approx(0.5 * scale + b @ y + 3 * least, rel=1e-9)
            assert solution.status == (Status.SOLVED if steps is None else Status.MAX_STEPS)
        reference.check(solution, 1e-3)
        np.testing.assert_allclose(
            measure(reference.matrices, solution.matrix()), solution.measurements, 1e-8
        )


def test_the_multipliers_stay_within_the_dual_bound():
    problem = case("dense", "equality", "fixed", "real").problem
    free = jaxsdp.solve(problem, SketchyCGAL(), max_steps=300)
    limit = float(np.linalg.norm(free.state.y)) / 3
    held = jaxsdp.solve(problem, SketchyCGAL(dual_bound=limit), max_steps=300)
    assert limit / 2 < np.linalg.norm(held.state.y) <= limit


def test_an_infeasible_problem_is_never_solved():
    reference = case("dense", "equality", "fixed", "real")
    problem = jaxsdp.sdp(reference.cost, reference.matrices, np.full(8, 100.0), trace=3.0)
    solution = jaxsdp.solve(problem, SketchyCGAL(), tol=1e-2, max_steps=2000)
    assert not solution.solved
    assert solution.infeasibility > 0.1


def test_a_zero_right_hand_side_and_a_loose_trace():
    C, A = np.diag([1.0, 2, -1]), np.diag([1.0, 1, -1])[None]
    # X₁₁ + X₂₂ = X₃₃, so the best that a unit of trace can do is (2 − 1) / 2.
    solution = jaxsdp.solve(jaxsdp.sdp(C, A, [0.0], max_trace=1, maximize=True), tol=1e-3)
    assert solution.solved
    assert float(solution.objective) == pytest.approx(0.5, rel=3e-3)
    loose = jaxsdp.solve(jaxsdp.sdp(C, np.eye(3)[None], [1.0], max_trace=1e4, maximize=True), tol=1e-2)
    assert not loose.solved or abs(loose.objective - 2) < 0.06


@pytest.mark.parametrize("keywords", [{"trace": 3.5}, {"max_trace": 3.5}], ids=str)
def test_large_orthoprojectors_add_up_the_top_eigenvalues(keywords):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(300, 300)))[0]
    values = np.append([3, 2, -0.5, -0.7], rng.uniform(-4, -1, 296))
    problem = jaxsdp.sdp(axes * values @ axes.T, None, None, maximize=True, max_eigenvalue=1, **keywords)
    solution, value = jaxsdp.solve(problem), 4.15 if "trace" in keywords else 5
    assert solution.solved
    assert value <= solution.bound <= value * (1 + 1e-4)
    assert jaxsdp.solve(problem, max_steps=0).bound >= value


def test_a_sketch_of_two_solves_a_cycle_on_which_rank_two_has_false_optima():
    # Every edge wants its ends together, so the optimum is 0. Vectors that wind round a circle are stuck.
    n = 100
    edges = scipy.sparse.eye_array(n, k=1) + scipy.sparse.eye_array(n, k=1 - n)
    problem = problems.maxcut(-(edges + edges.T))
    wound = n * (np.cos(2 * np.pi / n) - 1) / 2

    held = [jaxsdp.solve(problem, LowRank(rank=2, max_rank=2), key=key, max_steps=3000) for key in range(8)]
    stuck = [solution for solution in held if solution.objective < wound * 0.99]
    assert stuck
    assert not any(solution.solved for solution in stuck)

    solution = jaxsdp.solve(problem, SketchyCGAL(rank=2), tol=1e-2)
    assert solution.solved
    assert solution.objective > wound / 20
    assert solution.sketch_errors[0] < 0.05 * n
    assert problems.round_cut(problem, solution, method="eigenvectors").rounded_value == 0


def test_the_bound_holds_with_isolated_vertices():
    weights = np.pad(1 - np.eye(3), (0, 7))
    for steps in (1, 5, 30, 200):
        solution = jaxsdp.solve(problems.maxcut(weights), SketchyCGAL(), max_steps=steps)
        assert solution.bound >= 2.25
        assert (solution.y[3:] == 0).all()


def test_warm_starts():
    reference = case("dense", "equality", "fixed", "real")
    problem, solver, b = reference.problem, SketchyCGAL(), reference.problem.target.b
    first = jaxsdp.solve(problem, solver, max_steps=100)
    resumed, whole = (
        jaxsdp.solve(problem, solver, max_steps=100, init=first),
        jaxsdp.solve(problem, solver, max_steps=200),
    )
    assert resumed.steps == 200
    np.testing.assert_allclose(resumed.measurements, whole.measurements, rtol=1e-12)

    # With other data the earlier cost and measurements are stale, and must not be believed.
    solved = jaxsdp.solve(problem, solver, tol=1e-3)
    C = reference.cost + 0.01 * hermitian(np.random.default_rng(1), (10, 10), "real")
    other = jaxsdp.sdp(C, reference.matrices, b, trace=3.0)
    moved = jaxsdp.solve(other, solver, init=solved, max_steps=0)
    assert float(moved.objective) == pytest.approx(np.vdot(C, solved.matrix()), rel=1e-9)
    assert moved.gap < jaxsdp.solve(other, solver, max_steps=0).gap / 10
    assert solver.solution(other, solved.state).status == Status.NOT_FINITE


def test_float32_maxcut_under_vmap(x32):
    upper = np.triu(np.random.default_rng(0).random((2, 30, 30)) < 0.3, 1)
    graphs = jnp.asarray(upper + upper.mT, jnp.float32)
    batch = jax.jit(jax.vmap(lambda graph: jaxsdp.solve(problems.maxcut(graph), SketchyCGAL(), tol=3e-3)))(
        graphs
    )
    exact = [maxcut_value(graph) for graph in upper + upper.mT]
    assert batch.solved.all()
    assert (batch.bound >= np.array(exact)).all()
    np.testing.assert_allclose(batch.objective, exact, rtol=6e-3)
