"""InteriorPoint and its derivative work in float64 on float32 data, while x64 is off."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsdp
from jaxsdp import Status, sdp
from tests import cases, gradient_cases

pytestmark = pytest.mark.usefixtures("x32")

CORNER = np.diag([0.0] * 6 + [1])[None]


def ring(n):
    shift = np.roll(np.eye(n), 1, axis=1)
    return 2 * np.eye(n) - shift - shift.T


def regression(mean, seed):
    """A lifted least-squares fit, whose value is tiny beside its terms; and that value, exactly."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(50, 5))
    columns = np.c_[x, np.ones(50), -(mean + x @ rng.normal(size=5) + 0.3 * rng.normal(size=50))]
    C = (columns.T @ columns).astype(np.float32)
    rows = np.vectorize(Fraction)(C.astype(float))
    while len(rows) > 1:
        rows = rows[1:, 1:] - np.outer(rows[1:, 0], rows[0, 1:]) / rows[0, 0]
    return C, rows[0, 0]


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["host", "jit"])
def test_a_value_that_float32_cannot_resolve_is_right_and_its_bound_is_rounded_outwards(transform):
    solve = transform(lambda C: jaxsdp.solve(sdp(C, CORNER, np.ones(1))))
    for seed in range(12):
        C, value = regression(mean=(10, 100, 300)[seed % 3], seed=seed)
        solution = solve(C)
        assert solution.solved and float(solution.objective) == pytest.approx(float(value), rel=1e-4)
        assert value * (1 - Fraction(2e-4)) <= Fraction(float(solution.bound)) <= value
        assert not any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(solution))
    assert not jax.config.jax_enable_x64


def test_without_float64_that_value_is_not_called_solved(only_float32):
    C, value = regression(mean=100, seed=0)
    solution = jaxsdp.solve(sdp(C, CORNER, np.ones(1)))
    assert solution.status == Status.NEEDS_X64 and float(solution.bound) <= value


def test_a_nearly_singular_matrix_gives_no_false_verdict():
    C = np.zeros((7, 7))
    C[:6, :6], C[6, 6] = ring(6) - 1e-6 * np.eye(6), 1
    solution = jaxsdp.solve(sdp(C, CORNER, np.ones(1)))
    assert solution.status == Status.UNBOUNDED and solution.bound == -np.inf

    plant, (i, j) = -(ring(5) + 2.0**-20 * np.eye(5)), np.triu_indices(5)
    units = np.eye(5)[i, :, None] * np.eye(5)[j, None]
    units = (units + units.mT) / 2
    solution = jaxsdp.solve(sdp(np.eye(5), plant @ units + units @ plant, -1.0 * (i == j)))
    assert solution.solved
    assert float(solution.objective) == pytest.approx(np.trace(np.linalg.inv(-2 * plant)), rel=1e-4)


def test_dependent_constraints_that_rounding_has_made_inconsistent_are_solved():
    def solve(C, A, b):
        return jaxsdp.solve(sdp(C, A, b))

    rng = np.random.default_rng(0)
    A, roots = cases.hermitian(rng, (40, 5, 6, 6), "real"), rng.normal(size=(2, 40, 6, 6))
    X, C = roots @ roots.mT + np.eye(6)
    b, mixes = np.einsum("kmij,kij->km", A, X), rng.normal(size=(40, 8, 5))
    found = jax.jit(jax.vmap(solve))(
        C, np.einsum("klm,kmij->klij", mixes, A), np.einsum("klm,km->kl", mixes, b)
    )
    assert found.solved.all()
    np.testing.assert_allclose(found.objective, jax.jit(jax.vmap(solve))(C, A, b).objective, rtol=3e-4)


def test_a_solve_goes_on_from_its_float32_state(tmp_path):
    C, _ = regression(mean=1, seed=0)
    problem = sdp(C, CORNER, np.ones(1))
    whole = jaxsdp.solve(problem)
    part = jaxsdp.solve(problem, max_steps=int(whole.steps) - 2)
    assert part.status == Status.MAX_STEPS and jaxsdp.solve(problem, init=part, max_steps=3).solved
    for _ in range(int(whole.steps) // 2 + 4):
        last = jaxsdp.solve(problem, max_steps=2, checkpoint=tmp_path / "run")
    assert last.solved


def test_a_callback_runs_with_the_users_setting():
    seen = []
    C, _ = regression(mean=1, seed=0)
    jaxsdp.solve(sdp(C, CORNER, np.ones(1)), callback=lambda each: seen.append(jnp.ones(()) * each.objective))
    assert seen and all(each.dtype == np.float32 for each in seen)


def test_transformations_in_any_order_give_one_gradient():
    family = gradient_cases.FAMILIES["eigenprojectors, 10"]
    G, C = gradient_cases.instances(family, 3)
    expected = gradient_cases.right_gradients(family, G, C)

    def loss(C, G):
        return jnp.vdot(G, jaxsdp.solve(family.build(C)).matrix())

    def total(C, G):
        return jax.vmap(jax.checkpoint(loss))(C, G).sum()

    C, G = jnp.asarray(C), jnp.asarray(G)
    exported = jax.export.export(jax.jit(jax.grad(total)))(C, G)
    for found in (exported.call(C, G), jax.lax.map(lambda each: jax.grad(jax.jit(loss))(*each), (C, G))):
        assert gradient_cases.errors(np.asarray(found), expected).max() < 1e-4
