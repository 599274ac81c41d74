import csv

import jax
import jax.numpy as jnp
import networkx
import numpy as np
import pytest
import scipy.sparse

import jaxsdp
from jaxsdp import io, problems
from tests import reference


def solve_and_round(graph, **options):
    problem = problems.maxcut(graph)
    solution = jaxsdp.solve(problem)
    return solution, problems.round_cut(problem, solution, **options)


@pytest.mark.parametrize("family", reference.FAMILIES)
def test_polishing_finds_the_optimum_of_small_graphs(family):
    for seed in range(6):
        adjacency = reference.FAMILIES[family](10, np.random.default_rng(seed)) * (1, 1e-8, 1e8)[seed % 3]
        solution, cut = solve_and_round(adjacency, key=seed)
        best, noise = reference.brute_force_cut(adjacency), 1e-13 * np.abs(adjacency).sum()
        assert cut.rounded_value <= cut.value <= solution.bound
        assert cut.value == pytest.approx(best, rel=1e-6, abs=noise)


@pytest.mark.parametrize("family", ["signed", "hubs", "complete", "no edges"])
def test_both_cuts_weigh_what_they_say_and_no_flip_helps(family):
    adjacency = reference.FAMILIES[family](400, np.random.default_rng(0))
    for sweeps in (0, None):
        solution, cut = solve_and_round(adjacency, sweeps=sweeps)
        sides = np.asarray(cut.assignment)
        assert set(sides) <= {-1, 1}
        assert cut.value == pytest.approx(reference.cut_weight(adjacency, sides))
        assert cut.rounded_value == pytest.approx(reference.cut_weight(adjacency, cut.rounded_assignment))
        assert (sides * (adjacency @ sides)).max() <= 1e-5
        if adjacency.min() >= 0:
            assert cut.rounded_value >= 0.878 * solution.objective


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("penalty", [1e2, 1e4, 1e8, 1e18])
def test_a_heavy_negative_edge_loosens_neither_the_tolerance_nor_the_cut(penalty, x64):
    adjacency = networkx.to_numpy_array(networkx.petersen_graph())
    adjacency[0, 1] = adjacency[1, 0] = -penalty
    with jax.enable_x64(x64):
        solution, cut = solve_and_round(adjacency)
    objective, bound = float(solution.objective), float(solution.bound)
    assert bound >= 12
    assert not solution.solved or bound - objective <= 1e-4 * 14
    assert solution.solved or not (x64 and penalty <= 1e4)
    assert float(cut.value) == reference.cut_weight(adjacency, cut.assignment)


def test_every_form_of_a_graph_gives_the_same_problem():
    graph = networkx.petersen_graph()
    dense = networkx.to_numpy_array(graph)
    forms = [
        graph,
        dense,
        dense.tolist(),
        dense > 0,
        dense.astype(np.uint8),
        jnp.asarray(dense),
        dense + np.eye(10),
    ]
    for form in [
        *forms,
        scipy.sparse.csr_matrix(dense),
        scipy.sparse.coo_array(dense),
        scipy.sparse.lil_array(dense),
    ]:
        solution, cut = solve_and_round(form)
        assert solution.objective - 1e-12 <= 12.5 <= solution.bound
        assert cut.value == 12


def test_the_callers_matrix_is_left_alone():
    # Unsorted, with a repeated entry, an explicit zero and a loop.
    parts = (np.array([1.0, 0, 1, 5, 2, 0]), np.array([1, 2, 1, 0, 0, 0]), np.array([0, 4, 5, 6]))
    matrix = scipy.sparse.csr_array(tuple(part.copy() for part in parts), shape=(3, 3))
    assert solve_and_round(matrix)[1].value == 2
    for now, before in zip((matrix.data, matrix.indices, matrix.indptr), parts, strict=True):
        np.testing.assert_array_equal(now, before)


@pytest.mark.parametrize(
    ("graph", "cause"),
    [
        (np.ones((2, 3)), "square"),
        (np.ones(3), "square"),
        (np.ones((0, 0)), "at least one row"),
        (np.triu(np.ones((3, 3))), r"symmetric, but entry \(0, 1\)"),
        (np.full((2, 2), np.nan), "NaN"),
        (scipy.sparse.csr_array(np.full((2, 2), np.inf)), "infinite"),
        (np.ones((2, 2), complex), "real"),
        (np.full((2, 2), 1e300), "scale the weights"),
        ("G22", "read_graph"),
        (networkx.DiGraph([(0, 1)]), "undirected"),
        (networkx.Graph(), "no vertices"),
    ],
)
def test_bad_graphs_are_refused_with_the_cause(graph, cause):
    with pytest.raises((TypeError, ValueError), match=f"^graph.*{cause}"):
        problems.maxcut(graph)


def test_weights_that_float32_would_flush_to_zero_are_refused(x32):
    with pytest.raises(ValueError, match="float32"):
        problems.maxcut(1e-42 * reference.cycle(5))


def test_a_solution_of_another_graph_is_refused():
    solution, _ = solve_and_round(reference.cycle(10))
    with pytest.raises(ValueError, match="11 vertices"):
        problems.round_cut(problems.maxcut(reference.cycle(11)), solution)
    with pytest.raises(ValueError, match="vmap"):
        problems.round_cut(jax.vmap(problems.maxcut)(np.stack([reference.cycle(10)] * 2)), solution)


def published(folder):
    with (folder / "reference.tsv").open() as file:
        return {row["name"]: row for row in csv.DictReader(file, delimiter="\t")}


@pytest.mark.parametrize("name", ["G18", "G48", "G55"])
def test_gset_values_and_cuts(data, name):
    row, problem = published(data / "gset")[name], problems.maxcut(io.read_graph(data / "gset" / name))
    solution = jaxsdp.solve(problem, tol=1e-6)
    assert solution.solved
    assert float(f"{solution.objective:.5g}") == float(row["sdp_value_5_digits"])
    assert problems.round_cut(problem, solution).value >= 0.98 * float(row["best_known_cut"])


def test_biq_mac_optima(data):
    folder = data / "graphs" / "biqmac"
    for name, row in published(folder).items():
        assert solve_and_round(io.read_graph(folder / name))[1].value == float(row["optimal_cut"]), name


@pytest.mark.parametrize("maximize", [False, True])
def test_any_problem_with_a_unit_diagonal_is_rounded_in_its_own_terms(maximize):
    rng = np.random.default_rng(0)
    C = reference.signed(10, rng) + np.diag(rng.normal(size=10))
    problem = jaxsdp.sdp(C, jaxsdp.operators.diagonal(10), 1.0, offset=3.0, maximize=maximize)
    solution = jaxsdp.solve(problem)
    cut = problems.round_cut(problem, solution)
    signs = 1 - 2 * (np.arange(2**10)[:, None] >> np.arange(10) & 1)
    values = np.einsum("ki,ij,kj->k", signs, C, signs) + 3
    spins = np.asarray(cut.assignment, float)
    assert [cut.value, spins @ C @ spins + 3] == pytest.approx(
        [values.max() if maximize else values.min()] * 2
    )
    for A, b in ((jaxsdp.operators.diagonal(10), 2.0), (np.eye(10)[None], np.ones(1))):
        with pytest.raises(ValueError, match="only constraints are diag"):
            problems.round_cut(jaxsdp.sdp(C, A, b), solution)
