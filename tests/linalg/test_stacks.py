import jax.numpy as jnp
import numpy as np
import pytest

from jaxsdp.linalg import blocks, eigenvalue_bounds
from jaxsdp.linalg.stacks import Stacks
from tests import cases

pytestmark = pytest.mark.inner

# The second block is padded to the order of the first.
MEMBERS = [[0, 3, 5], [1, 6, 8]], [[2], [4], [7]]
LABELS = np.array([0, 1, 2, 0, 3, 0, 1, 4])


@pytest.mark.parametrize("field", ["real", "complex"])
def test_a_block_diagonal_matrix_and_its_vector_agree(field):
    stacks = Stacks(tuple(jnp.array(rows, jnp.uint32) for rows in MEMBERS), n=8)
    matrix = cases.hermitian(np.random.default_rng(0), (8, 8), field) * (LABELS[:, None] == LABELS)
    identity = stacks.identity_image(matrix.dtype)
    vector = stacks.from_image(matrix @ identity)
    rows, columns = np.array(np.nonzero(matrix), np.uint32)
    np.testing.assert_array_equal(vector[stacks.places(rows, columns)], matrix[rows, columns])
    np.testing.assert_allclose(
        stacks.to_image(stacks.from_factor(vector)), matrix @ matrix @ identity, atol=1e-14
    )

    largest = np.linalg.eigvalsh(matrix)[-1]
    bracket = eigenvalue_bounds.largest_on_blocks(stacks, vector, jnp.ones(8))
    assert bracket.lower == pytest.approx(largest) and largest <= bracket.upper <= largest + 1e-13
    shifted = [vector - stacks.from_diagonal(jnp.full(8, largest + margin)) for margin in (1e-12, -1e-12)]
    assert eigenvalue_bounds.is_negative(stacks, jnp.stack(shifted)).tolist() == [True, False]


@pytest.mark.parametrize("order", [1, 4, 30])
def test_the_step_to_the_boundary_is_estimated_to_a_share_of_the_norm(order):
    rng = np.random.default_rng(0)
    changes = cases.hermitian(rng, (50, order, order), "complex") + rng.normal(size=(50, 1, 1)) * np.eye(
        order
    )
    rates = blocks.shrink_rates(jnp.broadcast_to(jnp.eye(order), changes.shape), changes)
    errors = np.abs(rates + np.linalg.eigvalsh(changes)[:, 0]) / np.linalg.norm(changes, axis=(1, 2))
    assert errors.max() < 0.01
