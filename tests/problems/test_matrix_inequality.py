"""A matrix inequality in a free x."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jaxsdp
from jaxsdp import Status, problems


def test_riccatis_inequality_has_the_derivatives_of_his_equation(x32):
    n, k = 3, 2
    rng = np.random.default_rng(0)
    upper = np.triu_indices(n)
    basis = np.zeros((len(upper[0]), n, n))
    basis[np.arange(len(basis)), *upper] = basis[np.arange(len(basis)), *upper[::-1]] = 1
    W = rng.normal(size=(n, n))

    def loss(A, B):
        def linear(P):
            return jnp.block([[A.T @ P + P @ A, P @ B], [B.T @ P, jnp.zeros((k, k))]])

        c = np.trace(basis, axis1=1, axis2=2)
        solution = jaxsdp.solve(
            problems.matrix_inequality(c, np.eye(n + k), jax.vmap(linear)(basis), within=None)
        )
        return solution.x @ np.tensordot(basis, W) + solution.objective, solution

    plants = rng.normal(size=(8, n, n)), rng.normal(size=(8, n, k))
    gradients, solutions = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(*plants)
    assert solutions.solved.all() and (solutions.gap <= 1e-4).all()
    for index, (A, B) in enumerate(zip(*plants, strict=True)):
        P = scipy.linalg.solve_continuous_are(A, B, np.eye(n), np.eye(k))
        right = 2 * P @ scipy.linalg.solve_continuous_lyapunov(A - B @ B.T @ P, -(W + W.T) / 2 - np.eye(n))
        assert np.linalg.norm(gradients[index] - right) < 1e-3 * np.linalg.norm(right)
        assert solutions.objective[index] <= np.trace(P) * (1 + 1e-6) <= solutions.bound[index] * (1 + 2e-6)


@pytest.mark.parametrize("steps", [1, 3, None])
def test_the_bound_is_above_the_least_eigenvalue_however_early_the_solve_ends(steps):
    root = np.random.default_rng(1).normal(size=(5, 5))
    problem = problems.matrix_inequality([1], root + root.T, [-scipy.sparse.eye_array(5)], within=None)
    solution = jaxsdp.solve(problem, max_steps=steps)
    least = np.linalg.eigvalsh(root + root.T)[0]
    assert solution.x[0] == solution.objective <= least <= solution.bound
    assert solution.solved == (steps is None) == (solution.gap <= 1e-4)


def test_the_verdicts_are_those_of_the_inequality():
    def status(A0, A):
        return jaxsdp.solve(problems.matrix_inequality([1.0], np.diag(A0), [np.diag(A)], within=None)).status

    assert status([1.0, 1.0], [1.0, 2.0]) == Status.UNBOUNDED
    assert status([-1.0, -1.0], [1.0, -1.0]) == Status.INFEASIBLE
    with pytest.raises(ValueError, match="an entry for each of the 1 matrices"):
        problems.matrix_inequality([1.0, 2.0], np.eye(2), [np.eye(2)], within=None)
