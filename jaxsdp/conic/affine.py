"""Sparse matrices whose entries are affine in a vector of parameters."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse

# The parameter of a term that has none.
CONSTANT = -1


class Affine(NamedTuple):
    """A list of terms. Each adds its value, times its parameter, to one entry."""

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    parameters: np.ndarray
    values: np.ndarray

    @classmethod
    def constant(cls, matrix: Any) -> "Affine":
        table = scipy.sparse.coo_array(matrix)
        return cls(table.shape, table.row, table.col, np.full(table.nnz, CONSTANT), table.data)

    @property
    def T(self) -> "Affine":
        return self._replace(shape=self.shape[::-1], rows=self.columns, columns=self.rows)

    def plus(self, other: "Affine") -> "Affine":
        """The smaller is filled up with zeros."""
        shape = max(self.shape[0], other.shape[0]), max(self.shape[1], other.shape[1])
        return Affine(shape, *map(np.append, self[1:], other[1:]))

    def moved(self, count: int, rows: np.ndarray, places: np.ndarray) -> "Affine":
        """A matrix with `count` rows, which has these rows at these places and zeros elsewhere."""
        new_rows = np.full(self.shape[0], -1)
        new_rows[rows] = places
        moved = self._replace(rows=new_rows[self.rows])
        return Affine((count, self.shape[1]), *(part[moved.rows >= 0] for part in moved[1:]))

    def taken(self, rows: np.ndarray) -> "Affine":
        return self.moved(rows.size, rows, np.arange(rows.size))

    def scaled(self, factors: np.ndarray) -> "Affine":
        """With each row multiplied by its factor."""
        return self._replace(values=self.values * factors[self.rows])

    def at(self, theta: Any) -> Any:
        """The dense matrix. It is NumPy's if theta is, or if no term has a parameter."""
        is_known = (self.parameters == CONSTANT) | isinstance(theta, np.ndarray)
        factors = np.append(theta, [1])[self.parameters] if isinstance(theta, np.ndarray) else 1
        known = np.zeros(self.shape)
        np.add.at(known, (self.rows[is_known], self.columns[is_known]), (self.values * factors)[is_known])
        if is_known.all():
            return known
        rows, columns, parameters, values = (part[~is_known] for part in self[1:])
        terms = values.astype(theta.dtype) * theta[parameters]
        return jnp.asarray(known, theta.dtype).at[rows, columns].add(terms)
