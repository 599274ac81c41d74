import dataclasses

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxsdp
from jaxsdp import LowRank, Status, problems
from tests import reference
from tests.reference import FAMILIES, check_solution, cost


@jax.jit
def solve_traced(adjacency, tol):
    return jaxsdp.solve(problems.maxcut(adjacency), tol=tol)


# Each large sparse pattern is compiled anew, so only some are solved, in one precision. These four share
# theirs.
SAME_PATTERN = ["random", "signed", "negative", "mixed scales"]
IN_FLOAT64 = ["hubs", "complete", "no edges"]
LARGE_IN_FLOAT32 = [*SAME_PATTERN, "star", "clique with a tail"]


def graph(family, n, seed=0):
    return FAMILIES[family](n, np.random.default_rng(seed))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("n", [3, 10, 60])
def test_small_graphs_over_many_seeds_and_scales(family, n):
    for seed in range(12):
        adjacency = graph(family, n, seed) * (1, 1e-8, 1e8)[seed % 3]
        tol = (1e-4, 1e-6)[seed % 2]
        check_solution(cost(adjacency), jaxsdp.solve(problems.maxcut(adjacency), tol=tol, key=seed), tol)


@pytest.mark.parametrize("family", SAME_PATTERN + IN_FLOAT64)
def test_larger_graphs_whose_bound_comes_from_lanczos(family):
    adjacency = graph(family, 400)
    for seed in range(6):
        scaled = adjacency * (1, 1e-8, 1e8)[seed % 3]
        problem, tol = problems.maxcut(scipy.sparse.csr_array(scaled)), (1e-4, 1e-6)[seed % 2]
        check_solution(cost(scaled), jaxsdp.solve(problem, tol=tol, key=seed), tol)
        for steps in (0, 1, 5, 30):
            check_solution(cost(scaled), jaxsdp.solve(problem, tol=1e-6, key=seed, max_steps=steps))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("dtype", "tol"), [(np.float32, 1e-4), (np.float64, 1e-6)])
def test_larger_traced_graphs_which_are_dense_whatever_their_pattern(family, dtype, tol):
    adjacency = graph(family, 300).astype(dtype)
    check_solution(cost(adjacency.astype(float)), solve_traced(adjacency, tol), tol)


@pytest.mark.parametrize(
    ("family", "n"), [(family, 60) for family in FAMILIES] + [(family, 400) for family in LARGE_IN_FLOAT32]
)
def test_the_default_tolerance_works_in_float32(family, n, x32):
    for seed, scale in enumerate((1, 1e-8, 1e8)):
        adjacency = graph(family, n) * scale
        problem = problems.maxcut(adjacency)
        solution = jaxsdp.solve(problem, key=seed)
        assert solution.factor.dtype == solution.y.dtype == np.float32
        check_solution(cost(adjacency), solution, 1e-4)
        for steps in (0, 1, 3, 30):
            check_solution(cost(adjacency), jaxsdp.solve(problem, key=seed, max_steps=steps))


@pytest.mark.parametrize("family", ["negative", "signed"])
def test_the_bound_is_the_sum_of_y_rounded_up_even_where_large_terms_cancel(family, x32):
    for seed in range(200):
        adjacency = graph(family, 60, seed) * 1e8
        solution = jaxsdp.solve(problems.maxcut(adjacency), key=2, max_steps=0)
        assert np.asarray(solution.y, float).sum() <= float(solution.bound)
        check_solution(cost(adjacency), solution)


@pytest.mark.parametrize("n", [60, 400])
def test_a_tolerance_beyond_float32_says_to_turn_x64_on(n, x32):
    adjacency = graph("random", n)
    solution = jaxsdp.solve(problems.maxcut(adjacency), tol=1e-8)
    assert solution.status == Status.NEEDS_X64
    assert "x64" in solution.status.message
    assert solution.gap < 1e-4
    check_solution(cost(adjacency), solution)


@pytest.mark.parametrize("n", [60, 700])
def test_tight_tolerances_in_float64(n):
    adjacency = graph("random", n)
    problem = problems.maxcut(adjacency)
    check_solution(cost(adjacency), jaxsdp.solve(problem, tol=1e-11), 1e-11)
    beyond = jaxsdp.solve(problem, tol=1e-18)
    assert beyond.status == Status.STALLED
    check_solution(cost(adjacency), beyond)


