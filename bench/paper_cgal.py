"""The baseline: Algorithm 6.1 of Yurtsever, Tropp, Fercoq, Udell and Cevher in plain NumPy and SciPy.

It has the paper's settings: the scaling (7.1), β₀ = 1, and t^¼ log n Lanczos steps from a random start.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

Product = Callable[[np.ndarray], np.ndarray]


class Scaled(NamedTuple):
    """Minimise <C, X> with A(X) = b and tr X = 1, where ‖C‖ = ‖A‖ = 1."""

    n: int
    cost: Product
    adjoint: Callable[[np.ndarray], Product]
    measure: Product  # of v v*
    b: np.ndarray


class Step(NamedTuple):
    number: int
    objective: float
    z: np.ndarray
    omega: np.ndarray
    sketch: np.ndarray

    def eigenvectors(self) -> tuple[np.ndarray, np.ndarray]:
        """The Nyström reconstruction, with its eigenvalues."""
        shift = len(self.sketch) ** 0.5 * np.spacing(np.linalg.norm(self.sketch, 2))
        shifted = self.sketch + shift * self.omega
        lower = np.linalg.cholesky(self.omega.conj().T @ shifted)
        vectors, values, _ = np.linalg.svd(
            np.linalg.solve(lower, shifted.conj().T).conj().T, full_matrices=False
        )
        return vectors, np.maximum(values**2 - shift, 0)


def iterate(problem: Scaled, rank: int, seed: int) -> Iterator[Step]:
    rng, n, b = np.random.default_rng(seed), problem.n, problem.b
    omega = rng.normal(size=(n, rank))
    sketch, z, y, objective = np.zeros_like(omega), np.zeros_like(b), np.zeros_like(b), 0.0
    for t in itertools.count(1):
        step_size, adjoint = 2 / (t + 1), problem.adjoint(y + (t + 1) ** 0.5 * (z - b))
        steps = min(int(np.ceil(t**0.25 * np.log(n))), n)
        vector = _lanczos(problem.cost, adjoint, rng.normal(size=n), steps)
        z += step_size * (problem.measure(vector) - z)
        objective += step_size * (np.vdot(vector, problem.cost(vector)).real - objective)
        sketch *= 1 - step_size
        sketch += np.outer(vector, step_size * (vector.conj() @ omega))
        residual = z - b
        y += min(1, 4 / (t + 1) ** 1.5 / (residual @ residual)) * residual
        yield Step(t, objective, z, omega, sketch)


def _lanczos(cost: Product, adjoint: Product, start: np.ndarray, steps: int) -> np.ndarray:
    basis, alphas, betas = np.empty((steps, start.size), start.dtype), np.empty(steps), np.empty(steps)
    basis[0] = start / np.linalg.norm(start)
    for i in range(steps):
        image = cost(basis[i])
        image += adjoint(basis[i])
        alphas[i] = np.vdot(basis[i], image).real
        if i + 1 < steps:
            image -= alphas[i] * basis[i]
            if i:
                image -= betas[i - 1] * basis[i - 1]
            betas[i] = np.vdot(image, image).real ** 0.5
            np.divide(image, betas[i], out=basis[i + 1])
    _, vectors = scipy.linalg.eigh_tridiagonal(alphas, betas[:-1], select="i", select_range=(0, 0))
    vector = vectors[:, 0] @ basis
    return vector / np.linalg.norm(vector)
