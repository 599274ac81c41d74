"""C and A given block by block, joined into those of one block diagonal matrix."""

from typing import Any

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.sparse

from jaxsdp.linalg import blocks
from jaxsdp.linalg.arrays import is_traced
from jaxsdp.model import inputs
from jaxsdp.model.operators import explicit
from jaxsdp.model.operators.base import Coordinates, Operator


def are_blocks(C: Any) -> bool:
    """A tuple of arrays is; so is a list that holds a matrix. Other sequences are the rows of one matrix."""
    if not isinstance(C, tuple | list) or not C:
        return False
    has_matrix = any(getattr(part, "ndim", None) == 2 for part in C)
    return has_matrix or (isinstance(C, tuple) and all(hasattr(part, "shape") for part in C))


def join(C: Any, A: Any) -> tuple[Any, Operator | None, tuple[int, ...]]:
    """The whole C and A, and the orders of the blocks, with −k for k scalars."""
    costs = [_cost(f"C[{index}]", part) for index, part in enumerate(C)]
    orders = tuple(part.shape[0] if part.ndim == 2 else -part.size for part in costs)
    if is_traced(costs):
        dense = (part.toarray() if scipy.sparse.issparse(part) else part for part in costs)
        whole = jax.scipy.linalg.block_diag(*(jnp.diag(part) if part.ndim == 1 else part for part in dense))
    else:
        parts = [scipy.sparse.diags_array(p) if p.ndim == 1 else scipy.sparse.coo_array(p) for p in costs]
        whole = scipy.sparse.block_diag(parts, format="csr")
    if A is None:
        return whole, None, orders
    if not isinstance(A, tuple | list) or len(A) != len(orders):
        raise ValueError(f"C has {len(orders)} blocks, so A must be a tuple with one part for each")

    names, starts = [f"A[{index}]" for index in range(len(A))], np.cumsum([0, *map(abs, orders)])
    read = _dense_part if is_traced(A) else _sparse_part
    counts, parts = zip(*map(read, names, A, orders), strict=True)
    if len(set(counts)) > 1:
        raise ValueError(f"each part of A must hold the same number of constraints, not {list(counts)}")
    if is_traced(A):
        return whole, explicit.Dense(jax.vmap(jax.scipy.linalg.block_diag)(*parts)), orders
    moved = (
        p._replace(rows=p.rows + at, columns=p.columns + at) for p, at in zip(parts, starts, strict=False)
    )
    return whole, explicit.from_coordinates(counts[0], int(starts[-1]), Coordinates.joined(moved)), orders


def _cost(name: str, part: Any) -> Any:
    if scipy.sparse.issparse(part) or np.ndim(part) != 1:
        return inputs.as_matrix(name, part)
    vector = inputs.as_array(name, part)
    if jnp.iscomplexobj(vector) or not vector.size:
        raise ValueError(f"{name} is a block of scalars, so it must be real and not empty")
    return vector


def _check_shape(name: str, shape: tuple[int, ...], dtype: np.dtype, order: int) -> None:
    wanted = (order, order) if order > 0 else (-order,)
    if shape[1:] != wanted or not shape[0]:
        raise ValueError(f"{name} must have shape (m, {', '.join(map(str, wanted))}) to match C, not {shape}")
    if order < 0 and dtype.kind == "c":
        raise ValueError(f"{name} acts on scalars, so it must be real")


def _dense_part(name: str, part: Any, order: int) -> tuple[int, Any]:
    if isinstance(part, list | tuple):
        part = [item.toarray() if scipy.sparse.issparse(item) else item for item in part]
    array = inputs.as_array(name, part)
    _check_shape(name, array.shape, array.dtype, order)
    return len(array), inputs.hermitian(name, array) if order > 0 else blocks.from_diagonal(
        jnp.asarray(array)
    )


def _sparse_part(name: str, part: Any, order: int) -> tuple[int, Coordinates]:
    if order < 0:
        part = part if scipy.sparse.issparse(part) else inputs.as_array(name, part)
        _check_shape(name, part.shape, part.dtype, order)
        table = scipy.sparse.csr_array(part).tocoo()
        which, places = (axis.astype(np.int64) for axis in table.coords)
        return part.shape[0], Coordinates(which, places, places, inputs.as_array(name, table.data))
    if scipy.sparse.issparse(part) or (
        isinstance(part, list | tuple) and any(map(scipy.sparse.issparse, part))
    ):
        m, n, entries = inputs.sparse_entries(name, part)
        _check_shape(name, (m, n, n), entries.values.dtype, order)
        return m, entries
    m, matrices = _dense_part(name, part, order)
    return m, explicit.Dense(matrices).coordinates()
