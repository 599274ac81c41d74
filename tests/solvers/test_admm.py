import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsdp
from jaxsdp import ADMM, LeastSquares, Status, operators, problems, sdp
from jaxsdp.driver import choice
from jaxsdp.driver.handover import Trial
from jaxsdp.model.graph import random_graph
from jaxsdp.model.second_order import SecondOrder
from tests import cases, reference


@pytest.mark.parametrize(
    "kind",
    [
        ("stack", "interval", "bounded", "complex", True),
        ("function", "ball 2", "fixed", "real", False, 1e8),
    ],
    ids=str,
)
def test_it_agrees_with_clarabel(kind):
    case = cases.case(*kind)
    solution = jaxsdp.solve(case.problem, ADMM(), tol=1e-7)
    case.check(solution, 1e-7)
    assert np.allclose(solution.matrix(), case.X, atol=2e-3 * np.abs(case.X).max())


def blocks_problem(rng, cost=1.0, row=1.0, kind="solvable"):
    """Blocks of orders 4 and 3 and two scalars, with a repeated constraint and a planted solution."""
    A = [cases.hermitian(rng, (6, order, order), "real") for order in (4, 3)] + [rng.normal(size=(6, 2))]
    for part in A:
        part[5] = part[4]
    if kind == "infeasible":  # the first constraint is a trace, and will be negative
        A[0][0], A[1][0], A[2][0] = np.eye(4) + 0.1, np.eye(3) + 0.1, 1
    frames = [np.linalg.qr(rng.normal(size=(order, order)))[0] for order in (4, 3)]
    X = [np.outer(frame[:, 0], frame[:, 0]) for frame in frames] + [np.array([1.0, 0])]
    Z = [frame[:, 1:] @ frame[:, 1:].T for frame in frames] + [np.array([0, 1.0])]
    b = sum(np.tensordot(part, x, x.ndim) for part, x in zip(A, X, strict=True))
    y = rng.normal(size=6)
    C = [z + np.tensordot(y, part, 1) for z, part in zip(Z, A, strict=True)]
    value = cost * b @ y
    if kind == "infeasible":
        b[0] = -1
    return sdp(tuple(cost * c for c in C), tuple(row * part for part in A), row * b), A, b, value


def test_blocks_and_dependent_constraints_at_any_scale():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        problem, _, _, value = blocks_problem(rng, *10.0 ** rng.integers(-8, 9, 2))
        solution = jaxsdp.solve(problem, ADMM(), tol=1e-7)
        assert solution.solved and solution.objective == pytest.approx(value, rel=1e-6)
        assert solution.bound <= value + 1e-12 * abs(value)


def test_an_infeasible_problem_gets_a_farkas_ray():
    problem, A, b, _ = blocks_problem(np.random.default_rng(0), kind="infeasible")
    solution = jaxsdp.solve(problem, ADMM())
    y = np.asarray(solution.y) / np.linalg.norm(solution.y)
    largest = max(np.linalg.eigvalsh(np.tensordot(y, part, 1))[-1] for part in A[:2])
    assert solution.status == Status.INFEASIBLE and b @ y > 1e-3 and max(largest, *(y @ A[2])) < 1e-11


def test_a_warm_start_and_a_checkpoint_go_on_where_the_solve_stopped(tmp_path):
    problem, _, _, value = blocks_problem(np.random.default_rng(1))
    path = tmp_path / "state.npz"
    first = jaxsdp.solve(problem, ADMM(), max_steps=30, checkpoint=path)
    at_once = jaxsdp.solve(problem, ADMM(), max_steps=0, checkpoint=path)
    assert first.status == Status.MAX_STEPS and at_once.objective == first.objective and at_once.steps == 30
    solved = jaxsdp.solve(problem, ADMM(), checkpoint=path)
    assert solved.solved and solved.objective == pytest.approx(value, rel=1e-3)

    jaxsdp.io.write_result(tmp_path / "result.npz", solved)
    stored = jaxsdp.io.read_result(tmp_path / "result.npz").solution
    again = jaxsdp.solve(problem, ADMM(), tol=1e-2, init=stored)
    assert again.solved and again.steps == solved.steps


def test_a_batch_of_nearest_correlation_matrices_has_derivatives_in_float32(x32):
    # With all correlations equal to c < −1/2, the nearest has −1/2, whatever c is.
    def nearest(G):
        solution = jaxsdp.solve(sdp(None, operators.diagonal(3), 1.0, loss=LeastSquares(G)))
        return solution.objective + solution.matrix()[0, 1], (solution.solved, solution.matrix())

    c = np.array([-0.8, -1.5], np.float32)[:, None, None]
    hollow = 1 - np.eye(3, dtype=np.float32)
    gradients, (solved, X) = jax.jit(jax.vmap(jax.grad(nearest, has_aux=True)))(c * hollow + 1 - hollow)
    assert solved.all()
    np.testing.assert_allclose(X, np.broadcast_to(1 - 1.5 * hollow, X.shape), atol=1e-3)
    for gradient, G in zip(gradients, (c * hollow + 1 - hollow).astype(float), strict=True):
        step = 1e-5 * (np.outer([1, 0, 0], [0, 1, 0]) + np.outer([0, 1, 0], [1, 0, 0]))
        values = [np.sum((Y - H) ** 2) + Y[0, 1] for H in (G + step, G - step) for Y in [by_dykstra(H)]]
        assert 2 * gradient[0, 1] == pytest.approx((values[0] - values[1]) / 2e-5, rel=2e-3)


