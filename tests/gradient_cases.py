"""Seeded families of layers. Each has a linear loss on X, and an independent source of its gradient."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsdp
from jaxsdp import problems

Arrays = tuple[np.ndarray, ...]

# The step of a central difference, relative to the data, and the tolerance of its two solves.
_STEP = 2.5e-6
_TIGHT = 1e-13
_MOST_STEPS = 20_000
# Differences with two steps must agree this well. If not, X has a kink nearby, and nothing is compared.
_AGREEMENT = 0.01


class Family(NamedTuple):
    draw: Callable[[np.random.Generator], Arrays]  # the weights G of the loss <G, X>, and the data
    build: Callable[..., jaxsdp.Problem]  # the gradient is in its first argument
    closed_form: Callable[..., np.ndarray] | None = None  # of G and the data


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return np.triu(matrix, 1) + np.triu(matrix, 1).T


def _graphs(n: int, weights: Callable[[np.random.Generator, int], np.ndarray]) -> Family:
    return Family(
        lambda rng: (_symmetric(rng.normal(size=(n, n))), _symmetric(weights(rng, n))), problems.maxcut
    )


def _kernel(rng: np.random.Generator, n: int) -> np.ndarray:
    points = rng.normal(size=(n, 3))
    return np.exp(-np.sum((points[:, None] - points) ** 2, axis=-1))


def _sparse(rng: np.random.Generator, n: int) -> np.ndarray:
    """A path, which connects the graph, and three more edges for each vertex."""
    return rng.uniform(0.5, 1.5, (n, n)) * ((rng.random((n, n)) < 6 / n) | np.eye(n, k=1, dtype=bool))


def _signed(rng: np.random.Generator, n: int) -> np.ndarray:
    return rng.choice([-1.0, 0.0, 1.0], (n, n), p=[0.15, 0.7, 0.15])


def _dense(n: int) -> Family:
    def draw(rng: np.random.Generator) -> Arrays:
        G, first, second = rng.normal(size=(3, n, n))
        A = rng.normal(size=(n, n, n))
        A = (A + A.mT) / 2
        return (
            G + G.T,
            first @ first.T / n + 0.1 * np.eye(n),
            A,
            np.einsum("kij,ij", A, second @ second.T / n),
        )

    return Family(draw, jaxsdp.sdp)


def _projectors(n: int) -> Family:
    """On the lowest eigenvector. The eigenvalues are 1, 2, and others that spread up to 10 to 10,000."""

    def draw(rng: np.random.Generator) -> Arrays:
        G, seed = rng.normal(size=(2, n, n))
        Q = np.linalg.qr(seed)[0]
        C = (Q * np.append(1, np.geomspace(2, 10 ** rng.uniform(1, 4), n - 1))) @ Q.T
        return G + G.T, (C + C.T) / 2

    def gradient(G: np.ndarray, C: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(C)
        lowest, others = vectors[:, 0], vectors[:, 1:]
        half = np.outer(others @ (others.T @ G @ lowest / (values[0] - values[1:])), lowest)
        return half + half.T

    return Family(draw, lambda C: jaxsdp.sdp(C, None, None, trace=1.0), gradient)


@functools.cache
def rotation_constraints() -> tuple[np.ndarray, np.ndarray]:
    """22 constraints on x = (1, R by rows): x₀² = 1, RᵀR = R Rᵀ = I, and the columns' cross products."""
    one = np.eye(10)[0]
    R = np.eye(10)[1:].reshape(3, 3, 10)  # each entry as a linear form in x
    forms = [np.outer(one, one)]
    for vectors, (i, j) in itertools.product((R, R.swapaxes(0, 1)), zip(*np.triu_indices(3), strict=True)):
        forms.append(vectors[i].T @ vectors[j] - (i == j) * forms[0])
    for row, column in itertools.product(range(3), repeat=2):
        minor = np.roll(R, (-row, -column), (0, 1))
        cofactor = np.outer(minor[1, 1], minor[2, 2]) - np.outer(minor[1, 2], minor[2, 1])
        forms.append(cofactor - np.outer(one, minor[0, 0]))
    A = np.array(forms)
    return (A + A.mT) / 2, np.eye(len(A))[0]


