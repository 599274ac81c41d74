import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsdp.linalg import chebyshev
from jaxsdp.linalg.minres import minres

N = 20


@jax.jit
def solve(matrix, right, weights):
    return minres(
        lambda x: matrix @ x,
        right,
        lambda x: weights * x,
        tol=1e-10,
        max_steps=200,
        is_too_long=lambda x: jnp.linalg.norm(x) > 1e6,
    )


@pytest.mark.parametrize("seed", range(5))
def test_minres_solves_a_singular_indefinite_system_only_if_it_has_a_solution(seed):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(N, N)))[0]
    values = rng.choice([-1, 1], N) * rng.uniform(0.1, 3, N) * (np.arange(N) > 2)
    matrix = (axes * values) @ axes.T
    right = matrix @ rng.normal(size=N)
    weights = rng.uniform(0.5, 2, N)

    found = solve(matrix, right, weights)
    assert found.converged
    np.testing.assert_allclose(matrix @ found.x, right, atol=1e-8)
    assert not solve(matrix, right + 0.01 * axes[:, 0], weights).converged


def test_the_polynomial_is_near_the_inverse_and_positive_beyond_its_interval():
    values = np.linspace(-1, 10, 111)
    inverses = np.asarray(chebyshev.nearly_solve(lambda x: values * x, jnp.ones(111), jnp.array(2.0)))
    assert (inverses > 0).all()
    assert np.abs(inverses * values - 1)[(values >= 0.05) & (values <= 2)].max() < 0.4
