"""Graphs that differ, in shapes that do not."""

import jax
import jax.numpy as jnp
import networkx
import numpy as np
import pytest

import jaxsdp
from jaxsdp import graphs, problems


def layout(problem):
    return jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), jax.tree.leaves(problem)), jax.tree.structure(
        problem
    )


@pytest.mark.parametrize("n", [20, 300])
def test_limits_fix_the_shapes_whatever_the_degrees(n, x32):
    # An odd cycle's value is known, and a bipartite graph's is its weight.
    first = [networkx.cycle_graph(n - 1), networkx.star_graph(n - 1)]
    second = [networkx.empty_graph(3), networkx.path_graph(5)]
    batches = [problems.maxcut_batch(each, vertices=n, edges=n) for each in (first, second)]
    assert layout(batches[0]) == layout(batches[1])

    @jax.jit
    @jax.vmap
    def solve(problem):
        solution = jaxsdp.solve(problem)
        return solution.solved, solution.bound, problems.round_cut(problem, solution).value

    solved, bounds, cuts = np.hstack([solve(batch) for batch in batches])
    assert solved.all() and cuts.tolist() == [n - 2, n - 1, 0, 4]
    values = np.array([(n - 1) * np.cos(np.pi / 2 / (n - 1)) ** 2, n - 1, 0, 4])
    assert np.all((values <= bounds) & (bounds <= values * (1 + 2e-4)))


def test_a_graph_over_a_limit_says_by_how_much():
    with pytest.raises(ValueError, match="graph 1 has 10 edges, which is 2 more than the limit of 8"):
        problems.maxcut_batch([1 - np.eye(3), 1 - np.eye(5)], edges=8)
    with pytest.raises(ValueError, match="5 vertices, which is 1 more"):
        problems.maxcut_batch([1 - np.eye(5)], vertices=4)


@pytest.mark.parametrize("n", [12, 300])
def test_traced_edges_may_be_repeated_padded_and_in_any_order(n):
    rng = np.random.default_rng(0)
    edges = rng.integers(n, size=(3, 3 * n, 2))
    weights = rng.random((3, 3 * n))
    edges[0, :2], edges[1, -5:], weights[1, -5:], edges[2, 0] = [[0, 1], [1, 0]], -1, 0, n

    def value(weights, edges):
        solution = jaxsdp.solve(problems.maxcut_edges(edges, weights, n))
        return solution.objective, solution

    gradients, solutions = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(weights, edges)
    assert solutions.solved.tolist() == [True, True, False]
    for k in range(2):
        adjacency = np.zeros((n, n))
        np.add.at(adjacency, tuple(edges[k].T), weights[k])
        plain = jaxsdp.solve(problems.maxcut(adjacency + adjacency.T), tol=1e-7)
        assert float(solutions.objective[k]) == pytest.approx(float(plain.objective), rel=1e-4)
        np.testing.assert_allclose(gradients[k], (1 - plain.matrix()[*edges[k].T]) / 2, atol=2e-3)
        concrete = jaxsdp.solve(problems.maxcut_edges(edges[k], weights[k], n))
        assert float(concrete.objective) == pytest.approx(float(plain.objective), rel=1e-4)
    with pytest.raises(ValueError, match="an end that is not from 0 to"):
        problems.maxcut_edges(edges[2], weights[2], n)


def test_weights_that_may_be_in_networkxs_order_get_a_warning():
    graph = networkx.Graph([(0, 1), (2, 3), (0, 3), (0, 2)])
    assert graphs.edge_list(graph).tolist() == [[0, 1], [0, 2], [0, 3], [2, 3]]
    with pytest.warns(UserWarning, match="edge_list") as caught:
        problems.maxcut(graph, weights=jnp.ones(4))
    assert caught[0].filename == __file__


def test_small_graphs_share_compiled_code():
    compiled = []

    def note(event, duration_secs, **_):
        compiled.extend(
            [event] * ("backend_compile" in event or "lowering" in event or "jaxpr_to_mlir" in event)
        )

    def best_cut(n):
        problem = problems.maxcut(1 - np.eye(n))
        solution = jaxsdp.solve(problem)
        assert solution.solved and len(solution.factor) == n
        return np.asarray(problems.round_cut(problem, solution).value)

    best_cut(10)
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        assert [best_cut(n) for n in (2, 9, 16, 32)] == [1, 20, 64, 256]
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert not compiled
