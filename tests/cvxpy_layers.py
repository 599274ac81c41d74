"""Parametrised CVXPY models, each with a source of random values for its parameters."""

import cvxpy as cp
import numpy as np


def lyapunov(n=5):
    """The least P with Aᵀ P + P A ⪯ −Q, which solves Lyapunov's equation."""
    A, Q, P = cp.Parameter((n, n)), cp.Parameter((n, n), symmetric=True), cp.Variable((n, n), symmetric=True)
    model = cp.Problem(cp.Minimize(cp.trace(P)), [A.T @ P + P @ A + Q << 0])

    def draw(rng):
        skew, root = rng.normal(size=(2, n, n))
        return 0.1 * root + skew - skew.T - np.eye(n), root @ root.T / n + np.eye(n)

    return model, [A, Q], [P], draw


def lqr(n=4, k=2):
    """The largest P that meets Riccati's inequality, which solves his equation."""
    A, B, P = cp.Parameter((n, n)), cp.Parameter((n, k)), cp.Variable((n, n), symmetric=True)
    block = cp.bmat([[A.T @ P + P @ A + np.eye(n), P @ B], [B.T @ P, np.eye(k)]])
    model = cp.Problem(cp.Maximize(cp.trace(P)), [block >> 0])
    return (
        model,
        [A, B],
        [P],
        lambda rng: (rng.normal(size=(n, n)) / 2 - np.eye(n) / 2, rng.normal(size=(n, k))),
    )


def lipschitz(inputs=4, hidden=8):
    """Fazlyab, Robey, Hassani, Morari and Pappas's squared bound for a network with one hidden layer."""
    first, last = cp.Parameter((hidden, inputs)), cp.Parameter((hidden, hidden))
    rho, t = cp.Variable(), cp.Variable(hidden)
    T = cp.diag(t)
    block = cp.bmat([[rho * np.eye(inputs), -first.T @ T], [-T @ first, 2 * T - last]])

    def draw(rng):
        outputs = rng.normal(size=(3, hidden)) / 3
        return rng.normal(size=(hidden, inputs)) / 2, outputs.T @ outputs

    return cp.Problem(cp.Minimize(rho), [block >> 0]), [first, last], [rho], draw


def nearest_correlation(n=8):
    G, X = cp.Parameter((n, n)), cp.Variable((n, n), PSD=True)
    model = cp.Problem(cp.Minimize(cp.sum_squares(X - G)), [cp.diag(X) == 1])
    return model, [G], [X], lambda rng: (rng.normal(size=(n, n)),)


def ground_state(n=4):
    """The projector on the lowest eigenvector of a Hermitian matrix."""
    H, X = cp.Parameter((n, n), complex=True), cp.Variable((n, n), hermitian=True)
    model = cp.Problem(cp.Minimize(cp.real(cp.trace(H @ X))), [X >> 0, cp.real(cp.trace(X)) == 1])
    return model, [H], [X], lambda rng: (rng.normal(size=(n, n)) + 1j * rng.normal(size=(n, n)),)


def real_ground_state(n=4):
    """The same with the real and imaginary parts apart, since cvxpylayers takes no complex numbers."""
    H, X, Y = cp.Parameter((2 * n, n)), cp.Variable((n, n), symmetric=True), cp.Variable((n, n))
    rules = [cp.bmat([[X, -Y], [Y, X]]) >> 0, cp.trace(X) == 1, cp.upper_tri(Y + Y.T) == 0, cp.diag(Y) == 0]
    model = cp.Problem(cp.Minimize(cp.sum(cp.multiply(H, cp.vstack([X, Y])))), rules)
    return model, [H], [X], lambda rng: (rng.normal(size=(2 * n, n)),)


def robust_fit(n=4, m=6):
    """A covariance of least cost whose measurements lie in a ball."""
    C, A, b, X = (
        cp.Parameter((n, n)),
        cp.Parameter((m, n * n)),
        cp.Parameter(m),
        cp.Variable((n, n), PSD=True),
    )
    model = cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.norm(A @ cp.vec(X, order="C") - b) <= 0.5])

    def draw(rng):
        root, rows = rng.normal(size=(n, n)), rng.normal(size=(m, n * n))
        return root @ root.T / n + np.eye(n), rows, rows @ np.eye(n).ravel()

    return model, [C, A, b], [X], draw


MODELS = [lyapunov, lqr, lipschitz, nearest_correlation, real_ground_state, robust_fit]
