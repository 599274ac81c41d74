"""Smoothed derivatives, against differences of the central path as a barrier method in NumPy finds it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsdp
from jaxsdp import operators


def symmetric(rng, *shape):
    matrix = rng.normal(size=(*shape, shape[-1]))
    return (matrix + matrix.mT) / 2


def central(C, A, b, mu, start, compliance=0.0):
    """X and y at the maximum of b·y − compliance ‖y‖² / 2 + μ log det(C − A*(y)), by damped Newton steps."""
    y = start
    for _ in range(200):
        W = np.linalg.inv(C - np.tensordot(y, A, 1))
        gradient = b - compliance * y - mu * np.tensordot(A, W).real
        hessian = mu * np.einsum("kij,lji->kl", A @ W, A @ W).real + compliance * np.eye(len(b))
        step = np.linalg.solve(hessian, gradient)
        y = y + step / (1 + np.sqrt(abs(step @ gradient) / mu))
    return mu * W, y


def slope(function, data, way, h=1e-6):
    ahead, behind = (function(*(a + t * d for a, d in zip(data, way, strict=True))) for t in (h, -h))
    return (ahead - behind) / (2 * h)


@pytest.mark.parametrize("is_fit", [False, True])
def test_the_derivative_is_that_of_the_central_path_and_the_result_is_unchanged(is_fit):
    rng = np.random.default_rng(0)
    n, m = 4, 3
    A = symmetric(rng, m, n)
    data = symmetric(rng, n) + 3 * np.eye(n), A, 5 * np.trace(A, axis1=1, axis2=2)
    way = symmetric(rng, n), symmetric(rng, m, n), rng.normal(size=m)
    W = symmetric(rng, n)
    extent = n * n if is_fit else m
    if is_fit:
        A, way = symmetric(rng, extent, n), (way[0], symmetric(rng, extent, n), rng.normal(size=extent))
        data = data[0], A, 5 * rng.normal(size=extent)

    def loss(C, A, b):
        solution = jaxsdp.solve(jaxsdp.sdp(C, A, jaxsdp.LeastSquares(b) if is_fit else b), smoothing=0.05)
        return jnp.sum(W * solution.matrix()) + solution.y[0] + solution.objective, solution

    gradient, solution = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))(*data)
    assert solution.solved
    np.testing.assert_array_equal(solution.matrix(), jnp.matmul(solution.factor, solution.factor.T))

    def reference(C, A, b):
        X, y = central(C, A, b, 0.05 * abs(float(solution.objective)) / n, 0 * b, is_fit / 2)
        return np.sum(W * X) + y[0] + np.sum(C * X) + is_fit * np.sum((np.tensordot(A, X) - b) ** 2)

    found = sum(np.sum(g * d) for g, d in zip(gradient, way, strict=True))
    assert found == pytest.approx(slope(reference, data, way), rel=3e-3)


def test_a_rank_one_solution_gives_a_signal_that_no_constant_changes(x32):
    rng = np.random.default_rng(1)
    n = 6
    signs = rng.choice([-1.0, 1.0], n)
    C, way, W = symmetric(rng, n) / 10 - np.outer(signs, signs), symmetric(rng, n), symmetric(rng, n)
    C[2] = C[:, 2] = 0
    np.fill_diagonal(C, 0)

    def loss(C):
        solution = jaxsdp.solve(jaxsdp.sdp(C, operators.diagonal(n), 1.0), smoothing=0.01)
        return jnp.sum(W * solution.matrix()), solution.objective

    batch = np.stack([C, C + 1e3 * np.eye(n), 0 * C, np.nan * C])
    _, pull_back, values = jax.vjp(jax.jit(jax.vmap(loss)), batch, has_aux=True)
    gradients = np.asarray(pull_back(np.ones(4, np.float32))[0])
    units = np.eye(n)[:, None] * np.eye(n)[:, :, None]

    def reference(C):
        return np.sum(W * central(C, units, np.ones(n), 0.01 * -float(values[0]) / n, np.full(n, -10.0))[0])

    expected = slope(reference, [C], [way])
    assert abs(expected) > 0.1
    np.testing.assert_allclose(np.tensordot(gradients[:2], way), expected, rtol=3e-3)
    assert np.isfinite(gradients[2]).all() and np.isnan(gradients[3]).any()


def test_limits_and_blocks_follow_their_barrier():
    """Minimise c·x over scalars x ≥ 0 with x ≤ u. Each has c − μ / x + μ / (u − x) = 0."""
    c, upper = np.array([-1.0, 2.0]), np.array([3.0, 1.0])

    def point(c, upper):
        problem = jaxsdp.sdp((c,), (np.eye(2),), jaxsdp.Interval(upper=upper))
        return jaxsdp.solve(problem, smoothing=0.1).matrix()[0].sum()

    def reference(c, upper):
        mu = 0.1 * 3 / 4
        return np.sum((c * upper + 2 * mu - np.hypot(c * upper, 2 * mu)) / (2 * c))

    way = np.array([1.0, -2.0]), np.array([0.3, 1.0])
    found = jax.jit(lambda *data: jax.jvp(point, data, way)[1])(c, upper)
    assert float(found) == pytest.approx(slope(reference, (c, upper), way), rel=3e-3)


def test_what_smoothing_cannot_give_is_refused():
    def solve(C):
        return jaxsdp.solve(jaxsdp.sdp(C, operators.diagonal(2), 1.0), smoothing=0.1)

    C = jnp.ones((2, 2))
    with pytest.raises(ValueError, match=r"use matrix\(\)"):
        jax.eval_shape(jax.grad(lambda C: solve(C).factor.sum()), C)
    with pytest.raises(ValueError, match="only first derivatives"):
        jax.eval_shape(jax.jacrev(jax.grad(lambda C: solve(C).matrix().sum())), C)
    with pytest.raises(ValueError, match="smoothing must be a number"):
        jaxsdp.solve(jaxsdp.sdp(C, None, None, trace=1.0), smoothing=-1)
    with pytest.raises(ValueError, match="smoothing needs"):
        jaxsdp.solve(jaxsdp.sdp(C, None, None, trace=1.0, max_eigenvalue=1.0), smoothing=0.1)


def test_a_problem_with_no_interior_has_the_derivative_of_its_face(x32):
    """X 1 = 0 leaves X = V Y Vᵀ, for a basis V of the rest."""
    rng = np.random.default_rng(2)
    n = 5
    C, way, W = symmetric(rng, 3, n)
    V = np.linalg.svd(np.ones((1, n)))[2][1:].T

    def loss(C):
        problem = jaxsdp.sdp(C, np.stack([np.eye(n), np.ones((n, n))]), np.array([1.0, 0]))
        return jnp.sum(W * jaxsdp.solve(problem, smoothing=0.1).matrix())

    mu = 0.1 * abs(np.linalg.eigvalsh(V.T @ C @ V)[0]) / n

    def reference(C):
        return np.sum(
            V.T @ W @ V * central(V.T @ C @ V, np.eye(n - 1)[None], np.ones(1), mu, np.full(1, -9.0))[0]
        )

    assert np.vdot(jax.jit(jax.grad(loss))(C), way) == pytest.approx(slope(reference, [C], [way]), rel=3e-2)
