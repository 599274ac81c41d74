import itertools

import numpy as np
import pytest

from jaxsdp import io
from jaxsdp.io import qaplib


def tour(kind, n, body):
    return f"DIMENSION: {n}\nEDGE_WEIGHT_TYPE: {kind}\n{body}\n EOF\n"


@pytest.mark.parametrize(
    ("side", "diagonal", "along"), [*itertools.product(("UPPER", "LOWER"), ("", "_DIAG"), ("ROW", "COL"))]
)
def test_every_explicit_layout(saved, side, diagonal, along):
    half = np.random.default_rng(0).integers(1, 99, (5, 5))
    matrix = half + half.T
    places = [(a, b) if along == "ROW" else (b, a) for a in range(5) for b in range(5)]
    kept = [(i, j) for i, j in places if (bool(diagonal) if i == j else (i < j) == (side == "UPPER"))]
    body = f"EDGE_WEIGHT_FORMAT: {side}{diagonal}_{along}\nEDGE_WEIGHT_SECTION\n"
    problem = io.read_qap(saved(tour("EXPLICIT", 5, body + " ".join(str(matrix[at]) for at in kept))))
    np.testing.assert_array_equal(problem.B, matrix * (1 - np.eye(5)))


def test_an_asymmetric_tour_keeps_its_direction(saved):
    body = "TYPE: ATSP\nEDGE_WEIGHT_FORMAT: FULL_MATRIX\nEDGE_WEIGHT_SECTION\n9999 1\n2 9999"
    problem = io.read_qap(saved(tour("EXPLICIT", 2, body)))
    assert (problem.B.tolist(), problem.coordinates, problem.format) == ([[0, 1], [2, 0]], None, "tsplib")


@pytest.mark.parametrize(
    ("kind", "distance"),
    [
        ("EUC_2D", 50),
        ("CEIL_2D", 51),
        ("MAN_2D", 70),
        ("MAX_2D", 40),
        ("ATT", 16),
        ("EUC_3D", 130),
        ("MAN_3D", 190),
    ],
)
def test_distances(saved, kind, distance):
    points = "1 0 0 0\n2 30 40.2 120" if "3D" in kind else "1 0 0\n2 30 40.2"
    problem = io.read_qap(saved(tour(kind, 2, f"NODE_COORD_SECTION\n{points}")))
    assert problem.B[0, 1] == distance and problem.coordinates.tolist() == [[0, 0], [30, 40.2]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (tour("XRAY1", 2, ""), "line 2: unknown EDGE_WEIGHT_TYPE 'XRAY1'"),
        (tour("EUC_2D", 2, "TYPE: CVRP"), "line 3: unknown TYPE"),
        (tour("EUC_2D", 2, "NODE_COORD_SECTION\n1 0 0"), "line 3: .*cut short"),
        (tour("EUC_2D", 2, "NODE_COORD_SECTION\n1 0 0\n1 2 2"), "line 5: city '1' is repeated"),
        (tour("EUC_2D", 2, "NODE_COORD_SECTION\n1 0 0\n2 inf 2"), "line 5: the entry 'inf'"),
        (tour("EUC_2D", 2, "FIXED_EDGES_SECTION\n1 2\n-1"), "line 3: fixed edges"),
        ("2\n0 1\n1 0\n0 2\n", "line 1: the header promises 8 entries"),
        ("2 4\n0 1\n1 0\n0 2\n2\n", "line 1: the header promises 8 entries"),
    ],
)
def test_faults_name_the_line_and_the_cause(saved, content, message):
    with pytest.raises(io.FormatError, match=message):
        io.read_qap(saved(content))


def test_published_solutions_have_their_cost(data):
    for row in (data / "qaplib" / "reference.tsv").read_text().splitlines()[1:]:
        name, _, value, *_, stored = row.split("\t")
        problem = io.read_qap(data / "qaplib" / f"{name}.dat")
        cost, p = qaplib.read_solution(data / "qaplib" / f"{name}.sln")
        p = np.argsort(p) if stored == "inverse" else p
        assert np.sum(problem.A * problem.B[p][:, p]) == cost == float(value), name


def shortest_tour(distances):
    """Held and Karp's recursion over the sets of visited cities, from the last city."""
    n = len(distances) - 1
    sets, best = np.arange(2**n), np.full((2**n, n), np.inf)
    best[1 << np.arange(n), np.arange(n)] = distances[n, :n]
    for size, city in itertools.product(range(2, n + 1), range(n)):
        chosen = sets[(np.bitwise_count(sets) == size) & (sets >> city & 1 == 1)]
        best[chosen, city] = np.min(best[chosen ^ (1 << city)] + distances[:n, city], axis=1)
    return np.min(best[-1] + distances[:n, n])


@pytest.mark.parametrize(("name", "optimum"), [("burma14", 3323), ("ulysses16", 6859), ("gr17", 2085)])
def test_published_tours_are_the_shortest(data, name, optimum):
    assert shortest_tour(io.read_qap(data / "tsplib" / f"{name}.tsp").B) == optimum


def test_places_on_earth_are_drawn_by_longitude_and_latitude(saved):
    problem = io.read_qap(saved(tour("GEO", 2, "NODE_COORD_SECTION\n1 16.30 96.15\n2 -16.30 0")))
    np.testing.assert_allclose(problem.coordinates, [[96.25, 16.5], [0, -16.5]])
