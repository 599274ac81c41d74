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
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import costs, inputs, matrices
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.formula import Formula
from jaxsdp.model.operators.base import Coordinates
from jaxsdp.model.operators.explicit import Diagonal
from jaxsdp.model.problem import Problem
from jaxsdp.model.targets import UnitDiagonal
from jaxsdp.problems._sdp.builder import from_entries

# The weight of a light clause is this quantile of the weights. It sets the annealing's last temperature.
_LIGHT_QUANTILE = 0.1
# Literals are stored as int32, so a formula that does not declare its variables may have this many.
_MOST_VARIABLES = 2**30
# From this many nodes on, NumPy removes a level of a topological sort faster than a Python loop does.
_WIDE_LEVEL = 256


class Clauses(NamedTuple):
    """What rounding needs."""

    soft: Array  # (k, 2) literals
    weights: Array
    hard: Array  # (h, 2)
    witness: Array  # (n + 1,) signs that honour every hard clause, if any do
    cost: matrices.Matrix | None  # with weights that enforce the hard clauses, where there are some
    lightest: Array  # a small but not unusual weight


@standard_promotion()
def max2sat(formula: Any, weights: Any = None, *, variables: int | None = None) -> Problem:
    """The Goemans-Williamson relaxation of MAX-2-SAT. Its value bounds the satisfied soft weight from above.

    X has order variables + 1 and a unit diagonal. A clause (i ∨ j) counts (3 + X₀ᵢ + X₀ⱼ − Xᵢⱼ) / 4 times its
    weight, and a negation changes the signs of its variable's terms.

    Args:
        formula: what `io.read_formula` returns, or integers (k, 2). Variables count from 1, and −i negates
            variable i. A clause with one literal has it twice. Nothing may be traced.
        weights: (k,), by default the formula's or ones. An infinite one makes a clause hard.
        variables: how many there are, by default the formula's or the highest.

    Example:
        >>> from jaxsdp.problems import max2sat
        >>> max2sat([[1, 2], [-1, 3]], weights=[1.0, 2.0]).n
        4
    """
    n, clauses, weights = _checked(formula, weights, variables)
    is_hard = np.isinf(weights)
    soft = clauses[~is_hard]
    hard = clauses[is_hard]
    weights = weights[~is_hard]
    lightest = np.quantile(np.abs(weights[weights != 0]), _LIGHT_QUANTILE) if weights.any() else 1.0

    # Hard clauses enter by Lagrangian relaxation, so any multipliers give a true bound. A relaxed clause can
    # reach the truth value 9/8, so large multipliers would make that bound useless. Each variable's soft
    # weight is therefore divided among its hard clauses.
    soft_weights = np.bincount(np.abs(soft).ravel(), np.abs(weights).repeat(2) / 2, n + 1)
    hard_counts = np.bincount(np.abs(hard).ravel(), minlength=n + 1)
    shares = soft_weights / np.maximum(hard_counts, 1)
    multipliers = shares[np.abs(hard)].sum(axis=1)
    ordered = np.vstack([soft, hard])
    cost, constant = _quadratic(n, ordered, np.append(weights, multipliers))

    # The annealing needs penalties that outweigh all that breaking a hard clause could gain.
    penalised_cost = None
    if hard.size:
        penalties = 2 * soft_weights[np.abs(hard)].sum(axis=1) + lightest
        penalised_cost, _ = _quadratic(n, ordered, np.append(weights, penalties))

    source = Clauses(
        soft=jax.device_put(soft),
        weights=jax.device_put(weights),
        hard=jax.device_put(hard),
        witness=jax.device_put(_witness(n, hard)),
        cost=penalised_cost,
        lightest=jax.device_put(np.float32(lightest)),
    )
    return Problem(
        domain=Semidefinite(cost=cost, operator=Diagonal(n + 1)),
        target=UnitDiagonal(jax.device_put(np.ones(n + 1))),
        offset=jax.device_put(np.array(constant - multipliers.sum())),
        maximize=True,
        source=source,
    )


