"""Small random problems of every kind, each stated once for jaxsdp and once for CVXPY."""

import dataclasses
import functools
import warnings

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxsdp
from jaxsdp import operators

N, M = 10, 8


def gaussian(rng, shape, field):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if field == "complex" else 0)


def hermitian(rng, shape, field):
    matrices = gaussian(rng, shape, field)
    return (matrices + matrices.conj().swapaxes(-1, -2)) / 2


def measure(matrices, X):
    return np.einsum("kij,ji->k", matrices, X).real


def powers(factor, vectors):
    return jnp.sum(jnp.abs(vectors.conj() @ factor) ** 2, axis=1)


def softplus(z, centre):
    return jnp.sum(jnp.logaddexp(0, z - centre) + jnp.logaddexp(0, centre - z))


def make_operator(kind, rng, field, n=N, m=M):
    """What `sdp` takes as A, and its dense matrices. Their lengths differ a hundredfold."""
    lengths = np.geomspace(0.1, 10, m)
    if kind == "dense":
        matrices = hermitian(rng, (m, n, n), field) * lengths[:, None, None]
        return operators.dense(matrices), matrices
    if kind == "sparse":
        keep = np.triu(rng.random((m, n, n)) < 0.2)
        matrices = hermitian(rng, (m, n, n), field) * (keep | keep.swapaxes(1, 2)) * lengths[:, None, None]
        return operators.sparse([scipy.sparse.csr_array(matrix) for matrix in matrices]), matrices
    if kind == "diagonal":
        return operators.diagonal(n), np.eye(n)[:, None] * np.eye(n)
    if kind == "low rank":
        vectors, weights = gaussian(rng, (m, 2, n), field), rng.normal(size=(m, 2))
        return operators.low_rank(vectors, weights), np.einsum(
            "ik,ika,ikb->iab", weights, vectors, vectors.conj()
        )
    if kind == "function":
        vectors = gaussian(rng, (m, n), field) * lengths[:, None] ** 0.5
        operator = operators.from_function(powers, n, vectors, complex=field == "complex")
        return operator, np.einsum("ia,ib->iab", vectors, vectors.conj())
    parts, matrices = zip(
        *(make_operator(part, rng, field, n, 3) for part in ("diagonal", "sparse")), strict=True
    )
    return operators.stack(*parts), np.concatenate(matrices)


def best(objective, constraints):
    """The maximum, by Clarabel. It calls some complex problems inaccurate, at errors near 1e-7."""
    with warnings.catch_warnings(action="ignore"):
        return cp.Problem(cp.Maximize(objective), constraints).solve(cp.CLARABEL)


def maxcut_value(adjacency):
    X = cp.Variable(adjacency.shape, PSD=True)
    return best(cp.sum(cp.multiply(adjacency.astype(float), 1 - X)) / 4, [cp.diag(X) == 1])


@dataclasses.dataclass
class Case:
    problem: jaxsdp.Problem
    cost: np.ndarray
    matrices: np.ndarray
    value: float
    X: np.ndarray
    sign: int

    def check(self, solution, tol):
        """The solution is solved, its bound is true, and its objective is near CVXPY's value."""
        assert solution.solved, solution
        assert self.sign * (float(solution.bound) - self.value) >= -1e-6 * abs(self.value)
        assert abs(float(solution.objective) - self.value) <= (3 * tol + 1e-6) * abs(self.value)


PATTERNS = {
    "band": np.abs(np.subtract.outer(range(N), range(N))) <= 2,
    "cycle": np.isin(np.subtract.outer(range(N), range(N)) % N, (0, 1, N - 1)),
}


@functools.cache
def case(operator, target, domain, field, maximize=False, scale=1.0):
    """`scale` multiplies the objective of the problem for jaxsdp, and its value."""
    rng = np.random.default_rng(0)
    A, matrices = make_operator(operator, rng, field)
    C, sign = hermitian(rng, (N, N), field), 1 if maximize else -1
    if domain == "free":
        C = -sign * (C + 5 * np.eye(N))
    inside = gaussian(rng, (N, N), field)
    inside = (
        np.diag(rng.uniform(1, 2, N)) if domain in PATTERNS else inside @ inside.conj().T + 10 * np.eye(N)
    )
    b = measure(matrices, 3 * inside / np.trace(inside).real)

    X = cp.Variable((N, N), hermitian=field == "complex", symmetric=field == "real")
    real = cp.real if field == "complex" else lambda value: value
    z = real(matrices.reshape(len(b), -1).conj() @ cp.vec(X, order="C"))
    trace, loss, constraints = real(cp.trace(X)), 0, [X >> 0]
    if target == "equality":
        ours = b
        constraints.append(z == b)
    elif target == "interval":
        lower, upper = b - 0.1 * np.abs(b), b + 0.1 * np.abs(b)
        lower[::3], upper[1::3], lower[2], upper[2] = -np.inf, np.inf, b[2], b[2]
        ours, low, high = jaxsdp.Interval(lower, upper), np.isfinite(lower), np.isfinite(upper)
        constraints += [z[low] >= lower[low], z[high] <= upper[high]]
    elif target.startswith("ball"):
        norm = float(target.split()[1])
        ours = jaxsdp.Ball(b, 0.2 * np.linalg.norm(b, norm), norm)
        constraints.append(cp.norm(z - b, norm) <= ours.radius)
    elif target == "squares":
        ours, loss = jaxsdp.LeastSquares(b), cp.sum_squares(z - b)
    else:
        ours, loss = jaxsdp.Loss(softplus, b), cp.sum(cp.logistic(z - b) + cp.logistic(b - z))

    keywords = {}
    if domain in ("fixed", "capped", *PATTERNS):
        keywords["trace"] = 3.0
        constraints.append(trace == 3)
    if domain in ("bounded", "capped and bounded"):
        keywords["max_trace"] = 4.5
        constraints.append(trace <= 4.5)
    if domain.startswith("capped"):
        keywords["max_eigenvalue"] = 1.0
        constraints.append(np.eye(N) >> X)
    if domain in PATTERNS:
        keywords["pattern"] = PATTERNS[domain]
        constraints.append(X[np.triu(~PATTERNS[domain])] == 0)

    objective = sign * (real(cp.trace(C @ X)) + 0.5) - loss
    value = sign * best(objective, constraints)
    problem = jaxsdp.sdp(scale * C, A, ours, maximize=maximize, offset=0.5 * scale, **keywords)
    return Case(problem, scale * C, matrices, scale * value, X.value, sign)
