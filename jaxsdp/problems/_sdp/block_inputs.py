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
    """Whether C lists blocks, as a tuple of arrays or a list with a matrix does, and not a matrix's rows."""
    if not isinstance(C, tuple | list) or not C:
        return False
    has_matrix = any(getattr(part, "ndim", None) == 2 for part in C)
    return has_matrix or (isinstance(C, tuple) and all(hasattr(part, "shape") for part in C))


def join(C: Any, A: Any) -> tuple[Any, Operator | None, tuple[int, ...]]:
    """The whole C and A, and the orders of the blocks, with −k for k scalars."""
    costs = [_cost(f"C[{index}]", part) for index, part in enumerate(C)]
    orders = tuple(part.shape[0] if part.ndim == 2 else -part.size for part in costs)
    whole = _block_diagonal(costs)
    if A is None:
        return whole, None, orders
    if not isinstance(A, tuple | list) or len(A) != len(orders):
        raise ValueError(f"C has {len(orders)} blocks, so A must be a tuple with one part for each")

    names = [f"A[{index}]" for index in range(len(A))]
    starts = np.cumsum([0, *map(abs, orders)])
    read = _dense_part if is_traced(A) else _sparse_part
    counts, parts = zip(*map(read, names, A, orders), strict=True)
    if len(set(counts)) > 1:
        raise ValueError(f"each part of A must hold the same number of constraints, not {list(counts)}")
    if is_traced(A):
        return whole, explicit.Dense(jax.vmap(jax.scipy.linalg.block_diag)(*parts)), orders
    shifted = [
        part._replace(rows=part.rows + start, columns=part.columns + start)
        for part, start in zip(parts, starts[:-1], strict=True)
    ]
    operator = explicit.from_coordinates(counts[0], int(starts[-1]), Coordinates.joined(shifted))
    return whole, operator, orders


def _block_diagonal(costs: list[Any]) -> Any:
    """Dense if a block is traced, and otherwise sparse. A vector stands for a diagonal block."""
    if is_traced(costs):
        dense = [part.toarray() if scipy.sparse.issparse(part) else part for part in costs]
        square = [jnp.diag(part) if part.ndim == 1 else part for part in dense]
        return jax.scipy.linalg.block_diag(*square)
    sparse = [
        scipy.sparse.diags_array(part) if part.ndim == 1 else scipy.sparse.coo_array(part) for part in costs
    ]
    return scipy.sparse.block_diag(sparse, format="csr")


def has_scipy_sparse(A: Any) -> bool:
    """Whether A is a SciPy sparse array, or a sequence that holds one."""
    if isinstance(A, list | tuple):
        return any(map(scipy.sparse.issparse, A))
    return scipy.sparse.issparse(A)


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
    if order < 0:
        return len(array), blocks.from_diagonal(jnp.asarray(array))
    return len(array), inputs.hermitian(name, array)


def _sparse_part(name: str, part: Any, order: int) -> tuple[int, Coordinates]:
    if order < 0:
        part = part if scipy.sparse.issparse(part) else inputs.as_array(name, part)
        _check_shape(name, part.shape, part.dtype, order)
        table = scipy.sparse.csr_array(part).tocoo()
        which = table.row.astype(np.int64)
        places = table.col.astype(np.int64)
        return part.shape[0], Coordinates(which, places, places, inputs.as_array(name, table.data))
    if has_scipy_sparse(part):
        m, n, entries = inputs.sparse_entries(name, part)
        _check_shape(name, (m, n, n), entries.values.dtype, order)
        return m, entries
    m, matrices = _dense_part(name, part, order)
    return m, explicit.Dense(matrices).coordinates()
