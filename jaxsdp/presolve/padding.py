"""Padding a problem with a unit diagonal to one of a few shapes, so that similar graphs share compiled code.

The added rows of C are zero, which changes neither the value nor the bound. All of this runs in NumPy, since
each new shape would otherwise have something to compile.
"""

import dataclasses
import functools
import weakref
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxsdp.linalg import banded, mesh
from jaxsdp.linalg.arrays import is_traced
from jaxsdp.linalg.sliced_ell import Tiling, enlarged, tile
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.matrices import DenseMatrix, Matrix, SparseMatrix
from jaxsdp.model.operators.explicit import Diagonal
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.targets import UnitDiagonal
from jaxsdp.solvers.low_rank.rank import sufficient_for

T = TypeVar("T")

# Up to the last of these orders a solve takes milliseconds, so there are few of them.
_SMALL_ORDERS = (32, 64, 128)
# Above this many entries padding costs more than compiling.
_MOST_ENTRIES = 2**21
# Short chains of additions all count as this long, so that they do not tell buckets apart.
_LEAST_CHAIN = 16
# At these orders a colouring leaves many lanes unused, so the proof gets a layout of its own, of such tiles.
_COMPACT_ORDERS = range(257, 2**12 + 1)
_COMPACT_LANES = 32

# Solving again and rounding find the padded C and b here, for as long as the plain C lives.
_KNOWN: "weakref.WeakKeyDictionary[Matrix, tuple[Matrix, jax.Array]]" = weakref.WeakKeyDictionary()


class Padding(NamedTuple):
    """A step of presolve."""

    problem: Problem
    order: int  # before it

    def forward(self, solution: Solution) -> Solution:
        solution = resized(solution, self.order, self.problem.n, axes=1)
        factor = solution._factor
        if (
            factor is None
            or self.problem.n > _SMALL_ORDERS[-1]
            or factor.shape[1] < sufficient_for(self.order)
        ):
            return solution
        # It lacks no column. The larger order's are zeros, where the solver's would disturb X.
        width = max(factor.shape[1], sufficient_for(self.problem.n))
        return dataclasses.replace(
            solution, _factor=jax.device_put(mesh.padded(np.asarray(factor), 1, width))
        )

    def backward(self, solution: Solution) -> Solution:
        return resized(solution, self.problem.n, self.order, axes=1)


def padded(problem: Problem) -> Problem:
    """The problem in the shapes of its bucket, for sweeps and rounding; or itself, if it has none."""
    if not _applies(problem):
        return problem
    if problem.cost not in _KNOWN:
        order = next((each for each in _SMALL_ORDERS if problem.n <= each), None) or _bucket(problem.n)
        _KNOWN[problem.cost] = _padded_cost(problem.cost, order), jax.device_put(np.ones(order, problem.real))
    cost, ones = _KNOWN[problem.cost]
    return dataclasses.replace(
        problem, domain=Semidefinite(cost, Diagonal(cost.n)), target=UnitDiagonal(ones), source=None
    )


def is_least(problem: Problem) -> bool:
    """Whether it is so small a graph that a pass over it takes microseconds, even in unoptimised code."""
    return isinstance(problem.target, UnitDiagonal) and problem.n <= _SMALL_ORDERS[0]


def resized(tree: T, old: int, new: int, axes: int = 2) -> T:
    """With those of each array's first `axes` that have length `old` cut to `new`, or filled with zeros."""

    def resize(leaf: Any) -> np.ndarray:
        shape = [new if size == old and axis < axes else size for axis, size in enumerate(leaf.shape)]
        result = np.zeros(shape, leaf.dtype)
        shared = tuple(map(slice, np.minimum(leaf.shape, shape)))
        result[shared] = np.asarray(leaf)[shared]
        return result

    leaves, structure = jax.tree.flatten(tree)
    changed = {
        k: resize(leaf) for k, leaf in enumerate(leaves) if old != new and old in np.shape(leaf)[:axes]
    }
    changed = jax.device_put(changed)
    return jax.tree.unflatten(structure, [changed.get(k, leaf) for k, leaf in enumerate(leaves)])


def _applies(problem: Problem) -> bool:
    if not isinstance(problem.target, UnitDiagonal) or type(problem.domain) is not Semidefinite:
        return False
    cost = problem.cost
    suits = type(cost) in (DenseMatrix, SparseMatrix) and problem.blocks is None and not is_traced(problem)
    # Whoever placed an array on a device has a reason.
    is_free = suits and not getattr(cost.values, "committed", True)
    return is_free and cost.values.size <= _MOST_ENTRIES


def _bucket(size: int, digits: int = 3) -> int:
    """The least number from `size` on that has so many leading binary digits, and then only zeros."""
    step = 1 << max(size.bit_length() - digits, 0)
    return -(-size // step) * step


def _padded_cost(cost: Matrix, order: int) -> Matrix:
    row_fields = resized((cost.diagonal, cost.row_sums, cost.field_sizes), cost.n, order)
    if not isinstance(cost, SparseMatrix):
        return DenseMatrix(resized(cost.values, cost.n, order), *row_fields)

    tiling, values = _padded_tiling(cost.tiling, np.asarray(cost.values), order)
    band = banded.lay_out(tiling, values, functools.partial(_bucket, digits=4))
    compact = None
    if band is None and order in _COMPACT_ORDERS:
        uncoloured = tile(cost.host_off_diagonal(), for_sweeps=False, lanes=_COMPACT_LANES)
        compact = _sparse(*_padded_tiling(*uncoloured, order, order // _COMPACT_LANES), row_fields)
    return dataclasses.replace(
        _sparse(tiling, values, row_fields), band=jax.device_put(band), compact=compact
    )


def _sparse(
    tiling: Tiling, values: np.ndarray, row_fields: tuple[jax.Array, jax.Array, jax.Array]
) -> SparseMatrix:
    return SparseMatrix(jax.device_put(values), *row_fields, jax.device_put(tiling))


def _padded_tiling(
    tiling: Tiling, values: np.ndarray, order: int, least_tiles: int = 0
) -> tuple[Tiling, np.ndarray]:
    # The new rows get no lanes of their own. They read their zeros from the first one that is unused.
    n = tiling.n
    slabs, _, lanes = values.shape
    used = len(tiling.rows)
    spare = np.flatnonzero(np.append(tiling.rows, [n]) == n)[0]
    needs_tile = spare == used * lanes and order > n
    tiles = _bucket(max(used + int(needs_tile), least_tiles), digits=3 if slabs == used or least_tiles else 2)
    tiling, values = enlarged(tiling, values, tiles, _bucket(slabs + tiles - used), lanes)
    parts: dict[str, Any] = {
        "rows": np.where(tiling.rows == n, order, tiling.rows),
        "home": mesh.padded(tiling.home, 0, order, constant_values=spare),
        "used": np.uint32(used),
    }
    chain = _bucket(max(tiling.chain, _LEAST_CHAIN), 1)
    return dataclasses.replace(tiling, **parts, n=order, chain=chain), values
