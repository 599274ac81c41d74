"""MaxCut SDPs that trap a factor of low rank.

The construction is Waldspurger and Waters's, from "Rank optimality for the Burer-Monteiro factorization".
Take signs x, a factor V (n, p) with unit rows, and a diagonal G with Vᵀ G V = I and Vᵀ G x = 0. Let Π project
away from V and x. Then S = G V Vᵀ G + t Π is semidefinite with the null vector x alone, so x xᵀ is the only
minimum. And S V = G V, so V is a critical point, which for a large t is a local minimum.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

import jaxsdp


class Instance(NamedTuple):
    C: np.ndarray
    signs: np.ndarray
    trap: np.ndarray
    value: float  # the least; the trap has twice that

    def problem(self):
        return jaxsdp.sdp(self.C, jaxsdp.operators.diagonal(len(self.C)), np.ones(len(self.C)))


def instance(n: int, p: int, seed: int) -> Instance:
    """It needs p (p + 3) ≤ 2 n."""
    rng = np.random.default_rng(seed)
    x = rng.choice([-1.0, 1.0], n)
    V = rng.normal(size=(n, p))
    V /= np.linalg.norm(V, axis=1, keepdims=True)
    i, j = np.triu_indices(p)
    equations = np.hstack([V[:, i] * V[:, j], V * x[:, None]]).T
    g = np.linalg.lstsq(equations, np.append(i == j, np.zeros(p)))[0]
    outside = scipy.linalg.null_space(np.column_stack([V, x]).T)
    tangents = scipy.linalg.block_diag(*(scipy.linalg.null_space(row[None]) for row in V))

    for t in 2.0 ** np.arange(-8, 24):
        S = (g[:, None] * V) @ (g[:, None] * V).T + t * outside @ outside.T
        hessian = tangents.T @ np.kron(S - np.diag(g), np.eye(p)) @ tangents
        if np.linalg.eigvalsh(hessian)[0] > -1e-10 * t:
            return Instance(C=(S + S.T) / 2 + p / n * np.eye(n), signs=x, trap=V, value=float(p))
    raise ValueError("the trap is no local minimum")
