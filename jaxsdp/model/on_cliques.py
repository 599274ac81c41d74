"""C and A as tables over a chordal cover of their joint pattern. They can be made only from concrete data."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp.linalg import memory
from jaxsdp.linalg.chordal import clique_tree
from jaxsdp.linalg.chordal.clique_tree import CliqueTree, Locate
from jaxsdp.model.domains.semidefinite import Semidefinite

# What a solve holds for each entry of each block.
_BYTES_PER_ENTRY = 200.0


class Terms(NamedTuple):
    """Each adds the real part of conj(value) · table[place] to one measurement."""

    which: Array
    places: Array
    values: Array


class OnCliques(NamedTuple):
    tree: CliqueTree
    cost: Array  # the table of C
    terms: Terms  # of A


def lay_out(domain: Semidefinite, max_block: int) -> OnCliques:
    cost = domain.cost.to_scipy().tocoo()
    which, rows, columns, values = domain.operator.coordinates()
    tree, locate = tree_of(np.append(cost.row, rows), np.append(cost.col, columns), domain.n, max_block)
    table = np.zeros(tree.overlaps.size, domain.dtype)
    table[locate(*cost.coords)] = cost.data
    # Each entry above the diagonal has a mirror image.
    above = rows != columns
    terms = Terms._make(
        [
            np.append(which, which[above]).astype(np.uint32),
            np.append(locate(rows, columns), locate(columns[above], rows[above])),
            np.append(values, values[above].conj()).astype(domain.dtype),
        ]
    )
    return jax.device_put(OnCliques._make([tree, table, terms]))


def tree_of(
    rows: np.ndarray, columns: np.ndarray, n: int, max_block: int, bordered: bool = False
) -> tuple[CliqueTree, Locate]:
    """The clique tree of a pattern. If it is `bordered`, one more row is joined to all the others."""
    pattern = scipy.sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), (n, n))
    cliques = clique_tree.cheapest_cliques(scipy.sparse.csr_array(pattern + pattern.T), max_block)
    width = max(map(len, cliques))
    needed = _BYTES_PER_ENTRY * len(cliques) * width**2
    memory.require("MirrorProx", needed, f"it has {len(cliques):,} blocks of up to {width:,} rows")
    if bordered:
        cliques = [np.append(clique, [n]) for clique in cliques]
    return clique_tree.of(cliques, n + bordered)
