"""MAX-2-SAT, as a problem with a unit diagonal whose first row stands for "true"; and 2-SAT's gap relaxation.

With signs s, the clause (a ∨ b) has the truth value (3 + s₀ a + s₀ b − a b) / 4.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse.csgraph import connected_components

from jaxsdp.linalg.arrays import check_count, is_traced
from jaxsdp.model import costs, inputs, matrices
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.formula import Formula
from jaxsdp.model.operators.base import Coordinates
from jaxsdp.model.operators.explicit import Diagonal
from jaxsdp.model.problem import Problem
from jaxsdp.model.targets import UnitDiagonal
from jaxsdp.problems._sdp.builder import from_entries


class Clauses(NamedTuple):
    """What rounding needs."""

    soft: Array  # (k, 2) literals
    weights: Array
    hard: Array  # (h, 2)
    witness: Array  # (n + 1,) signs that honour every hard clause, if any do
    cost: matrices.Matrix | None  # with weights that enforce the hard clauses, where there are some
    lightest: Array  # a small but not unusual weight


def max2sat(formula: Any, weights: Any = None, *, variables: int | None = None) -> Problem:
    """The Goemans-Williamson relaxation of MAX-2-SAT. Its value bounds the satisfied soft weight from above.

    Args:
        formula: what `io.read_formula` returns, or integers (k, 2). Variables count from 1, and −i negates
            variable i. A clause with one literal has it twice. Nothing may be traced.
        weights: (k,), by default the formula's or ones. An infinite one makes a clause hard.
        variables: how many there are, by default the formula's or the highest.
    """
    n, clauses, weights = _checked(formula, weights, variables)
    is_hard = np.isinf(weights)
    soft, hard, weights = clauses[~is_hard], clauses[is_hard], weights[~is_hard]
    lightest = np.quantile(np.abs(weights[weights != 0]), 0.1) if weights.any() else 1.0

    # A hard clause is worth nothing once it holds, so any price for it gives a true bound. The relaxation can
    # overfill a clause by an eighth, so a high price would make that bound useless.
    stakes = np.bincount(np.abs(soft).ravel(), np.abs(weights).repeat(2) / 2, n + 1)
    shares = stakes / np.maximum(np.bincount(np.abs(hard).ravel(), minlength=n + 1), 1)
    prices = shares[np.abs(hard)].sum(axis=1)
    cost, constant = _quadratic(n, np.vstack([soft, hard]), np.append(weights, prices))
    enforcing = None
    if hard.size:
        enforcing = _quadratic(
            n, np.vstack([soft, hard]), np.append(weights, 2 * stakes[np.abs(hard)].sum(axis=1) + lightest)
        )[0]

    parts: tuple[Any, ...] = soft, weights, hard, _witness(n, hard), enforcing, np.float32(lightest)
    cap = 4 * np.maximum(weights, 0).sum() or np.inf
    ones, offset, cap, source = jax.device_put(
        (np.ones(n + 1), np.array(constant - prices.sum()), np.array(cap), Clauses(*parts))
    )
    return Problem(
        Semidefinite(cost, Diagonal(n + 1)),
        UnitDiagonal(ones),
        offset,
        maximize=True,
        size_cap=cap,
        source=source,
    )


def gap_relaxation(formula: Any, *, variables: int | None = None) -> Problem:
    """Find X ⪰ 0 with a unit diagonal on which every clause holds. If none exists, nor does an assignment.

    The arguments are as for `max2sat`. Weights are ignored.
    """
    n, clauses, _ = _checked(formula, None, variables)
    which, rows, columns, values = _terms(clauses)
    on = rows == columns
    b = 1 - 0.75 * clauses.any(axis=1) - np.bincount(which[on], 2 * values[on], len(clauses))
    table = scipy.sparse.csr_array(
        (values[~on], (which[~on], (rows * (n + 1) + columns)[~on])), (len(clauses), (n + 1) ** 2)
    ).tocoo()
    rows, columns = np.divmod(table.col.astype(np.int64), n + 1)
    terms = Coordinates(n + 1 + table.row.astype(np.int64), rows, columns, table.data)
    entries = Coordinates.joined([Diagonal(n + 1).coordinates(), terms.where(terms.values != 0)])
    return from_entries(
        scipy.sparse.csr_array((n + 1, n + 1)),
        entries,
        np.append(np.ones(n + 1), b),
        (n + 1,),
        maximize=False,
    )


def _checked(formula: Any, weights: Any, variables: int | None) -> tuple[int, np.ndarray, np.ndarray]:
    if is_traced((formula, weights)):
        raise TypeError("formula and weights must not be traced")
    check_count("variables", variables, 0, optional=True)
    if isinstance(formula, Formula):
        weights, variables = formula.weights if weights is None else weights, variables or formula.variables
        formula = formula.clauses
    try:
        clauses = np.asarray(formula) if np.size(formula) else np.zeros((0, 2), int)
    except ValueError:
        raise ValueError("formula must have two literals in each clause; give a lone one twice") from None
    if clauses.shape[1:] != (2,) or clauses.dtype.kind not in "iu":
        raise ValueError(
            f"formula must be integers of shape (k, 2), not {clauses.dtype} of shape {clauses.shape}"
        )
    if np.any(clauses.any(axis=1) != clauses.all(axis=1)):
        raise ValueError(
            "formula has the literal 0; variables count from 1, and a lone literal is given twice"
        )
    highest = int(np.abs(clauses).max(initial=0))
    if highest > (2**30 if variables is None else variables):
        raise ValueError(f"formula has variable {highest:,}, beyond the number of variables")
    weights = np.asarray(inputs.as_array("weights", 1.0 if weights is None else weights, infinite=True))
    if weights.shape not in ((), clauses.shape[:1]) or np.iscomplexobj(weights) or np.isneginf(weights).any():
        raise ValueError(f"weights must be {len(clauses):,} real numbers, and none may be minus infinity")
    return (
        variables or highest,
        clauses.astype(np.int32),
        np.broadcast_to(weights.astype(float), len(clauses)),
    )


def _terms(clauses: np.ndarray) -> Coordinates:
    """Each clause, less its constant 3/4, as entries that count twice, on the diagonal too."""
    (first, second), signs = np.sort(np.abs(clauses), axis=1).astype(np.int64).T, np.sign(clauses)
    zero = np.zeros_like(first)
    rows, columns = np.concatenate([zero, zero, first]), np.append(np.abs(clauses).T, second)
    values = np.append(signs.T, -signs.prod(axis=1)) / 8
    return Coordinates(np.tile(np.arange(len(clauses)), 3), rows, columns, values)


def _quadratic(n: int, clauses: np.ndarray, weights: np.ndarray) -> tuple[matrices.Matrix, float]:
    """C and the constant in the satisfied weight."""
    which, rows, columns, values = _terms(clauses)
    values, on = values * weights[which], rows == columns
    upper = scipy.sparse.csr_array((values[~on], (rows[~on], columns[~on])), (n + 1, n + 1))
    constant = 0.75 * weights[clauses.any(axis=1)].sum() + 2 * values[on].sum()
    return costs.from_scipy(np.zeros(n + 1), scipy.sparse.csr_array(upper + upper.T), split=False), constant


def _witness(n: int, hard: np.ndarray) -> np.ndarray:
    """Aspvall, Plass and Tarjan: of a literal and its negation, the one that implications lead to is true."""
    implied = (np.ones(hard.size, bool), (n - hard.ravel(), n + hard[:, ::-1].ravel()))
    labels = connected_components(scipy.sparse.csr_array(implied, (2 * n + 1,) * 2), connection="strong")[1]
    # SciPy numbers the components as it finishes them, so an implication never leads to a higher number.
    return np.where(labels[n:] <= labels[n::-1], 1, -1).astype(np.float32)


def holds(clauses: Array, signs: Array) -> Array:
    """(k, 2, columns): whether each literal is true, for signs (n + 1, columns) whose first row is +1."""
    return jnp.sign(clauses).astype(signs.dtype)[:, :, None] * signs[jnp.abs(clauses)] > 0