@standard_promotion()
def gap_relaxation(formula: Any, *, variables: int | None = None) -> Problem:
    """Find X ⪰ 0 with a unit diagonal on which every clause holds. If none exists, nor does an assignment.

    The arguments are as for `max2sat`. Weights are ignored.

    Example:
        >>> from jaxsdp.problems import gap_relaxation
        >>> gap_relaxation([[1, 2], [-1, 3]]).n
        4
    """
    n, clauses, _ = _checked(formula, None, variables)
    which, rows, columns, values = _terms(clauses)
    # Each clause's truth value must be 1. Its constant and its diagonal terms move to the right-hand side.
    on_diagonal = rows == columns
    diagonal_terms = np.bincount(which[on_diagonal], 2 * values[on_diagonal], len(clauses))
    b = 1 - 0.75 * clauses.any(axis=1) - diagonal_terms
    # The conversion adds up the terms of a clause that fall on one entry.
    places = rows * (n + 1) + columns
    off_diagonal = (values[~on_diagonal], (which[~on_diagonal], places[~on_diagonal]))
    table = scipy.sparse.csr_array(off_diagonal, (len(clauses), (n + 1) ** 2)).tocoo()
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
        weights = formula.weights if weights is None else weights
        variables = variables or formula.variables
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
    if highest > (_MOST_VARIABLES if variables is None else variables):
        raise ValueError(f"formula has variable {highest:,}, beyond the number of variables")
    weights = 1.0 if weights is None else weights
    weights = np.asarray(inputs.as_array("weights", weights, infinite=True))
    if weights.shape not in ((), clauses.shape[:1]) or np.iscomplexobj(weights) or np.isneginf(weights).any():
        raise ValueError(f"weights must be {len(clauses):,} real numbers, and none may be minus infinity")
    weights = np.broadcast_to(weights.astype(float), len(clauses))
    return variables or highest, clauses.astype(np.int32), weights


def _terms(clauses: np.ndarray) -> Coordinates:
    """Each clause, less its constant 3/4, as entries that count twice, on the diagonal too."""
    first, second = np.sort(np.abs(clauses), axis=1).astype(np.int64).T
    signs = np.sign(clauses)
    zero = np.zeros_like(first)
    rows = np.concatenate([zero, zero, first])
    columns = np.append(np.abs(clauses).T, second)
    values = np.append(signs.T, -signs.prod(axis=1)) / 8
    return Coordinates(np.tile(np.arange(len(clauses)), 3), rows, columns, values)


def _quadratic(n: int, clauses: np.ndarray, weights: np.ndarray) -> tuple[matrices.Matrix, float]:
    """C and the constant in the satisfied weight."""
    which, rows, columns, values = _terms(clauses)
    values = values * weights[which]
    on_diagonal = rows == columns
    off_diagonal = (values[~on_diagonal], (rows[~on_diagonal], columns[~on_diagonal]))
    upper = scipy.sparse.csr_array(off_diagonal, (n + 1, n + 1))
    cost = costs.from_scipy(np.zeros(n + 1), scipy.sparse.csr_array(upper + upper.T), split=False)
    constant = 0.75 * weights[clauses.any(axis=1)].sum() + 2 * values[on_diagonal].sum()
    return cost, constant


def _witness(n: int, hard: np.ndarray) -> np.ndarray:
    """Signs that satisfy the hard clauses, if any do, by the 2-SAT algorithm of Aspvall, Plass and Tarjan.

    Literal l is node n + l of the implication graph, and (a ∨ b) gives the arcs ¬a → b and ¬b → a. Of a
    literal and its negation, the one whose strong component is later in topological order is true. If they
    share a component, the clauses cannot be satisfied, and the variable is set to true.
    """
    premises = n - hard.ravel()
    conclusions = n + hard[:, ::-1].ravel()
    arcs = (np.ones(hard.size, bool), (premises, conclusions))
    implications = scipy.sparse.csr_array(arcs, (2 * n + 1, 2 * n + 1))
    count, labels = connected_components(implications, connection="strong")
    ranks = _topological_ranks(count, labels[premises], labels[conclusions])[labels]
    return np.where(ranks[n:] >= ranks[n::-1], 1, -1).astype(np.float32)


def _topological_ranks(count: int, tails: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """Distinct ranks that increase along the arcs of an acyclic graph, by Kahn's algorithm. Ignores loops."""
    is_arc = tails != heads
    arcs = (np.ones(np.count_nonzero(is_arc), bool), (tails[is_arc], heads[is_arc]))
    graph = scipy.sparse.csr_array(arcs, (count, count))
    in_degrees = np.bincount(graph.indices, minlength=count)

    # Remove all the sources at once, for as long as there are many.
    levels = []
    sources = np.flatnonzero(in_degrees == 0)
    while sources.size >= _WIDE_LEVEL:
        levels.append(sources)
        reached, counts = np.unique(graph[sources].indices, return_counts=True)
        in_degrees[reached] -= counts
        sources = reached[in_degrees[reached] == 0]

    # Remove the rest one at a time. A memoryview yields Python integers without a copy of the array.
    queue = sources.tolist()
    remaining = in_degrees.data
    starts = graph.indptr.data
    successors = graph.indices.data
    for node in queue:
        for successor in successors[starts[node] : starts[node + 1]]:
            remaining[successor] -= 1
            if not remaining[successor]:
                queue.append(successor)

    ranks = np.empty(count, int)
    ranks[np.concatenate([*levels, np.array(queue, int)])] = np.arange(count)
    return ranks


def holds(clauses: Array, signs: Array) -> Array:
    """(k, 2, columns): whether each literal is true, for signs (n + 1, columns) whose first row is +1."""
    return jnp.sign(clauses).astype(signs.dtype)[:, :, None] * signs[jnp.abs(clauses)] > 0
