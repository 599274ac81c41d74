"""Cholesky's test on a band, and deflated Lanczos, on both sides of a known largest eigenvalue."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxsdp.linalg import banded, deflation, sliced_ell
from tests import reference

pytestmark = pytest.mark.inner


def strip(rng):
    """A shuffled grid of 60 by 7 points."""
    paths = [np.eye(size, k=1) for size in (60, 7)]
    upper = np.kron(paths[0], np.eye(7)) + np.kron(np.eye(60), paths[1])
    order = rng.permutation(420)
    return (upper + upper.T)[order][:, order]


@pytest.mark.parametrize("field", [float, complex])
@pytest.mark.parametrize(("pattern", "blocks"), [(strip, 18), (lambda rng: reference.hubs(150, rng), 1)])
def test_a_band_is_definite_exactly_when_the_dense_matrix_is(pattern, blocks, field):
    rng = np.random.default_rng(0)
    upper = np.triu(pattern(rng), 1)
    upper = upper * (
        rng.normal(size=upper.shape) + (1j * rng.normal(size=upper.shape) if field is complex else 0)
    )
    matrix = upper + upper.conj().T
    diagonal = rng.normal(size=len(matrix))
    least = np.linalg.eigvalsh(matrix + np.diag(diagonal))[0]
    tiling, values = sliced_ell.tile(scipy.sparse.csr_array(matrix))
    band = banded.lay_out(tiling, values, int)
    assert len(band.rows) == blocks
    test = jax.jit(banded.is_definite)
    assert test(band, values, diagonal - least + 1e-9)
    assert not test(band, values, diagonal - least - 1e-9)


def test_a_random_graph_has_no_affordable_band():
    matrix = scipy.sparse.csr_array(reference.random(1500, np.random.default_rng(0)))
    assert banded.lay_out(*sliced_ell.tile(matrix), int) is None


@jax.jit
def proofs(values, block, steps):
    """Of the aim 1e-4, from 20 starts. A diagonal matrix is as good as any other."""

    def one(key):
        def product(x):
            return (values * x.T).T

        start = jax.random.normal(key, values.shape)
        limits = {"aim": jnp.float64(1e-4), "norm": jnp.float64(1), "risk": 1e-9, "steps": steps}
        return deflation.try_aim(product, block, start, **limits).is_proved

    return jax.lax.map(one, jax.random.split(jax.random.key(0), 20))


@pytest.mark.parametrize("noise", [0, 1e-6, 1e-4])
def test_deflation_proves_a_true_limit_in_few_steps_and_never_a_false_one(noise):
    values = np.r_[0.9e-4, np.zeros(5), np.linspace(-1, -0.05, 494)]
    block = np.eye(500, 6) + noise * np.random.default_rng(0).normal(size=(500, 6)) * (values < 0)[:, None]
    assert proofs(values, block, 100).all()  # plain Lanczos takes several times as many
    for hidden in (0, 3, 6, 499):  # within the block's span, and outside it
        raised = values.copy()
        raised[hidden] = 1.001e-4
        assert not proofs(raised, block, 3000).any()
    block[:, 1:] = block[:, :1]  # a factor of too low a rank only makes the proof longer
    assert proofs(values, block, 3000).all()
    assert not proofs(np.r_[values[:-1], 1.001e-4], block, 3000).any()
