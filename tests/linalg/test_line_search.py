import jax
import jax.numpy as jnp
import pytest

from jaxsdp.linalg import line_search

pytestmark = pytest.mark.inner


@pytest.mark.parametrize(
    ("curve", "limit", "wanted"),
    [
        (lambda t: (t - 1e6) ** 2, jnp.inf, 1e6),
        (lambda t: (t - 3) ** 2, 1.0, 1.0),
        (lambda t: (t + 3) ** 2, jnp.inf, 0.0),
        (lambda t: -t, 2.0, 2.0),
        (lambda t: -1e3 * t - jnp.log(1 - t), 1.0, 0.999),  # infinite at the limit
        (lambda t: jnp.cos(t + 0.1), jnp.inf, jnp.pi - 0.1),  # concave at first
    ],
)
def test_the_exact_search(curve, limit, wanted):
    step = jax.jit(lambda guess: line_search.exact(curve, guess, limit))(jnp.array(0.5))
    assert float(step) == pytest.approx(wanted, rel=1e-4)


def test_backtracking_halves_until_the_gain_is_fair():
    assert line_search.backtracking(lambda t: (t - 1) ** 2, jnp.array(40.0)) == 1.25
    assert line_search.backtracking(lambda t: (t + 1) ** 2, jnp.array(40.0)) == 0
