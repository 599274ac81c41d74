"""The forms that save memory on a large graph, reached here at small sizes."""

import jax
import numpy as np
import pytest

import jaxsdp
from jaxsdp import io, problems
from jaxsdp.driver import choice
from jaxsdp.io import source
from jaxsdp.io.graphs import gset
from jaxsdp.linalg import memory
from jaxsdp.model import costs
from jaxsdp.model.graph import random_graph
from jaxsdp.solvers.low_rank import method
from tests import reference


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(method, "_WHOLE_PRODUCT_ENTRIES", 0)
    monkeypatch.setattr(costs, "_ROWS_AT_ONCE", 64)
    monkeypatch.setattr(memory, "MANY_ROWS", 0)
    jax.clear_caches()
    yield
    jax.clear_caches()


def test_a_factor_that_would_not_fit_gives_way_to_a_sample(as_if_large, monkeypatch):
    adjacency = random_graph(300, 900, 0).adjacency
    problem, cost = problems.maxcut(adjacency), reference.cost(adjacency.toarray())
    np.testing.assert_allclose(problem.cost.row_sums, np.abs(cost).sum(axis=1))
    wide = jaxsdp.solve(problem, jaxsdp.LowRank(rank=40))
    reference.check_solution(cost, wide, 1e-4)

    monkeypatch.setattr(memory, "available", lambda: 100_000)
    assert "would take" in choice.default(problem).reason
    sampled = jaxsdp.solve(problem, tol=0.05)
    assert sampled.solved and sampled.samples is not None and sampled.bound >= wide.objective
    assert problems.round_cut(problem, sampled).rounded_value >= 0.75 * wide.objective


@pytest.mark.parametrize("end", ["\n", " \r\n"])
def test_a_file_that_is_read_in_pieces_gives_the_same_graph_or_the_line_of_its_fault(tmp_path, end):
    rng, path = np.random.default_rng(0), tmp_path / "graph"
    pairs = np.unique(np.sort(rng.integers(1, 10**5, (80_000, 2))), axis=0)
    lines = [f"{j} {i} {weight:.3f}" for (i, j), weight in zip(pairs, rng.random(len(pairs)), strict=True)]

    def read(*more, above=()):
        path.write_bytes(end.join([*above, f"100000 {len(lines) + len(more)}", *lines, *more]).encode())
        return io.read_graph(path)

    whole, in_pieces = read(above=["# a comment"]), read()
    assert (whole.adjacency != in_pieces.adjacency).nnz == 0
    assert (whole.edges, whole.notes, whole.format) == (in_pieces.edges, in_pieces.notes, in_pieces.format)
    with source.opened(path, True) as opened:
        assert gset.read_in_pieces(opened, None) is not None
    for fault in ("1 2", "0 1 1", "1 2 nan", "1 2.5 1", f"{pairs[0, 0]} {pairs[0, 1]} 7"):
        with pytest.raises(io.FormatError, match=f"{len(lines) + 2}"):
            read(fault)
