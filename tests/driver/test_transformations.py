import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsdp
from jaxsdp import Status, problems
from tests import reference
from tests.reference import check_solution, cost


@jax.jit
@jax.vmap
def pipeline(adjacency):
    problem = problems.maxcut(adjacency)
    solution = jaxsdp.solve(problem)
    return solution, problems.round_cut(problem, solution)


def member(batch, index):
    return jax.tree.map(lambda leaf: leaf[index], batch)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_batch_has_a_status_and_a_cut_for_each_member_and_a_nan_stays_alone(dtype):
    rng = np.random.default_rng(0)
    graphs = np.stack([make(12, rng) for make in reference.FAMILIES.values()]).astype(dtype)
    graphs[0, 1, 2] = np.nan

    solutions, cuts = pipeline(graphs)
    assert solutions.factor.dtype == solutions.bound.dtype == dtype
    assert (solutions.status == Status.SOLVED).tolist() == [False] + [True] * (len(graphs) - 1)
    assert (member(solutions, 0).status, solutions.bound[0]) == (Status.NOT_FINITE, np.inf)
    for index, graph in list(enumerate(graphs.astype(float)))[1:]:
        check_solution(cost(graph), member(solutions, index), 1e-4)
        best = reference.brute_force_cut(graph)
        assert reference.cut_weight(graph, cuts.assignment[index]) == pytest.approx(best, rel=1e-5)


def test_a_sparse_problem_under_vmap_over_keys_and_tolerances():
    adjacency = reference.hubs(400, np.random.default_rng(0))
    problem, tols = problems.maxcut(adjacency), jnp.array([1e-2, 1e-9, -1])
    batch = jax.vmap(lambda key, tol: jaxsdp.solve(problem, key=key, tol=tol))(jnp.arange(3), tols)
    for index in range(2):
        check_solution(cost(adjacency), member(batch, index), tols[index])
    assert batch.steps[0] < batch.steps[1]
    assert member(batch, 2).status == Status.INVALID_INPUT


def test_traced_weights_out_of_range_are_a_status_and_never_a_false_bound():
    # In batches of the shape above, which are already compiled.
    triangle = np.pad(1 - np.eye(3, dtype=np.float32), (0, 9))
    for scales in np.resize(10.0 ** np.arange(-37, 38), (7, 12)).astype(np.float32):
        batch, _ = pipeline(scales[:, None, None] * triangle)
        assert (np.asarray(batch.bound, float) >= 2.25 * scales.astype(float)).all()
        np.testing.assert_array_equal(batch.solved, (scales > 5e-25) & (scales < 5e24))


def test_jit_with_nothing_but_constants():
    problem = problems.maxcut(reference.cycle(5))
    check_solution(cost(reference.cycle(5)), jax.jit(lambda: jaxsdp.solve(problem))(), 1e-4)
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda: jaxsdp.solve(problem, time_limit=1))()


def test_new_weights_tolerances_and_keys_do_not_trace_again():
    chex.clear_trace_counter()
    run = jax.jit(chex.assert_max_traces(lambda p, tol, key: jaxsdp.solve(p, tol=tol, key=key), n=1))
    rng = np.random.default_rng(0)
    pattern = reference.random(300, rng)
    for seed, tol in enumerate([1e-3, 1e-6]):
        adjacency = reference.symmetric(pattern * rng.normal(size=pattern.shape))
        check_solution(cost(adjacency), run(problems.maxcut(adjacency), tol, jax.random.key(seed)), tol)


@pytest.mark.parametrize("name", ["SketchyCGAL", "FrankWolfe", "ConicDescent"])
def test_the_sketching_solvers_leave_a_nan_alone(name):
    b = np.array([[1.0, 2.0, 3.0], [1.0, np.nan, 3.0]])

    def objective(b):
        limit = None if name == "ConicDescent" else 10.0
        target = b if name == "SketchyCGAL" else jaxsdp.LeastSquares(b)
        problem = jaxsdp.sdp(np.eye(3), jaxsdp.operators.diagonal(3), target, max_trace=limit)
        solution = jaxsdp.solve(problem, getattr(jaxsdp, name)(), tol=1e-2)
        return solution.status, solution.objective

    status, value = jax.jit(jax.vmap(objective))(b)
    assert status.tolist() == [Status.SOLVED, Status.NOT_FINITE]
    assert value[0] == pytest.approx(6 if name == "SketchyCGAL" else 5.25, rel=2e-2)


def test_sparse_graphs_of_different_sizes_are_stacked_solved_and_rounded():
    rng = np.random.default_rng(0)
    graphs = [reference.hubs(300, rng), reference.cycle(5), reference.random(200, rng)]
    batch = problems.maxcut_batch(graphs)
    assert batch.cost.values.size < 3 * 300**2 / 4

    def solve_and_round(problem):
        solution = jaxsdp.solve(problem)
        return solution, problems.round_cut(problem, solution, sweeps=10)

    solutions, cuts = jax.jit(jax.vmap(solve_and_round))(batch)
    for index, graph in enumerate(graphs):
        check_solution(cost(np.pad(graph, (0, 300 - len(graph)))), member(solutions, index), 1e-4)
        assert reference.cut_weight(graph, cuts.assignment[index, : len(graph)]) == pytest.approx(
            float(cuts.value[index])
        )
    assert cuts.value[1] == 4
