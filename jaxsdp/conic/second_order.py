"""Second-order cones and squares as 2 × 2 semidefinite cones, for the interior-point method on small models.

A cone u₀ ≥ ‖(u₁, u₂, …)‖ is first put in the rotated form p q ≥ ‖w‖² with p, q ≥ 0. That holds exactly when
[[rᵢ, wᵢ], [wᵢ, q]] ⪰ 0 for some rᵢ with Σ rᵢ = p. Every rᵢ but the first is a new free variable.
A square w² in the objective is the least r with [[r, w], [w, 1]] ⪰ 0.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxsdp.conic.program import ConicProgram

# A packed 2 × 2 block holds rᵢ, √2 wᵢ and q.
_BLOCK_ROWS = 3


class Blocks(NamedTuple):
    """A cone's packed blocks are transform @ u + auxiliary @ r, and its dual is transformᵀ times theirs."""

    transform: csr_array
    auxiliary: csr_array
    orders: list[int]


def added_variables(program: ConicProgram) -> int:
    """About how many `as_semidefinite` adds."""
    rows = slice(program.equalities + program.inequalities, program.equalities + program.scalars)
    is_used = (np.diff(program.A.indptr)[rows] > 0) | (program.b[rows] != 0)
    return max(int(is_used.sum()) - 2 * len(program.cones), 0)


def as_semidefinite(program: ConicProgram) -> tuple[ConicProgram, csr_array]:
    """An equivalent program whose x begins with this one's, and the matrix that takes its duals back."""
    table = scipy.sparse.hstack([program.A, csr_array(program.b[:, None])], format="csr")
    start = program.equalities + program.inequalities
    parts = [_unchanged(start, [])]
    for size in program.cones:
        parts.append(as_blocks(table[start : start + size]))
        start += size
    each = scipy.sparse.eye_array(program.squares)
    corner, side, _ = (csr_array(scipy.sparse.kron(each, unit[:, None])) for unit in np.eye(_BLOCK_ROWS))
    parts.append(Blocks(transform=np.sqrt(2) * side, auxiliary=corner, orders=[2] * program.squares))
    parts.append(_unchanged(program.b.size - program.square_rows.stop, program.orders))

    transform = scipy.sparse.block_diag([part.transform for part in parts], format="csr")
    auxiliary = scipy.sparse.block_diag([part.auxiliary for part in parts], format="csr")
    b = transform @ program.b
    end = b.size - parts[-1].transform.shape[0]
    b[end - 1 - _BLOCK_ROWS * np.arange(program.squares)] = 1
    added_costs = np.append(np.zeros(auxiliary.shape[1] - program.squares), np.full(program.squares, 0.5))
    converted = program._replace(
        A=scipy.sparse.hstack([transform @ program.A, -auxiliary], format="csr"),
        b=b,
        c=np.append(program.c, added_costs),
        orders=[order for part in parts for order in part.orders],
        cones=(),
        squares=0,
    )
    return converted, csr_array(transform.T)


def _unchanged(rows: int, orders: list[int]) -> Blocks:
    return Blocks(scipy.sparse.eye_array(rows, format="csr"), csr_array((rows, 0)), orders)


def as_blocks(data: csr_array) -> Blocks:
    """The blocks of a cone. Row i of `data` holds the coefficients and the constant of uᵢ."""
    p, q, entries = _rotated(data)
    size = data.shape[0]
    count = max(entries.size, 1)  # without any w, one block still says that p, q ≥ 0
    starts = _BLOCK_ROWS * np.arange(count)
    height = _BLOCK_ROWS * count

    def placed(vector: np.ndarray, rows: np.ndarray) -> csr_array:
        indicator = csr_array((np.ones(rows.size), (rows, np.zeros_like(rows))), (height, 1))
        return indicator @ csr_array(vector[None])

    w = csr_array((np.full(entries.size, np.sqrt(2)), (starts[: entries.size] + 1, entries)), (height, size))
    transform = placed(p, starts[:1]) + w + placed(q, starts + 2)

    # Each new variable is the corner of its own block, and is subtracted from that of the first.
    variables = np.arange(count - 1)
    own = csr_array((np.ones(count - 1), (starts[1:], variables)), (height, count - 1))
    auxiliary = own - placed(np.ones(count - 1), starts[:1])
    return Blocks(transform=transform, auxiliary=auxiliary, orders=[2] * count)


def _rotated(data: csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """p and q as combinations of u, and the entries of u that make up w. Those that are always 0 do not.

    CVXPY writes ‖w‖² ≤ t with u₀ = 1 + t and u₁ = 1 − t, in which a large t swamps the 1. Taking p and q as
    u₀ ± u₁ undoes that on the data, where the cancellation is exact.
    """
    u0 = np.eye(1, data.shape[0], 0).ravel()
    entries = 1 + np.flatnonzero(abs(data[1:]).sum(axis=1))
    if not entries.size:
        return u0, u0, entries

    def complexity(combination: np.ndarray) -> tuple[int, int]:
        """The number of variables in a combination, and then that of its constants."""
        row = (csr_array(combination[None]) @ data).tocoo()
        is_constant = row.col[row.data != 0] == data.shape[1] - 1
        return int(np.sum(~is_constant)), int(np.sum(is_constant))

    # q is repeated in every block, so it is the simpler of the two.
    u1 = np.eye(1, data.shape[0], entries[0]).ravel()
    q, p = sorted([u0 - u1, u0 + u1], key=complexity)
    is_one_block = entries.size <= 2
    if is_one_block or complexity(q) <= complexity(u0):
        return p, q, entries[1:]
    return u0, u0, entries  # nothing cancels, and the rotation would copy u₁ into every block
