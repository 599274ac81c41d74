"""Quadratic functions of bits or of spins, as problems with a unit diagonal.

A last spin stands for the constant 1, and turns the linear terms into couplings. Bits are x = (1 + s) / 2.
"""

from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp.compilation.programs import program
from jaxsdp.linalg.arrays import STATIC, accurate_sum, is_traced, pytree
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import costs, inputs
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.matrices import Matrix
from jaxsdp.model.operators.explicit import Diagonal
from jaxsdp.model.problem import Problem
from jaxsdp.model.scales import NEGLIGIBLE
from jaxsdp.model.solution import Solution
from jaxsdp.model.targets import UnitDiagonal
from jaxsdp.presolve import padding
from jaxsdp.problems._maxcut import rounding
from jaxsdp.problems._maxcut.rounding import Cut


@pytree
class Binary:
    """What `round_binary` needs to answer in the user's terms."""

    linear: Array | None  # the diagonal of Q, and a zero; None for spins
    has_constant: bool = field(metadata=STATIC)


class _Quadratic(NamedTuple):
    """The symmetric part of a matrix: its diagonal, and its entries above that."""

    diagonal: Any
    rows: np.ndarray | None  # None if `values` is the whole matrix, with zeros on its diagonal
    columns: np.ndarray | None
    values: Any

    def row_sums(self) -> Any:
        if self.rows is None or self.columns is None:
            return self.values.sum(axis=1)
        ends = np.append(self.rows, self.columns)
        if is_traced(self.values):
            return jnp.zeros_like(self.diagonal).at[ends].add(jnp.tile(self.values, 2))
        return np.bincount(ends, np.tile(self.values, 2), len(self.diagonal))


@standard_promotion()
def qubo(Q: Any, *, maximize: bool = False) -> Problem:
    """The relaxation of: minimise or maximise xᵀ Q x over x in {0, 1}ⁿ. Its `bound` holds for every x.

    Args:
        Q: a real matrix (n, n), dense, SciPy sparse or BCOO, whose values may be traced. Every entry counts
            once, so it may be triangular or symmetric.
        maximize: the sense of the objective.

    Example:
        >>> import jaxsdp
        >>> from jaxsdp.problems import qubo, round_binary
        >>> problem = qubo([[1, -3], [0, 1]])
        >>> best = round_binary(problem, jaxsdp.solve(problem))
        >>> float(best.value), best.assignment.tolist()
        (-1.0, [1, 1])
    """
    parts = _quadratic("Q", Q)
    sums = parts.row_sums()
    offset = parts.diagonal.sum() / 2 + sums.sum() / 4
    couplings = parts._replace(values=parts.values / 4)
    xp = jnp if is_traced(Q) else np
    linear = xp.pad(parts.diagonal, (0, 1))
    return _problem(couplings, (parts.diagonal + sums) / 2, offset, linear, maximize)


@standard_promotion()
def ising(J: Any, h: Any = None, *, maximize: bool = False) -> Problem:
    """The relaxation of: minimise or maximise sᵀ J s + h · s over s in {−1, 1}ⁿ.

    Args:
        J: the couplings, like the Q of `qubo`. A symmetric J counts each pair twice.
        h: the fields (n,), or one number for all. They may be traced.
        maximize: the sense of the objective.

    Example:
        >>> import jaxsdp
        >>> from jaxsdp.problems import ising, round_binary
        >>> problem = ising([[0, 1], [0, 0]], [0.5, 0])
        >>> round_binary(problem, jaxsdp.solve(problem)).assignment.tolist()
        [-1, 1]
    """
    parts = _quadratic("J", J)
    if h is not None:
        h = inputs.as_array("h", h)
        if np.iscomplexobj(h) or h.shape not in ((), parts.diagonal.shape):
            raise ValueError(f"h must be real, with shape {parts.diagonal.shape} to match J, not {h.shape}")
        h = (jnp if is_traced(h) else np).broadcast_to(h, parts.diagonal.shape)
    return _problem(parts, h, parts.diagonal.sum(), None, maximize)


