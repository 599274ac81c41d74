"""Positive semidefinite matrices on a sparse pattern: sections 2 and 3 of Lu, Nemirovski and Monteiro.

These work on the host, with matrices that are dense or SciPy sparse.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jaxsdp.linalg.chordal import clique_tree, envelope
from jaxsdp.linalg.chordal.clique_tree import CliqueTree
from jaxsdp.model import inputs, memory
from jaxsdp.model.graph import Graph, adjacency_of

__all__ = ["Structure", "complete", "is_completable", "split", "structure"]

# An eigenvalue above minus this share of the largest entry counts as zero.
_ROUNDING = 1e-9


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """Overlapping blocks that cover a pattern. Rows count from 0, in the pattern's own order.

    Attributes:
        order: (n,), the rows in the order that gave the blocks.
        reach: (n,), the paper's v: how far right of the diagonal each row extends, in that order.
        blocks: the paper's Jₖ.
        overlaps: the paper's J′ₖ: what each block shares with those before it.
    """

    order: np.ndarray
    reach: np.ndarray
    blocks: list[np.ndarray]
    overlaps: list[np.ndarray]


def structure(pattern: Any, *, reorder: bool = True) -> Structure:
    """The blocks of a graph, or of the nonzeros of a square matrix. `reorder` looks for smaller ones."""
    if isinstance(pattern, Graph) or hasattr(pattern, "is_directed"):
        pattern = adjacency_of(pattern)
    pattern = pattern if scipy.sparse.issparse(pattern) else inputs.as_array("pattern", pattern)
    if pattern.ndim != 2 or pattern.shape[0] != pattern.shape[1] or not pattern.shape[0]:
        raise ValueError(f"pattern must be a square matrix, not of shape {pattern.shape}")
    pattern = scipy.sparse.csr_array(pattern != 0)
    pattern = scipy.sparse.csr_array(pattern + pattern.T)
    order = envelope.best_order(pattern) if reorder else np.arange(pattern.shape[0])
    reach = envelope.reach(pattern, order)
    memory.require("The blocks", 64.0 * envelope.block_sizes(reach).sum(), "the pattern is too dense")
    blocks = envelope.blocks(reach, order)
    overlaps = [np.intersect1d(*pair) for pair in zip(blocks, [blocks[0][:0], *blocks], strict=False)]
    return Structure(order, reach, blocks, overlaps)


def split(matrix: Any, structure: Structure) -> list[np.ndarray]:
    """Positive semidefinite blocks, one on each of `structure.blocks`, that add up to the matrix.

    Raises:
        ValueError: if the matrix is not positive semidefinite, or has an entry outside the blocks.
    """
    tree, table, outside = _table(matrix, structure)
    if outside:
        raise ValueError("matrix has an entry outside the structure's blocks")
    found, least = [], -_ROUNDING * np.abs(table).max()
    for slots, rows, overlap in zip(
        np.asarray(tree.slots)[::-1], structure.blocks[::-1], structure.overlaps[::-1], strict=True
    ):
        slots, old = slots[: rows.size, : rows.size], np.isin(rows, overlap)
        block = table[slots]
        # On the rows that earlier blocks share, this one takes as little as keeps it semidefinite.
        inverse, across = np.linalg.pinv(block[~old][:, ~old], 1e-13, hermitian=True), block[old][:, ~old]
        block[np.ix_(old, old)] = across @ inverse @ across.conj().T
        if np.linalg.eigvalsh(block)[0] < least:
            raise ValueError("matrix is not positive semidefinite")
        table[slots] -= block
        found.append(block)
    return found[::-1]


def is_completable(matrix: Any, structure: Structure) -> bool:
    """Whether some choice of the entries outside the blocks makes the matrix positive semidefinite.

    Every entry inside a block counts as given, zeros too, and the blocks may cover more than their pattern.
    """
    return _is_completable(*_table(matrix, structure)[:2])


def complete(matrix: Any, structure: Structure) -> np.ndarray:
    """A factor U, no wider than the largest block, such that U U* equals the matrix on every block.

    Raises:
        ValueError: if there is none.
    """
    tree, table, _ = _table(matrix, structure)
    if not _is_completable(tree, table):
        raise ValueError("matrix has no positive semidefinite completion: one of its blocks is indefinite")
    with jax.enable_x64(True):
        return np.asarray(jax.jit(CliqueTree.completion)(tree, table))


def _is_completable(tree: CliqueTree, table: np.ndarray) -> bool:
    return bool(np.linalg.eigvalsh(table[tree.slots]).min() >= -_ROUNDING * np.abs(table).max())


def _table(matrix: Any, structure: Structure) -> tuple[CliqueTree, np.ndarray, bool]:
    """The matrix on the blocks, and whether it has more."""
    if not isinstance(structure, Structure):
        raise TypeError(f"structure must come from sparsity.structure, not be a {type(structure).__name__}")
    matrix, n = scipy.sparse.csr_array(inputs.as_matrix("matrix", matrix)), structure.order.size
    if matrix.shape != (n, n):
        raise ValueError(f"matrix has shape {matrix.shape}, but the structure has {n} rows")
    widest = max(map(len, structure.blocks))
    memory.require("The blocks", 64.0 * len(structure.blocks) * widest**2, f"one has {widest:,} rows")
    tree = clique_tree.of(structure.blocks, n)[0]
    members, slots = np.asarray(tree.members), np.asarray(tree.slots)
    present = slots < tree.overlaps.size - 1
    rows, columns = (part[present] for part in np.broadcast_arrays(members[:, :, None], members[:, None]))
    table = np.zeros(tree.overlaps.size, np.result_type(matrix.dtype, float))
    table[slots[present]] = matrix[rows, columns]
    return tree, table, np.count_nonzero(table) < matrix.count_nonzero()
