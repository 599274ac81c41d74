import json

import networkx
import numpy as np
import pytest

import jaxsdp
from jaxsdp import problems
from tests import reference

GRAPHS = {
    "Petersen": (networkx.to_numpy_array(networkx.petersen_graph()), 4, 4),
    "Paley": (reference.paley(29), 29**0.5, 4),
    "no edges": (np.zeros((3, 3)), 3, 3),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_theta_has_its_closed_form_and_rounds_to_a_largest_stable_set(name):
    adjacency, theta, largest = GRAPHS[name]
    problem = problems.lovasz_theta(adjacency)
    solution = jaxsdp.solve(problem, tol=1e-8)
    assert solution.solved and solution.objective == pytest.approx(theta, rel=1e-8)

    half = np.zeros_like(adjacency)
    half[np.nonzero(np.triu(adjacency))] = solution.y / 2
    assert theta - 1e-13 <= np.linalg.eigvalsh(1 - half - half.T)[-1] <= solution.bound
    found = problems.round_stable_set(problem, solution)
    assert int(found.size) == int(found.members.sum()) == largest
    assert not adjacency[np.ix_(found.members, found.members)].any()


def test_the_command_bounds_cliques(python, tmp_path):
    graph = networkx.complement(networkx.petersen_graph())
    edges = "".join(f"e {i + 1} {j + 1}\n" for i, j in graph.edges)
    (tmp_path / "g.clq").write_text(f"c a title\np edge 10 30\n{edges}")
    run = python("-m", "jaxsdp", "theta", "g.clq", "--complement", "--json", "--out", "r.npz", cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    printed, members = json.loads(run.stdout), np.flatnonzero(np.load(tmp_path / "r.npz")["members"])
    assert (printed["size"], printed["edges"], graph.subgraph(members).size()) == (4, 30, 6)
    assert 4 <= printed["bound"] <= 4.001