@standard_promotion()
def round_binary(
    problem: Problem, solution: Solution, *, key: Array | int = 0, sweeps: int | Array | None = None
) -> Cut:
    """Round a solution of `qubo` or `ising`, and polish it by annealing, as `round_cut` does.

    The `assignment` (n,) holds bits or spins, and the `value` is the problem's own objective there.

    Example:
        >>> import jaxsdp
        >>> from jaxsdp.problems import qubo, round_binary
        >>> problem = qubo([[2, -3], [0, 1]], maximize=True)
        >>> float(round_binary(problem, jaxsdp.solve(problem)).value)
        2.0
    """
    if not (isinstance(problem, Problem) and isinstance(problem.source, Binary)):
        raise TypeError("round_binary takes a problem from qubo or ising, and then its solution")
    cut = rounding.round_cut(problem, solution, key=key, sweeps=sweeps)
    source = problem.source
    n = problem.n - source.has_constant
    xp = jnp if is_traced(cut) else np
    spins = xp.stack([cut.assignment, cut.rounded_assignment], axis=1)
    spins = spins * spins[-1] if source.has_constant else spins
    if source.linear is None:
        values = cut.value, cut.rounded_value
    else:
        # From the bits themselves, since the spins' terms cancel.
        spins = ((spins > 0) & (np.arange(n + 1) < n)[:, None]).astype(np.int8)
        cost = problem.cost if xp is jnp else padding.padded(problem).cost
        values = _values_of_bits(cost, *padding.resized((source.linear, spins), n + 1, cost.n, axes=1))
    polished, rounded = jax.device_put((spins[:n, 0], spins[:n, 1]))
    return Cut(value=values[0], assignment=polished, rounded_value=values[1], rounded_assignment=rounded)


@program()
def _values_of_bits(cost: Matrix, linear: Array, bits: Array) -> tuple[Array, Array]:
    terms = 4 * cost.off_diagonal_product(bits.astype(linear.dtype)) + linear[:, None]
    first, second = accurate_sum(jnp.where(bits > 0, terms, 0))
    return first, second


def _quadratic(name: str, matrix: Any) -> _Quadratic:
    if inputs.is_jax_sparse(matrix):
        _, rows, columns, values = inputs.jax_sparse_entries(name, matrix, 2)
    else:
        if not scipy.sparse.issparse(matrix):
            matrix = inputs.as_array(name, matrix)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
            raise ValueError(
                f"{name} must be a square matrix with at least one row, not of shape {matrix.shape}"
            )
        values = matrix
    if np.iscomplexobj(values):
        raise TypeError(f"{name} must be real, not complex")
    n = matrix.shape[0]
    if values is matrix and is_traced(matrix):
        matrix = matrix.astype(inputs.real_type(matrix))
        off_diagonal = jnp.where(jnp.eye(n, dtype=bool), 0, matrix + matrix.T) / 2
        return _Quadratic(jnp.diagonal(matrix), None, None, off_diagonal)
    if values is matrix:
        matrix = scipy.sparse.csr_array(matrix.astype(float))
        upper = scipy.sparse.triu(matrix + matrix.T).tocoo()
        (rows, columns), values = upper.coords, inputs.as_array(name, upper.data) / 2

    is_above = rows != columns
    if is_traced(values):
        diagonal: Any = jnp.zeros(n, values.dtype).at[rows[~is_above]].set(values[~is_above])
    else:
        diagonal = np.bincount(rows[~is_above], values[~is_above], n).astype(float)
    return _Quadratic(diagonal, rows[is_above], columns[is_above], values[is_above])


def _problem(couplings: _Quadratic, fields: Any, offset: Any, linear: Any, maximize: bool) -> Problem:
    """For Σ Jᵢⱼ sᵢ sⱼ over i ≠ j, plus fields · s and the offset."""
    _, rows, columns, values = couplings
    n = len(couplings.diagonal)
    order = n + (fields is not None)
    real = inputs.real_type(values, fields)
    xp = jnp if is_traced((values, fields)) else np
    zeros = xp.zeros(order, real)
    if rows is None or columns is None:
        if fields is not None:
            border = jnp.pad(fields / 2, (0, 1))
            values = jnp.pad(values, (0, 1)).at[n].set(border).at[:, n].set(border)
        cost = costs.from_dense(zeros, values.astype(real))
    else:
        if fields is not None:
            rows, columns = np.append(rows, np.arange(n)), np.append(columns, np.full(n, n))
            values = xp.append(values, fields / 2)
        if xp is jnp:
            cost = costs.from_pattern(order, rows, columns, values.astype(real), zeros)
        else:
            upper = scipy.sparse.csr_array((values, (rows, columns)), (order, order))
            if abs(values).sum() > np.finfo(real).max:
                raise ValueError(f"the entries are too large for {real}; scale them")
            cost = costs.from_scipy(np.zeros(order), scipy.sparse.csr_array(upper + upper.T), split=False)

    size = jax.lax.stop_gradient(cost.row_sums).sum() if xp is jnp else 2 * abs(values).sum()
    offset, negligible, linear = (
        None if each is None else jax.device_put(each.astype(real))
        for each in (offset, NEGLIGIBLE * size, linear)
    )
    return Problem(
        domain=Semidefinite(cost=cost, operator=Diagonal(order)),
        target=UnitDiagonal(jax.device_put(np.ones(order, real))),
        offset=offset,
        maximize=bool(maximize),
        negligible=negligible,
        source=Binary(linear=linear, has_constant=fields is not None),
        cancels=True,
    )
