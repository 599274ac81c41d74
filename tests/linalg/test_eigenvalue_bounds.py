import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsdp.linalg import eigenvalue_bounds, factorisations
from tests.cases import hermitian

pytestmark = pytest.mark.inner


@jax.jit(static_argnames=("risk", "trials", "dtype"))
def compiled_brackets(values, steps, aim, *, risk, trials, dtype):
    def one(key):
        return eigenvalue_bounds.bracket_largest(
            lambda v: values * v,
            jax.random.normal(key, values.shape, dtype),
            aim=aim,
            norm=jnp.abs(values).max(),
            risk=risk,
            budget=eigenvalue_bounds.LanczosBudget(steps, steps, jnp.bool_(True)),
        )

    return jax.vmap(one)(jax.random.split(jax.random.key(0), trials))


def brackets(values, *, steps, risk=1e-9, trials=40, aim=1e-9, dtype=np.float64):
    """Of a diagonal matrix, which is as good as any other for a start that favours no direction."""
    real = np.finfo(dtype).dtype
    arrays = np.asarray(values, real), np.int32(steps), np.asarray(aim, real)
    return jax.device_get(compiled_brackets(*arrays, risk=risk, trials=trials, dtype=dtype))


HIDDEN = np.r_[0.02, np.linspace(-1, 0, 1999)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("steps", [1, 10, 30, 300])
def test_an_eigenvalue_that_lanczos_has_not_found_is_still_covered(steps, dtype):
    lower, upper = brackets(HIDDEN, steps=steps, dtype=dtype)
    assert (upper >= 0.02).all()
    assert (lower <= 0.02).all()
    if steps == 300:
        assert (upper <= 1.3 * lower).all()


def test_the_stated_risk_is_the_real_one():
    # With a large risk, false limits must appear, and no more often than promised.
    _, upper = brackets(HIDDEN, steps=25, risk=0.2, trials=1000)
    assert 0.005 < np.mean(upper < 0.02) <= 0.2


def test_it_needs_no_more_steps_than_the_a_priori_estimate():
    # Kuczyński and Woźniakowski's margin, for a spectrum of width 1 with no gap at the top.
    n, steps, risk = 2000, 200, 1e-9
    margin = (np.log(1.648 * n**0.5 / risk) / (2 * steps - 1)) ** 2
    _, upper = brackets(np.linspace(-1, 0, n), steps=steps, risk=risk, aim=1.1 * margin)
    assert (upper <= 1.1 * margin).all()


@pytest.mark.parametrize("value", [0.0, -1.0, 1.0])
def test_breakdown_at_the_first_step(value):
    _, upper = brackets(np.full_like(HIDDEN, value), steps=20, aim=1e-3)
    assert (upper >= value).all()
    assert (upper <= max(1.2 * value, 1e-3)).all()


def test_a_nan_proves_nothing():
    _, upper = brackets(np.r_[np.nan, np.zeros(1999)], steps=20)
    assert not np.isfinite(upper).any()


def test_dense_and_span_agree_with_numpy_in_a_weighted_product():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(12, 12))
    matrix, weights = matrix + matrix.T, rng.uniform(0.1, 10, 12)
    weighted = matrix / weights[:, None]
    expected = np.linalg.eigvals(weighted).real.max()
    assert eigenvalue_bounds.largest_dense(lambda v: matrix @ v, 12, np.float64) == pytest.approx(
        np.linalg.eigvalsh(matrix)[-1]
    )

    block = rng.normal(size=(12, 14))  # spans everything, with columns to spare
    assert eigenvalue_bounds.largest_in_span(block, weighted @ block, weights) == pytest.approx(expected)
    assert eigenvalue_bounds.largest_in_span(block[:, :3], weighted @ block[:, :3], weights) < expected


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_a_batch_has_the_largest_eigenvalues_that_numpy_finds(dtype):
    rng = np.random.default_rng(0)
    matrices = hermitian(rng, (5, 8, 9, 9), "complex" if dtype == np.complex128 else "real")
    matrices[0, :3] = np.array([0, 1, -1])[:, None, None] * np.eye(9)
    matrices = (matrices * 10.0 ** rng.integers(-20, 20, (5, 8, 1, 1))).astype(dtype)
    values = np.linalg.eigvalsh(matrices)
    found = jax.jit(jax.vmap(factorisations.largest_eigenvalue))(matrices)
    assert np.all(np.abs(found - values[..., -1]) <= 16 * np.finfo(dtype).eps * np.abs(values).max(axis=-1))


def test_independent_batches_of_factorisations_do_not_hang(python):
    code = """
import jax, numpy as np
from jaxsdp.linalg import factorisations as f
both = jax.jit(jax.vmap(lambda a, b: (f.eigh(a * 2), f.cholesky(b * 2), f.eigh(b * 3))))
stack = np.tile(np.eye(40), (128, 1, 1))
for _ in range(100):
    jax.block_until_ready(both(stack, stack))
"""
    assert python("-c", code).returncode == 0
