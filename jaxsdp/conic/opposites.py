"""Inequalities that come in opposite pairs, such as limits with low = high, and are in truth equalities.

Such a pair has no interior, and its two multipliers grow without end along the central path.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxsdp.conic.program import ConicProgram


class Merged(NamedTuple):
    """The program with each pair as one equality. Those come first."""

    program: ConicProgram
    rows: np.ndarray  # of the given program, in the new order
    opposites: np.ndarray  # the rows that were dropped, one for each new equality
    ratios: np.ndarray  # each new equality is minus this times its opposite

    def duals(self, z: np.ndarray) -> np.ndarray:
        """Of the given program. The sign of an equality's multiplier says which of its pair gets it."""
        pairs = self.opposites.size
        given = np.zeros(z.size + pairs)
        given[self.rows] = np.append(np.maximum(z[:pairs], 0), z[pairs:])
        given[self.opposites] = np.maximum(-z[:pairs], 0) * self.ratios
        return given


def merged(program: ConicProgram) -> Merged:
    inequalities = slice(program.equalities, program.equalities + program.inequalities)
    table = scipy.sparse.hstack([program.A[inequalities], program.b[inequalities, None]], format="csr")
    sizes = abs(table).max(axis=1).toarray()
    table.data /= np.repeat(np.where(sizes > 0, sizes, 1), np.diff(table.indptr))

    # Opposite rows have opposite products with any vector.
    keys = table @ np.random.default_rng(0).uniform(1, 2, table.shape[1])
    ups, downs = np.flatnonzero(keys > 0), np.flatnonzero(keys < 0)
    _, up, down = np.intersect1d(keys[ups], -keys[downs], return_indices=True)
    is_pair = abs(table[ups[up]] + table[downs[down]]).sum(axis=1) == 0
    first, second = ups[up][is_pair], downs[down][is_pair]

    paired = program.equalities + np.stack([first, second])
    rows = np.append(paired[0], np.delete(np.arange(program.b.size), paired.ravel()))
    changed = program._replace(
        A=program.A[rows],
        b=program.b[rows],
        equalities=program.equalities + first.size,
        inequalities=program.inequalities - 2 * first.size,
    )
    return Merged(program=changed, rows=rows, opposites=paired[1], ratios=sizes[first] / sizes[second])