@pytest.mark.parametrize(
    ("adjacency", "value"),
    [
        (np.zeros((1, 1)), 0),
        (np.array([[0, 3.0], [3, 0]]), 3),
        (reference.cycle(5), 2.5 * (1 + np.cos(np.pi / 5))),
        (reference.cycle(301), 150.5 * (1 + np.cos(np.pi / 301))),
        (1 - np.eye(10), 25),
    ],
)
def test_closed_forms(adjacency, value):
    solution = jaxsdp.solve(problems.maxcut(adjacency), tol=1e-8)
    assert solution.solved
    assert solution.objective - 1e-12 <= value <= solution.bound <= value * (1 + 1e-8)


@pytest.mark.parametrize(("n", "rank"), [(60, 1), (400, 2)])
def test_the_rank_grows_when_the_certificate_asks(n, rank):
    adjacency = graph("random", n)
    solution = jaxsdp.solve(problems.maxcut(adjacency), LowRank(rank=rank), tol=1e-6)
    check_solution(cost(adjacency), solution, 1e-6)
    assert rank < solution.factor.shape[1] <= 24


@pytest.mark.parametrize(
    ("n", "solve", "solver"),
    [(400, jaxsdp.solve, LowRank(rank=2, max_rank=2)), (60, jax.jit(jaxsdp.solve), LowRank(rank=2))],
    ids=["by max_rank", "by jit"],
)
def test_a_rank_that_is_held_too_low_is_never_called_solved(n, solve, solver):
    adjacency = graph("random", n)
    solution = solve(problems.maxcut(adjacency), solver, tol=1e-6)
    assert solution.status == Status.RANK_LIMIT
    assert solution.factor.shape[1] == 2
    check_solution(cost(adjacency), solution)


def test_a_saddle_is_left_without_more_rank():
    # A cut is a stationary point of every rank. This one is not optimal for the relaxation.
    adjacency = graph("random", 400)
    problem, solver = problems.maxcut(adjacency), LowRank(rank=24, max_rank=24)
    first = jaxsdp.solve(problem, solver)
    factor = np.zeros((400, 24))
    factor[:, 0] = problems.round_cut(problem, first).assignment
    solution = jaxsdp.solve(problem, solver, init=dataclasses.replace(first, _factor=factor))
    check_solution(cost(adjacency), solution, 1e-4)


@pytest.mark.parametrize(("n", "maximize"), [(40, True), (300, False)])
def test_hermitian_costs_in_both_senses(n, maximize):
    rng = np.random.default_rng(0)
    upper = np.triu(graph("random", n) * np.exp(2j * np.pi * rng.random((n, n))))
    off_diagonal, diagonal = upper + upper.conj().T, rng.normal(size=n)
    matrix = scipy.sparse.csr_array(off_diagonal + np.diag(diagonal))
    problem = jaxsdp.sdp(matrix, jaxsdp.operators.diagonal(n), 1, maximize=maximize)
    solution = jaxsdp.solve(problem, tol=1e-6)
    assert solution.factor.dtype == np.complex128
    check_solution(off_diagonal + np.diag(diagonal), solution, 1e-6, sign=1 if maximize else -1)


@pytest.mark.parametrize("n", [60, 400])
def test_steps_in_a_scan_of_the_users_own_never_lose_ground(n):
    adjacency, solver = graph("signed", n), LowRank()
    problem = problems.maxcut(adjacency)
    first = solver.init(problem, jax.random.key(0))

    def step(state, _):
        return solver.step(problem, state), solver.iterate(problem, state).cost_value

    state, values = jax.lax.scan(step, first, length=300)
    assert np.diff(values).min() >= -1e-12 * values[-1]
    assert solver.solution(problem, state).steps == 300
    check_solution(cost(adjacency), solver.solution(problem, state), 1e-4)
    assert solver.solution(problem, first).status == Status.MAX_STEPS
    check_solution(cost(adjacency), solver.solution(problem, first))


@pytest.mark.parametrize("settings", [{"rank": 0}, {"rank": 2.5}, {"max_rank": -1}])
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=f"^{next(iter(settings))} must be"):
        LowRank(**settings)
