import sys

import numpy as np
import pytest

from bench import graphs, maxcut, process
from bench.peers import PEERS
from jaxsdp import io
from jaxsdp.model.graph import from_edges, random_graph


def test_generated_graphs_have_their_sizes_and_survive_a_file(tmp_path):
    assert random_graph(10, 45, 0).edges == random_graph(1000, 45, 0).edges == 45
    assert 280 < graphs.triangulation(100).edges <= 3 * 100 - 6
    torus = graphs.torus(6)
    assert (abs(torus.adjacency).sum(axis=1) == 4).all()
    graphs.write_gset(torus, tmp_path / "torus")
    assert (io.read_graph(tmp_path / "torus").adjacency != torus.adjacency).nnz == 0


@pytest.mark.parametrize("peer", PEERS, ids=lambda peer: peer.name)
def test_each_peer_that_is_here_is_given_the_right_problem(peer, tmp_path):
    program = peer.find()
    if program is None:
        pytest.skip(f"{peer.name} is not installed")
    cycle = from_edges(31, np.arange(31), np.roll(np.arange(31), 1), np.ones(31))
    run = process.measure([program, *peer.arguments(cycle, 1e-6, tmp_path)], 60, peer.accept)
    assert peer.objective(run.output) == pytest.approx(15.5 * (1 + np.cos(np.pi / 31)), rel=1e-3)


def test_memory_is_the_childs_own_and_failures_are_named():
    assert process.measure([sys.executable, "-c", "pass"], 60).megabytes < 50
    assert process.measure([sys.executable, "-c", "b'x' * 200_000_000"], 60).megabytes > 200
    assert process.measure([sys.executable, "-c", "exit(3)"], 60).failure.startswith("exit code 3")
    assert process.measure([sys.executable, "-c", "while True: pass"], 0.2).failure == "stopped at 0.2 s"


def test_a_published_value_outside_the_bracket_is_caught():
    assert maxcut._brackets({"objective": 12083.16, "bound": 12084.3}, "12083")
    assert not maxcut._brackets({"objective": 12083.6, "bound": 12084.3}, "12083")
    assert not maxcut._brackets({"objective": 12083.1, "bound": 12083.19}, 12083.19766)
