"""The data of a quadratic assignment problem, on the host."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Assignment:
    """Minimise Σ A[i, j] · B[p[i], p[j]] over permutations p, as `io.read_qap` returns it.

    Attributes:
        A, B: float64 matrices (n, n). For a tour, A[i, (i + 1) % n] is 1 and B holds the distances.
        coordinates: (n, 2), the x and y at which to draw each city, or None.
        notes: what was dropped on reading.
        format: that of the file, or None.
    """

    A: np.ndarray
    B: np.ndarray
    coordinates: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    format: str | None = None
