"""Graphs, and checks in dense NumPy that share no code with the package."""

import itertools

import numpy as np
import pytest


def symmetric(upper):
    upper = np.triu(upper, 1).astype(float)
    return upper + upper.T


def random(n, rng, degree=6):
    return symmetric(rng.random((n, n)) < degree / n)


def signed(n, rng):
    return symmetric(random(n, rng) * rng.normal(size=(n, n)))


def cycle(n):
    step = np.roll(np.eye(n), 1, axis=1)
    return symmetric((step + step.T) > 0)


def star(n, rng):
    return symmetric(np.outer(np.arange(n) == 0, np.ones(n)))


def hubs(n, rng):
    joined = (np.arange(n) < 3)[:, None] & (rng.random((n, n)) < 0.8)
    return symmetric(joined | (random(n, rng, degree=3) > 0))


def disconnected(n, rng):
    part = rng.integers(5, size=n)
    return random(n, rng, degree=15) * (part[:, None] == part) * (part > 0)


def clique_with_tail(n, rng):
    core = np.arange(n) < n // 4
    return symmetric(np.outer(core, core) | (np.eye(n, k=1) > 0))


FAMILIES = {
    "random": random,
    "signed": signed,
    "star": star,
    "hubs": hubs,
    "disconnected": disconnected,
    "clique with a tail": clique_with_tail,
    "no edges": lambda n, rng: np.zeros((n, n)),
    "one edge": lambda n, rng: symmetric(np.outer(np.arange(n) == 0, np.arange(n) == n - 1)),
    "complete": lambda n, rng: 1 - np.eye(n),
    "negative": lambda n, rng: -random(n, rng),
    "odd cycle": lambda n, rng: np.pad(cycle(n - 1 + n % 2), (0, 1 - n % 2)),
    "mixed scales": lambda n, rng: symmetric(random(n, rng) * 10 ** rng.uniform(-6, 6, (n, n))),
}


def cost(adjacency):
    return (np.diag(adjacency.sum(axis=1)) - adjacency) / 4


def cut_weight(adjacency, sides):
    sides = np.asarray(sides)
    return adjacency[np.ix_(sides > 0, sides < 0)].sum()


def brute_force_cut(adjacency):
    signs = np.array(list(itertools.product([1, -1], repeat=len(adjacency))))
    return np.einsum("ki,ij,kj->k", signs, cost(adjacency), signs).max()


def check_solution(matrix, solution, tol=None, sign=1):
    """Recompute everything that a solution claims about the best <matrix, X> with a unit diagonal."""
    factor, y = np.asarray(solution.factor), np.asarray(solution.y)
    noise = np.finfo(y.dtype).eps * (8 + len(y) * (y.dtype == np.float64))
    x = factor.astype(complex) @ factor.astype(complex).conj().T
    y, size = y.astype(float), np.abs(matrix).sum()
    objective, bound = np.vdot(matrix, x).real, float(solution.bound)

    assert np.abs(np.diag(x) - 1).max() <= noise
    assert float(solution.infeasibility) <= noise
    assert abs(float(solution.objective) - objective) <= noise * size
    # y must be dual feasible as it stands, up to the error of this very eigenvalue computation.
    assert np.linalg.eigvalsh(sign * (np.diag(y) - matrix))[0] >= -1e-14 * np.linalg.norm(matrix, 2)
    # A small graph is padded to order 32, and its bound is moved outwards by the rounding of that order.
    padding = np.finfo(float).eps * max(32 - len(y), 0)
    assert -noise * np.abs(y).sum() <= sign * (bound - y.sum()) <= (noise + padding) * np.abs(y).sum()
    assert sign * bound >= sign * objective

    atol = float(getattr(solution, "atol", 0))  # an archive holds it only if it counts
    reported = abs(bound - float(solution.objective))
    if atol:
        assert solution.solved and atol <= max(1000 * noise, 1e-3 * (tol or 1e-4)) * size * (1 + 1e-12)
    elif float(solution.objective):
        assert float(solution.gap) * abs(float(solution.objective)) == pytest.approx(
            reported, rel=1e-4, abs=0
        )
    if tol is not None:
        assert solution.solved and solution.gap <= tol, solution
        assert abs(bound - objective) <= tol * abs(objective) + atol + noise * size


def paley(q):
    return np.isin(np.subtract.outer(range(q), range(q)) % q, np.arange(1, q) ** 2 % q).astype(float)
