"""Positive semidefinite matrices on a sparse pattern: sections 2 and 3 of Lu, Nemirovski and Monteiro.

These work on the host, with matrices that are dense or SciPy sparse.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jaxsdp.linalg import memory, platforms
from jaxsdp.linalg.chordal import clique_tree, envelope
from jaxsdp.linalg.chordal.clique_tree import CliqueTree
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import inputs
from jaxsdp.model.graph import Graph, adjacency_of

__all__ = ["Structure", "complete", "is_completable", "split", "structure"]

# An eigenvalue above minus this share of the largest entry counts as zero.
_ROUNDING = 1e-9
# The pseudo-inverse in `split` drops eigenvalues below this fraction of the largest.
_PINV_CUTOFF = 1e-13
# The estimate of the memory needed, in bytes for each stored index or entry of the blocks.
_BYTES_PER_ENTRY = 64.0


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """Overlapping blocks that cover a pattern. Rows count from 0, in the pattern's own order.

    Attributes:
        order: (n,), the rows in the order that gave the blocks.
        reach: (n,), the paper's v: how far right of the diagonal each row extends, in that order.
        blocks: the paper's Jₖ.
        overlaps: the paper's J′ₖ: what each block shares with those before it.

    Example:
        >>> import numpy as np
        >>> from jaxsdp import sparsity
        >>> path = sparsity.structure(np.eye(3, k=1), reorder=False)
        >>> path.reach.tolist(), [overlap.tolist() for overlap in path.overlaps]
        ([1, 1, 0], [[], [1]])
    """

    order: np.ndarray
    reach: np.ndarray
    blocks: list[np.ndarray]
    overlaps: list[np.ndarray]


@standard_promotion()
def structure(pattern: Any, *, reorder: bool = True) -> Structure:
    """Overlapping blocks that cover a sparsity pattern. They are the cliques of a chordal graph.

    Args:
        pattern: a graph, or a matrix (n, n) whose nonzeros count, along with their mirror images.
        reorder: whether to look for an order of the rows that gives smaller blocks.

    Example:
        >>> import numpy as np
        >>> from jaxsdp import sparsity
        >>> path = sparsity.structure(np.eye(3, k=1), reorder=False)
        >>> [block.tolist() for block in path.blocks]
        [[0, 1], [1, 2]]
    """
    if isinstance(pattern, Graph) or hasattr(pattern, "is_directed"):
        pattern = adjacency_of(pattern)
    pattern = pattern if scipy.sparse.issparse(pattern) else inputs.as_array("pattern", pattern)
    if pattern.ndim != 2 or pattern.shape[0] != pattern.shape[1] or not pattern.shape[0]:
        raise ValueError(f"pattern must be a square matrix, not of shape {pattern.shape}")
    pattern = scipy.sparse.csr_array(pattern != 0)
    pattern = scipy.sparse.csr_array(pattern + pattern.T)
    order = envelope.best_order(pattern) if reorder else np.arange(pattern.shape[0])
    reach = envelope.reach(pattern, order)
    needed = _BYTES_PER_ENTRY * envelope.block_sizes(reach).sum()
    memory.require("The blocks", needed, "the pattern is too dense")
    blocks = envelope.blocks(reach, order)
    previous_blocks = [blocks[0][:0], *blocks[:-1]]
    overlaps = [np.intersect1d(*pair) for pair in zip(blocks, previous_blocks, strict=True)]
    return Structure(order=order, reach=reach, blocks=blocks, overlaps=overlaps)


@standard_promotion()
def split(matrix: Any, structure: Structure) -> list[np.ndarray]:
    """Positive semidefinite blocks, one on each of `structure.blocks`, that add up to the matrix (n, n).

    That is, matrix = Σₖ Eₖᵀ Bₖ Eₖ, where Eₖ selects the rows Jₖ, and Bₖ ⪰ 0 has shape (|Jₖ|, |Jₖ|).

    Raises:
        ValueError: if the matrix is not positive semidefinite, or has an entry outside the blocks.

    Example:
        >>> from jaxsdp import sparsity
        >>> matrix = [[1, 1, 0], [1, 2, 1], [0, 1, 1]]
        >>> blocks = sparsity.split(matrix, sparsity.structure(matrix, reorder=False))
        >>> [block.round(3).tolist() for block in blocks]
        [[[1.0, 1.0], [1.0, 1.0]], [[1.0, 1.0], [1.0, 1.0]]]
    """
    tree, table, outside = _table(matrix, structure)
    if outside:
        raise ValueError("matrix has an entry outside the structure's blocks")
    found = []
    least = -_ROUNDING * np.abs(table).max()
    for slots, rows, overlap in zip(
        np.asarray(tree.slots)[::-1], structure.blocks[::-1], structure.overlaps[::-1], strict=True
    ):
        slots = slots[: rows.size, : rows.size]
        shared = np.isin(rows, overlap)
        block = table[slots]
        # On the rows shared with earlier blocks, this one takes the least that keeps it semidefinite: the
        # amount that makes its Schur complement zero.
        inverse = np.linalg.pinv(block[~shared][:, ~shared], _PINV_CUTOFF, hermitian=True)
        coupling = block[shared][:, ~shared]
        block[np.ix_(shared, shared)] = coupling @ inverse @ coupling.conj().T
        if np.linalg.eigvalsh(block)[0] < least:
            raise ValueError("matrix is not positive semidefinite")
        table[slots] -= block
        found.append(block)
    return found[::-1]


@standard_promotion()
def is_completable(matrix: Any, structure: Structure) -> bool:
    """Whether some choice of the entries outside the blocks makes the matrix positive semidefinite.

    This holds exactly when every block matrix[Jₖ, Jₖ] of the matrix (n, n) is positive semidefinite.
    Every entry inside a block counts as given, zeros too, and the blocks may cover more than their pattern.

    Example:
        >>> from jaxsdp import sparsity
        >>> matrix = [[1, 1, 0], [1, 1, 1], [0, 1, 1]]  # indefinite, until the corners are set to 1
        >>> sparsity.is_completable(matrix, sparsity.structure(matrix))
        True
    """
    tree, table, _ = _table(matrix, structure)
    return _is_completable(tree, table)


@standard_promotion()
def complete(matrix: Any, structure: Structure) -> np.ndarray:
    """A positive semidefinite completion: a factor U such that U U* equals the matrix on every block.

    The matrix is (n, n), and U is (n, r), with r no more than the order of the largest block.

    Raises:
        ValueError: if there is none.

    Example:
        >>> from jaxsdp import sparsity
        >>> matrix = [[1, 1, 0], [1, 1, 1], [0, 1, 1]]
        >>> U = sparsity.complete(matrix, sparsity.structure(matrix))
        >>> U.shape, round(float(U[0] @ U[2]), 3)
        ((3, 2), 1.0)
    """
    tree, table, _ = _table(matrix, structure)
    if not _is_completable(tree, table):
        raise ValueError("matrix has no positive semidefinite completion: one of its blocks is indefinite")
    with platforms.where_float64_is(), jax.enable_x64(True):
        return np.asarray(jax.jit(CliqueTree.completion)(tree, table))


def _is_completable(tree: CliqueTree, table: np.ndarray) -> bool:
    return bool(np.linalg.eigvalsh(table[tree.slots]).min() >= -_ROUNDING * np.abs(table).max())


def _table(matrix: Any, structure: Structure) -> tuple[CliqueTree, np.ndarray, bool]:
    """The clique tree, the table of the matrix's entries on it, and whether any nonzero lies outside."""
    if not isinstance(structure, Structure):
        raise TypeError(f"structure must come from sparsity.structure, not be a {type(structure).__name__}")
    matrix = scipy.sparse.csr_array(inputs.as_matrix("matrix", matrix))
    n = structure.order.size
    if matrix.shape != (n, n):
        raise ValueError(f"matrix has shape {matrix.shape}, but the structure has {n} rows")
    widest = max(map(len, structure.blocks))
    needed = _BYTES_PER_ENTRY * len(structure.blocks) * widest**2
    memory.require("The blocks", needed, f"one has {widest:,} rows")
    tree, _ = clique_tree.of(structure.blocks, n)
    members = np.asarray(tree.members)
    slots = np.asarray(tree.slots)
    present = slots < tree.overlaps.size - 1
    rows, columns = (part[present] for part in np.broadcast_arrays(members[:, :, None], members[:, None]))
    table = np.zeros(tree.overlaps.size, np.result_type(matrix.dtype, float))
    table[slots[present]] = matrix[rows, columns]
    return tree, table, np.count_nonzero(table) < matrix.count_nonzero()
