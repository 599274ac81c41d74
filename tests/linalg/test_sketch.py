import jax
import numpy as np
import pytest

from jaxsdp.linalg.sketch import Sketch
from tests.cases import gaussian

pytestmark = pytest.mark.inner


@jax.jit(static_argnums=(1, 2))
def reconstruct(factor, rank, correct_trace=False):
    sketch = Sketch.of_zero(len(factor), rank, factor.dtype, jax.random.key(0)).updated(0.0, 1.0, factor)
    return jax.vmap(sketch.test_column, out_axes=1)(np.arange(rank)), *sketch.reconstruct(correct_trace)


@pytest.mark.parametrize("field", ["real", "complex"])
def test_the_errors_are_exact_and_the_trace_can_be_corrected(field):
    factor = gaussian(np.random.default_rng(0), (40, 20), field) * 0.7 ** np.arange(20)
    X = factor @ factor.conj().T
    omega, found, errors = map(np.asarray, reconstruct(factor, 6))
    image = X @ omega
    np.testing.assert_allclose(
        found @ found.conj().T, image @ np.linalg.solve(omega.conj().T @ image, image.conj().T), atol=1e-9
    )
    nuclear = [np.linalg.norm(X - found[:, :r] @ found[:, :r].conj().T, "nuc") for r in range(1, 7)]
    np.testing.assert_allclose(errors, nuclear, rtol=1e-9)
    lengths = np.sum(np.abs(reconstruct(factor, 6, True)[1]) ** 2, axis=0)
    np.testing.assert_allclose(lengths, np.sum(np.abs(found) ** 2, axis=0) + errors[-1] / 6)


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float32, 1e-3), (np.float64, 1e-10)])
def test_a_large_matrix_of_lower_rank_is_recovered_at_any_scale(dtype, accuracy):
    factor = np.random.default_rng(0).normal(size=(100_000, 2))
    for scale in (0, 1e-12, 1e12):
        _, found, errors = reconstruct((scale * factor).astype(dtype), 10)
        found = np.asarray(found, float)[:50]
        np.testing.assert_allclose(
            found @ found.T, scale**2 * factor[:50] @ factor[:50].T, atol=accuracy * scale**2
        )
        assert errors[1] <= accuracy * 2e5 * scale**2
