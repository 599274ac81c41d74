import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxsdp.linalg import sparse
from jaxsdp.linalg.colouring import colour
from jaxsdp.linalg.sliced_ell import tile
from jaxsdp.model.graph import from_edges
from tests import reference

pytestmark = pytest.mark.inner


@pytest.mark.parametrize("family", reference.FAMILIES)
def test_products_and_sweeps_match_dense_numpy(family):
    rng, n = np.random.default_rng(0), 301
    dense = reference.FAMILIES[family](n, rng)
    matrix = scipy.sparse.csr_array(dense)
    tiling, values = tile(matrix)
    block = rng.normal(size=(n, 3))
    scale = np.abs(dense).sum(axis=1).max() + 1
    for operand in (block, block[:, 0]):
        result = jax.jit(sparse.product)(tiling, values, operand)
        np.testing.assert_allclose(result, dense @ operand, atol=1e-13 * scale)

    def update(rows, current, field):
        return current / 2 + field / scale + rows[:, None] / n

    # Gauss-Seidel, one row at a time in the order of the colours.
    expected = block.copy()
    for i in np.argsort(colour(matrix)):
        expected[i] = expected[i] / 2 + dense[i] @ expected / scale + i / n
    swept = jax.jit(sparse.sweep, static_argnums=3)(tiling, values, block, update)
    np.testing.assert_allclose(swept, expected, atol=1e-6)


def test_a_wide_complex_block_is_multiplied_in_groups(monkeypatch):
    monkeypatch.setattr(sparse.memory, "entries", lambda *_: 1)
    rng = np.random.default_rng(1)
    upper = np.triu(reference.hubs(200, rng) * np.exp(6j * rng.random((200, 200))))
    dense = upper + upper.conj().T
    tiling, values = tile(scipy.sparse.csr_array(dense))
    for width in (5, 8):
        block = rng.normal(size=(200, width))
        np.testing.assert_allclose(
            sparse.product(tiling, values, jnp.asarray(block)), dense @ block, atol=1e-12
        )


@pytest.mark.parametrize("seed", range(20))
def test_colourings_are_proper_and_bipartite_graphs_get_two(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 200))
    dense = reference.random(n, rng, degree=rng.uniform(0, 40))
    side = rng.integers(2, size=n)
    for graph, most in ((dense, dense.sum(axis=1).max() + 1), (dense * (side[:, None] != side), 2)):
        colours = colour(scipy.sparse.csr_array(graph))
        assert not graph[colours[:, None] == colours].any()
        assert 0 <= colours.min() <= colours.max() < most


def test_a_hub_does_not_inflate_the_storage():
    n = 200_000
    star = from_edges(n, np.zeros(n - 1, int), np.arange(1, n), np.ones(n - 1))
    tiling, values = tile(star.adjacency)
    assert values.size < 4 * star.adjacency.nnz
    assert tiling.chain < n / 40