def _rotations(deepest: float) -> Family:
    """Wahba's problem: the R that takes 20 points p nearest to q. Their depth is up to `deepest` widths."""

    def draw(rng: np.random.Generator) -> Arrays:
        R = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        p = rng.normal(size=(20, 3)) * [1, 1, deepest ** rng.random()]
        G = np.zeros((10, 10))
        G[0, 1:] = rng.normal(size=9)
        return G, p @ R.T * np.linalg.det(R) + 0.1 * rng.normal(size=p.shape), p

    def build(q: Any, p: Any) -> jaxsdp.Problem:
        by_entry = jnp.einsum("ab,kc->kabc", jnp.eye(3, dtype=p.dtype), p).reshape(60, 9)
        residuals = jnp.hstack([q.reshape(60, 1), -by_entry])
        A, b = rotation_constraints()
        return jaxsdp.sdp(residuals.T @ residuals, A.astype(p.dtype), b.astype(p.dtype))

    def gradient(G: np.ndarray, q: np.ndarray, p: np.ndarray) -> np.ndarray:
        left, values, right = np.linalg.svd(q.T @ p)
        signs = np.array([1, 1, np.linalg.det(left @ right)])
        left, values = left * signs, values * signs
        turned = left.T @ G[0, 1:].reshape(3, 3) @ right.T
        sums = values[:, None] + values + np.eye(3)  # the diagonal meets a zero
        return p @ (left @ ((turned - turned.T) / sums) @ right).T

    return Family(draw, build, gradient)


FAMILIES = {
    "kernel graphs, 30": _graphs(30, _kernel),
    "kernel graphs, 100": _graphs(100, _kernel),
    "sparse graphs, 60": _graphs(60, _sparse),
    "sparse graphs, 300": _graphs(300, _sparse),
    "signed graphs, 50": _graphs(50, _signed),
    "rotations": _rotations(30),
    "eigenprojectors, 10": _projectors(10),
    "dense layers, 10": _dense(10),
    "dense layers, 20": _dense(20),
}


def instances(family: Family, count: int, seed: int = 0) -> Arrays:
    """Stacked, and rounded to float32, so that both precisions get the same problems."""
    drawn = (family.draw(np.random.default_rng([seed, index])) for index in range(count))
    return tuple(np.stack(parts).astype(np.float32).astype(float) for parts in zip(*drawn, strict=True))


def right_gradients(family: Family, G: np.ndarray, *data: np.ndarray) -> np.ndarray:
    """The closed form, or a difference of float64 solves; NaN where two differences disagree.

    X is the gradient of the optimal value in C, so its derivative is symmetric, and one difference along G is
    the whole gradient.
    """
    if family.closed_form is not None:
        return np.array([family.closed_form(*each) for each in zip(G, *data, strict=True)])

    @jax.jit
    def matrix(*data: Any) -> Any:
        return jaxsdp.solve(family.build(*data), tol=_TIGHT, max_steps=_MOST_STEPS).matrix()

    def difference(G: np.ndarray, first: np.ndarray, *rest: np.ndarray) -> np.ndarray:
        step = _STEP * np.linalg.norm(first) / np.linalg.norm(G)
        steps = step * np.array([1, 10] if family.build is problems.maxcut else [100, 1000])
        near, far = (
            np.asarray(matrix(first + h * G, *rest) - matrix(first - h * G, *rest)) / (2 * h) for h in steps
        )
        return near if np.linalg.norm(near - far) <= _AGREEMENT * np.linalg.norm(near) else np.nan * near

    with jax.enable_x64(True):
        return np.array([difference(*each) for each in zip(G, *data, strict=True)])


def gradients(family: Family, dtype: type, *arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ours with default options, and whether each problem was solved."""

    def loss(G: Any, *data: Any) -> Any:
        solution = jaxsdp.solve(family.build(*data))
        return jnp.vdot(G, solution.matrix()), solution.solved

    with jax.enable_x64(dtype is np.float64):
        found, solved = jax.jit(jax.vmap(jax.grad(loss, 1, has_aux=True)))(
            *(part.astype(dtype) for part in arrays)
        )
    return np.asarray(found, float), np.asarray(solved)


def errors(found: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.linalg.norm(found - right, axis=(1, 2)) / np.linalg.norm(right, axis=(1, 2))
