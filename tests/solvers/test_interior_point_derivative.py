import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxsdp
from jaxsdp import Interval, sdp
from tests import cases


def test_differentiating_changes_neither_the_certified_fields_nor_the_steps():
    rng = np.random.default_rng(0)
    C, A = cases.hermitian(rng, (6, 6), "real") + 7 * np.eye(6), cases.hermitian(rng, (7, 6, 6), "real")

    def solve(C, init=None, steps=100):
        solution = jaxsdp.solve(sdp(C, A, cases.measure(A, np.eye(6))), init=init, max_steps=steps)
        return solution.matrix()[0, 1], solution

    plain = jax.jit(solve)(C)[1]
    gradient, differentiated = jax.jit(jax.grad(solve, has_aux=True))(C)
    assert differentiated.steps == plain.steps
    for name in ("objective", "bound", "y"):
        np.testing.assert_allclose(getattr(differentiated, name), getattr(plain, name), rtol=1e-9)
    resumed, _ = jax.jit(jax.grad(solve, has_aux=True))(C, plain, 0)
    np.testing.assert_allclose(resumed, gradient, atol=1e-5 * np.abs(gradient).max())


def test_a_gradient_is_nan_only_if_it_depends_on_what_is_not_unique():
    """X₀₀ and X₁₁ share a unit at one price, and the second constraint, X₂₂ = b, is stated twice."""
    A = np.array([[1.0, 1, 0], [0, 0, 1], [0, 0, 1]])[:, None] * np.eye(3)

    @jax.jit
    @jax.grad
    def gradient(data, on_x, on_y):
        solution = jaxsdp.solve(sdp(jnp.diag(data[:3]), A, data[np.array([3, 4, 4])]))
        return on_x @ jnp.diag(solution.matrix()) + on_y @ solution.y

    data, none = np.array([1.0, 1, 2, 1, 3]), np.zeros(3)
    np.testing.assert_allclose(gradient(data, np.array([2.0, 2, 5]), none), [0, 0, 0, 2, 5], atol=1e-5)
    np.testing.assert_allclose(gradient(data, none, np.array([0.0, 1, 1])), [0, 0, 1, 0, 0], atol=1e-5)
    assert np.isnan(gradient(data, np.array([1.0, 0, 0]), none)).any()
    assert np.isnan(gradient(data, none, np.array([0.0, 1, 0]))).any()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_linear_program_with_variables_of_every_size_has_its_vertex_differentiated(dtype):
    """Minimise x₀ + 2 x₁ + 3 x₂ with x₀ ≤ a, x₁ ≤ b and x₀ + x₁ + x₂ ≥ c, of which x₁ gets what is left."""
    A = np.array([[1, 0, 0], [0, 1, 0], [1, 1, 1]], dtype)

    @jax.jit
    @jax.jacfwd
    def jacobian(ends):
        limits = Interval(
            jnp.array([-jnp.inf, -jnp.inf, ends[2]], dtype), jnp.append(ends[:2], dtype(np.inf))
        )
        return jaxsdp.solve(sdp((np.array([1, 2, 3], dtype),), (A,), limits)).matrix()[0]

    for ends in ([1, 5, 2], [1, 1e6, 2], [1e-3, 5, 2], [1, 5, 1.001], [1e5, 1e9, 3e5]):
        np.testing.assert_allclose(
            jacobian(np.array(ends, dtype)), [[1, 0, 0], [-1, 0, 1], [0, 0, 0]], atol=1e-3
        )


def test_the_solution_of_a_stiff_lyapunov_equation_has_its_gradient(x32):
    rng, (i, j) = np.random.default_rng(0), np.triu_indices(4)
    units = np.eye(4)[i, :, None] * np.eye(4)[j, None]
    units, weights = jnp.asarray(units + units.mT) / 2, cases.hermitian(rng, (4, 4), "real")

    @jax.jit
    @jax.grad
    def gradient(plant):
        A = jnp.einsum("ab,kbc->kac", plant, units)
        return jnp.vdot(
            jnp.asarray(weights), jaxsdp.solve(sdp(np.eye(4), A + A.mT, -1.0 * (i == j))).matrix()
        )

    for _ in range(10):
        plant = (0.1 * rng.normal(size=(4, 4)) - np.diag([0.5, 1, 30, 300])).astype(np.float32).astype(float)
        P = scipy.linalg.solve_continuous_lyapunov(plant.T, -np.eye(4))
        expected = 2 * P @ scipy.linalg.solve_continuous_lyapunov(plant, -weights)
        assert np.linalg.norm(gradient(plant) - expected) <= 1e-3 * np.linalg.norm(expected)


@jax.jit
@jax.grad
def gradient_of_an_entry(C, A, b):
    return jaxsdp.solve(sdp(C, A, b)).matrix()[0, 1]


def test_nearly_parallel_constraints_give_the_right_gradient_or_none():
    rng = np.random.default_rng(0)
    for _ in range(12):
        A, root = cases.hermitian(rng, (6, 5, 5), "real"), rng.normal(size=(5, 5))
        C, b = root @ root.T + np.eye(5), cases.measure(A, np.eye(5))
        expected = gradient_of_an_entry(C, A, b)
        for angle in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6):
            mixing = np.eye(6)
            mixing[1, :2] = 1, angle
            found = gradient_of_an_entry(C, np.tensordot(mixing, A, 1), mixing @ b)
            assert not np.linalg.norm(found - expected) > 1e-2 * np.linalg.norm(expected)
            assert angle < 1e-2 or np.isfinite(found).all()


def test_a_small_eigenvalue_of_the_solution_is_not_smoothed_over():
    rng = np.random.default_rng(1)
    errors = []
    for small in (1e-2, 1e-3, 1e-4) * 3:
        basis = np.linalg.qr(rng.normal(size=(5, 5)))[0]
        A = cases.hermitian(rng, (6, 5, 5), "real")
        U = basis[:, :3] * np.sqrt([2, 1, small])
        Z = basis[:, 3:] @ basis[:, 3:].T
        C = Z + np.tensordot(rng.normal(size=6), A, 1)
        found = gradient_of_an_entry(C, A, cases.measure(A, U @ U.T))

        # Z ΔU + (ΔC − A*(Δy)) U = 0 and A(ΔU Uᵀ) = 0, for a symmetric system that gives its own adjoint.
        B = (A @ U).reshape(6, -1).T
        system = np.block([[np.kron(Z, np.eye(3)), B], [B.T, np.zeros((6, 6))]])
        entry = np.zeros((5, 5))
        entry[0, 1] = entry[1, 0] = 1
        adjoint = np.linalg.lstsq(system, np.append(entry @ U, np.zeros(6)), rcond=1e-12)[0]
        half = -adjoint[:15].reshape(5, 3) @ U.T / 2
        errors.append(np.linalg.norm(found - half - half.T) / np.linalg.norm(half + half.T))
    assert np.nanmax(errors) <= 5e-3 and np.isnan(errors).sum() <= 1