@pytest.mark.parametrize("weight", [1, 1e2, 1e3, 1e4, 1e6])
def test_neither_a_heavy_weight_nor_a_loose_limit_hides_anything(weight):
    # The diagonal is right already, and the nearest correlations are ±1/2.
    G = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    loss = LeastSquares(G, 1 + (weight - 1) * np.eye(3))
    solution = jaxsdp.solve(sdp(None, operators.diagonal(3), 1.0, loss=loss, max_entry=1e30), max_steps=2000)
    assert solution.bound <= 0.96 and solution.objective == pytest.approx(0.96, rel=3e-4)
    # With a weight of 1e6, one rounding in X moves the loss's gradient by more than the tolerance.
    assert solution.solved or weight == 1e6


def by_dykstra(G):
    """Higham's alternating projections."""
    X, correction = G, 0
    for _ in range(500):
        values, vectors = np.linalg.eigh(X - correction)
        Y = (vectors * np.maximum(values, 0)) @ vectors.T
        correction = Y - (X - correction)
        X = Y - np.diag(np.diag(Y) - 1)
    return X


def test_limits_on_entries_give_schrijvers_theta_and_say_what_is_wrong():
    # For the graph that joins 6-bit words at distances 1 to 3, θ is 16/3 and θ′ is 4.
    words = np.arange(64)
    distances = np.bitwise_count(words[:, None] ^ words)
    upper = np.where((distances > 0) & (distances < 4), 0, np.inf)
    problem = sdp(np.ones((64, 64)), None, None, trace=1, min_entry=0, max_entry=upper, maximize=True)
    reports = []
    solution = jaxsdp.solve(problem, tol=1e-6, progress=reports.append)
    assert solution.solved and 4 <= solution.bound < 4.00001 and reports[-1].solver == "ADMM"
    with pytest.raises(ValueError, match="must not exceed"):
        sdp(np.eye(2), None, None, min_entry=1, max_entry=0)
    with pytest.raises(ValueError, match="need a real X"):
        sdp(np.array([[0, 1j], [-1j, 0]]), None, None, min_entry=0)
    with pytest.raises(ValueError, match="must be symmetric"):
        sdp(None, None, None, loss=LeastSquares(np.triu(np.ones((2, 2)))))
    with pytest.raises(ValueError, match="ADMM takes constraints and LeastSquares"):
        jaxsdp.solve(sdp(None, operators.diagonal(2), jaxsdp.Loss(jnp.sum)), ADMM())


@pytest.mark.inner
def test_the_projection_on_second_order_cones_has_moreaus_properties():
    cones = SecondOrder.of([3, 1, 4], np.zeros(8)).checked_for(8, np.dtype(float))
    project = jax.jit(cones.project)
    for z in np.random.default_rng(0).normal(size=(50, 8)):
        inside = np.asarray(project(z))
        for part, rest in zip(np.split(inside, [3, 4]), np.split(inside - z, [3, 4]), strict=True):
            assert (
                min(u[0] - np.linalg.norm(u[1:]) for u in (part, rest)) > -1e-12 and abs(part @ rest) < 1e-12
            )


def test_the_choice_goes_by_the_cost_of_a_step():
    def names(n, edges):
        chosen = choice.default(problems.lovasz_theta(random_graph(n, edges, 0)))
        return [type(solver).__name__ for solver in chosen.solvers]

    assert names(30, 100) == ["InteriorPoint"]
    assert names(200, 2000) == ["ADMM", "InteriorPoint"]
    assert names(300, 20_000) == ["ADMM"]
    assert names(5000, 20_000) == ["LowRank"]


@pytest.mark.parametrize(("rate", "ends_by"), [(0.97, None), (0.999, 110), (1.0, 110)])
def test_a_trial_ends_when_it_would_take_longer_than_its_budget(rate, ends_by):
    trial = Trial(budget=400, tol=1e-4)
    ended = next((steps for steps in range(10, 310, 10) if trial.is_over(steps, rate**steps, None)), None)
    assert ended is None if ends_by is None else 100 <= ended <= ends_by


def test_equalities_between_entries_can_fix_the_trace():
    # X₀₀ = 1, X₀₂ = X₀₀ and X₁₁ = X₂₂ = X₀₂.
    unit = np.eye(3)

    def at(i, j):
        return (np.outer(unit[i], unit[j]) + np.outer(unit[j], unit[i])) / 2

    A = np.array([at(0, 0), at(0, 2) - at(0, 0), at(1, 1) - at(0, 2), at(2, 2) - at(0, 2)])
    problem = sdp(reference.paley(5)[:3, :3].astype(float), A, np.eye(4)[0])
    assert problem.domain.implied.multipliers.tolist() == [3, 2, 1, 1]
    assert not sdp(np.ones((3, 3)), A[[0, 2, 3]], np.eye(3)[0]).is_bounded
