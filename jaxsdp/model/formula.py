"""Weighted formulas with at most two literals in a clause, on the host."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Formula:
    """A formula, as `io.read_formula` returns it.

    Attributes:
        variables: how many there are. They count from 1, and −i is the negation of variable i.
        clauses: integers (k, 2). A clause with one literal has it twice, and an empty one has two zeros.
        weights: (k,) in float64, and infinite for a hard clause.
        notes: what was dropped or merged on reading.
        format: that of the file, or None.
    """

    variables: int
    clauses: np.ndarray
    weights: np.ndarray
    notes: tuple[str, ...] = ()
    format: str | None = None
