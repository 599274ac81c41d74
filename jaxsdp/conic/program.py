"""The data of a conic program."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxsdp.model.scales import NEGLIGIBLE


class ConicProgram(NamedTuple):
    """Minimise c · x + constant + ‖q‖² / 2 with A x + s = b, for s in a cone and x free.

    The rows are the equalities, the inequalities, the second-order cones, the free part q of s, and then the
    semidefinite cones. Each of those is the upper triangle of a matrix, row by row, with the entries off the
    diagonal multiplied by √2.
    """

    A: csr_array
    b: np.ndarray
    c: np.ndarray
    constant: float
    equalities: int
    inequalities: int
    orders: list[int]
    cones: tuple[int, ...] = ()  # the dimensions of the second-order cones
    squares: int = 0  # the length of q

    @property
    def scalars(self) -> int:
        """The entries of s between the equalities and the semidefinite cones."""
        return self.inequalities + sum(self.cones) + self.squares

    @property
    def square_rows(self) -> slice:
        end = self.equalities + self.scalars
        return slice(end - self.squares, end)

    def value_at(self, x: np.ndarray) -> float:
        """Without the constant."""
        q = self.b[self.square_rows] - self.A[self.square_rows] @ x
        return float(self.c @ x + q @ q / 2)

    @property
    def negligible(self) -> float:
        """The default atol over tol: a share of the objective that the data suggest, and at most 1."""
        largest_b = np.abs(self.b).max(initial=0)
        entry = largest_b / (np.abs(self.A.data).max(initial=0) or 1) or 1
        square = entry * np.abs(self.A[self.square_rows].data).max(initial=0)
        objective = np.abs(self.c).max(initial=0) * entry + square**2
        return float(min(NEGLIGIBLE * (objective or largest_b), 1))
