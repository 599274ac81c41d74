"""Layers as they are trained: in float32, with default options."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxsdp
from jaxsdp import operators, problems


def test_neither_a_diagonal_nor_other_components_change_a_gradient(x32):
    rng = np.random.default_rng(0)
    n, size = 40, 16
    root, W = rng.normal(size=(2, n, n))
    C = root @ root.T / n
    order = rng.permutation(n)
    own, other = np.ix_(order[:size], order[:size]), np.ix_(order[size:-8], order[size:-8])
    alone, beside, weights = np.zeros((3, n, n))
    alone[own], beside[other], weights[own] = C[own], C[other], W[own]

    def loss(C):
        solution = jaxsdp.solve(jaxsdp.sdp(C, operators.diagonal(n), 1.0))
        return jnp.sum(weights * solution.matrix()), solution

    def by_differences(way):
        with jax.enable_x64(True):
            ends = (jaxsdp.solve(problems.maxcut(C[own] + t * way), tol=1e-12) for t in (1e-5, -1e-5))
            return np.subtract(*(np.sum(W[own] * each.matrix()) for each in ends)) / 2e-5

    value = np.vdot(alone, jax.jit(loss)(alone)[1].matrix())
    cancelling = alone - 0.999 * value * np.eye(n) / n
    batch = np.stack([alone, alone + beside, alone + 1e3 * np.eye(n), cancelling])
    gradients, solutions = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(batch)
    way = root[own] + root[own].T
    assert solutions.solved.all()
    np.testing.assert_allclose(
        [np.vdot(each[own], way) for each in gradients], by_differences(way), rtol=1e-2
    )


def test_a_constant_in_the_value_leaves_the_point_as_accurate():
    def projector(C, offset):
        return jaxsdp.solve(jaxsdp.sdp(C, None, None, trace=1.0, offset=offset)).matrix()

    for shift, offset in ((1e4, 0.0), (0.0, 1e6)):
        np.testing.assert_allclose(
            projector(np.diag([1.0, 2, 3]) + shift * np.eye(3), offset)[0, 0], 1, atol=1e-3
        )

    # The gap of a long cycle is small well before its X has settled.
    n = 200
    cycle = -np.roll(np.eye(n), 1, 0) - np.roll(np.eye(n), -1, 0)
    X = jaxsdp.solve(jaxsdp.sdp(cycle + 1e4 * np.eye(n), operators.diagonal(n), 1.0)).matrix()
    assert np.vdot(cycle, X) < -2 * n * (1 - 1e-3)


def test_a_nearly_pure_state_and_an_exact_fit_by_least_squares(x32):
    single = [np.eye(2), np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])]
    paulis = np.array([np.kron(a, b) for a, b in itertools.product(single, single)][1:])
    rng = np.random.default_rng(0)
    W, states = rng.normal(size=(4, 4)), np.linalg.qr(rng.normal(size=(4, 4, 2)) @ [1, 1j])[0]
    exact = np.einsum("is,kij,js->sk", states.conj(), paulis, states).real
    noisy = np.float32(0.999 * exact + 1e-3 * rng.normal(size=exact.shape)).astype(float)

    def loss(b):
        solution = jaxsdp.solve(jaxsdp.sdp(None, paulis, jaxsdp.LeastSquares(b), trace=1.0))
        return jnp.sum(W * solution.matrix().real), solution.solved

    def closed_form(b):
        values, vectors = np.linalg.eigh((np.eye(4) + np.tensordot(b, paulis, 1)) / 4)
        level = max((np.cumsum(values[::-1]) - 1) / np.arange(1, 5))
        return np.sum(W * ((vectors * np.maximum(values - level, 0)) @ vectors.conj().T).real)

    gradients, solved = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(np.vstack([noisy, exact]))
    assert solved.all()
    for gradient, b in zip(gradients, noisy, strict=False):
        right = np.array([closed_form(b + e) - closed_form(b - e) for e in 1e-8 * np.eye(15)]) / 2e-8
        assert np.linalg.norm(gradient - right) < 1e-2 * np.linalg.norm(right)


def test_a_heavy_weight_hides_no_light_residual_and_zero_is_its_own_projection(x32):
    @jax.jit
    @jax.vmap
    def project(G, heavy):
        weights = jnp.ones((3, 3)).at[0, 0].set(heavy)
        return jaxsdp.solve(jaxsdp.sdp(None, None, None, loss=jaxsdp.LeastSquares(G, weights)))

    G = np.array([[1.0, 0, 0], [0, 1, 2], [0, 2, 1]])
    solutions = project(np.stack([0 * G, G, G, G]), np.array([1, 1e3, 1e6, 1e7]))
    assert solutions.solved[:2].all()
    errors = np.abs(solutions.objective - np.array([0.0, 1, 1, 1], np.float32))
    assert np.all(errors[np.asarray(solutions.solved)] < 3e-4)
