import numpy as np
import pytest
import scipy.sparse

from jaxsdp import graphs, sparsity


def shuffled_band(rng, n=40):
    """A band with a hub, in a random order."""
    pattern = np.abs(np.subtract.outer(range(n), range(n))) <= 2
    pattern[0] = pattern[:, 0] = True
    order = rng.permutation(n)
    return pattern[order][:, order]


def test_the_example_of_the_paper_gives_its_index_sets():
    reach = [3, 1, 3, 1, 2, 1, 0]
    found = sparsity.structure(np.eye(7) + np.eye(7)[np.arange(7) + reach], reorder=False)
    assert found.reach.tolist() == reach
    assert [(block + 1).tolist() for block in found.blocks] == [
        [1, 2, 3],
        [1, 3, 4],
        [3, 4, 5],
        [3, 5, 6],
        [5, 6, 7],
    ]
    assert [(part + 1).tolist() for part in found.overlaps] == [[], [1, 3], [3, 4], [3, 5], [5, 6]]


def test_reordering_finds_a_hidden_band():
    pattern = shuffled_band(np.random.default_rng(0))
    widths = [max(map(len, sparsity.structure(pattern, reorder=choice).blocks)) for choice in (False, True)]
    assert widths[0] > 15 and widths[1] == 4


@pytest.mark.parametrize("seed", range(4))
def test_a_matrix_is_split_into_blocks_exactly_when_it_is_semidefinite(seed):
    rng = np.random.default_rng(seed)
    pattern = shuffled_band(rng)
    matrix = pattern * (
        rng.normal(size=pattern.shape) + (1j * rng.normal(size=pattern.shape) if seed % 2 else 0)
    )
    matrix += matrix.conj().T
    matrix -= np.linalg.eigvalsh(matrix)[0] * np.eye(40)
    found, total = sparsity.structure(pattern), np.zeros_like(matrix)
    for rows, block in zip(found.blocks, sparsity.split(matrix + 1e-7 * np.eye(40), found), strict=True):
        assert np.linalg.eigvalsh(block)[0] > -1e-9
        total[np.ix_(rows, rows)] += block
    np.testing.assert_allclose(total, matrix, atol=1e-6)
    with pytest.raises(ValueError, match="not positive semidefinite"):
        sparsity.split(matrix - 1e-3 * np.eye(40), found)
    with pytest.raises(ValueError, match="outside"):
        sparsity.split(matrix + 1, found)


@pytest.mark.parametrize("rank", [2, 40])
def test_a_completion_agrees_on_the_pattern(rank):
    rng = np.random.default_rng(0)
    pattern, root = shuffled_band(rng), rng.normal(size=(40, rank)) + 1j * rng.normal(size=(40, rank))
    partial, found = pattern * (root @ root.conj().T), sparsity.structure(pattern)
    assert np.linalg.eigvalsh(partial)[0] < 0 or rank == 40
    assert sparsity.is_completable(partial, found)
    factor = sparsity.complete(scipy.sparse.csr_array(partial), found)
    assert factor.shape == (40, 4)
    np.testing.assert_allclose(pattern * (factor @ factor.conj().T), partial, atol=1e-6)
    assert not sparsity.is_completable(partial - 0.9 * np.diag(partial.diagonal()), found)
    with pytest.raises(ValueError, match="no positive semidefinite completion"):
        sparsity.complete(-partial, found)


def test_the_generated_graphs_have_the_sizes_in_the_papers():
    assert (graphs.staircase(4999, 2).shape[0], graphs.staircase(4999, 2).nnz // 2) == (10_000, 44_988)
    assert graphs.staircase(1666, 6).nnz // 2 == 144_921
    sizes = [
        (graphs.petersen(20, 2), 40, 720),
        (graphs.helm(21), 43, 840),
        (graphs.jahangir(19, 3), 58, 1577),
    ]
    for graph, n, missing in sizes:
        assert (graph.shape[0], n * (n - 1) // 2 - graph.nnz // 2) == (n, missing)
