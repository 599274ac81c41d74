import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsdp.linalg.lanczos import largest_eigenpair

pytestmark = pytest.mark.inner


def gaussian(rng, shape, dtype):
    imaginary = 1j * rng.normal(size=shape) if np.issubdtype(dtype, np.complexfloating) else 0
    return rng.normal(size=shape) + imaginary


def with_spectrum(values, rng, dtype):
    basis, _ = np.linalg.qr(gaussian(rng, (len(values),) * 2, dtype))
    return ((basis * values) @ basis.conj().T).astype(dtype)


def run_batch(matrices, rng, steps, store_basis):
    starts = gaussian(rng, matrices.shape[:2], matrices.dtype).astype(matrices.dtype)

    def one(matrix, start):
        return largest_eigenpair(lambda v: matrix @ v, start, steps, store_basis=store_basis)

    values, vectors = map(np.asarray, jax.jit(jax.vmap(one))(matrices, starts))
    assert vectors.dtype == matrices.dtype
    accuracy = 200 * np.finfo(matrices.dtype).eps
    for matrix, value, vector in zip(matrices, values, vectors, strict=True):
        size = np.linalg.norm(matrix, 2)
        assert abs(value - np.linalg.eigvalsh(matrix)[-1]) <= accuracy * size
        assert abs(np.linalg.norm(vector) - 1) <= accuracy
        assert np.linalg.norm(matrix @ vector - value * vector) <= accuracy**0.5 * size


@pytest.mark.parametrize(
    ("dtype", "store_basis"),
    [(np.float32, False), (np.float64, True), (np.complex64, True), (np.complex128, False)],
)
def test_a_batch_in_which_members_break_down_at_different_steps(dtype, store_basis):
    rng, n = np.random.default_rng(0), 30
    spectra = [
        np.linspace(-1, 1, n),
        np.linspace(-9, -3, n),
        np.r_[5, np.zeros(n - 1)],
        np.r_[-5, np.zeros(n - 1)],
        np.repeat([-3.0, -2, -1], 10),
        np.r_[100, np.linspace(0, 1, n - 1)],  # converges at once, and then breeds copies
        1e8 * np.linspace(-1, 1, n),
        1e-8 * np.linspace(-1, 1, n),
    ]
    exact = [np.zeros((n, n)), np.eye(n), -np.eye(n)]
    matrices = np.stack([with_spectrum(s, rng, dtype) for s in spectra] + exact).astype(dtype)
    run_batch(matrices, rng, steps=3 * n, store_basis=store_basis)


@pytest.mark.parametrize("store_basis", [True, False])
@pytest.mark.parametrize("steps", [1, 5])
def test_order_one(steps, store_basis):
    run_batch(np.array([3.0, 0, -2]).reshape(3, 1, 1), np.random.default_rng(0), steps, store_basis)


def test_without_a_basis_memory_does_not_grow_with_the_steps():
    n, steps = 50_000, 100

    def vectors_held(store_basis):
        def run(diagonal):
            return largest_eigenpair(lambda v: diagonal * v, diagonal, steps, store_basis=store_basis)

        return jax.jit(run).lower(jnp.ones(n)).compile().memory_analysis().temp_size_in_bytes / (8 * n)

    assert vectors_held(False) < 12
    assert vectors_held(True) >= steps
