"""Limits on the entries of X and a quadratic loss, as further measurements with targets of their own.

The entries are those on and above the diagonal of each block, row by row.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsdp.linalg.arrays import is_traced
from jaxsdp.model import inputs
from jaxsdp.model.losses import LeastSquares
from jaxsdp.model.operators.base import Coordinates, Operator
from jaxsdp.model.operators.explicit import from_coordinates
from jaxsdp.model.targets import Interval, Target


class Part(NamedTuple):
    operator: Operator
    target: Target


def limits(lower: Any, upper: Any, blocks: tuple[int, ...]) -> Part:
    """An entry and its mirror image are equal, so the tighter of their limits holds for both."""
    rows, columns = _places(blocks)
    xp = jnp if is_traced((lower, upper)) else np
    lower = _on_entries("min_entry", -np.inf if lower is None else lower, blocks, infinite=True)
    upper = _on_entries("max_entry", np.inf if upper is None else upper, blocks, infinite=True)
    if any(map(np.iscomplexobj, (*lower, *upper))):
        raise TypeError("min_entry and max_entry must be real")
    lower = xp.maximum(*lower)
    upper = xp.minimum(*upper)
    is_ordered = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    lower = inputs.refuse_unless(is_ordered, "min_entry must not exceed max_entry", lower)
    return Part(_reading(blocks, rows, columns, np.ones(rows.size)), Interval(lower, upper))


def distance(loss: LeastSquares, blocks: tuple[int, ...], is_complex: bool) -> Part:
    """‖weights ∘ (X − b)‖², in which an entry off the diagonal counts twice."""
    rows, columns = _places(blocks)
    b, mirrored = _on_entries("loss's b", loss.b, blocks)
    if not is_traced(b):
        inputs.check_symmetry("loss's b", np.abs(b - mirrored.conj()).max(), np.abs(b).max(), b.dtype)
    b = (b + mirrored.conj()) / 2
    weights, mirrored = _on_entries("loss's weights", loss.weights, blocks)
    if not is_traced(weights):
        departure = np.abs(weights - mirrored).max()
        inputs.check_symmetry("loss's weights", departure, np.abs(weights).max(), weights.dtype)
    weights = (weights + mirrored) / 2 * np.where(rows == columns, 1, 2**0.5)
    phases = np.ones(rows.size)
    if is_complex or np.iscomplexobj(b):
        xp = jnp if is_traced((b, weights)) else np
        above = np.flatnonzero(rows != columns)
        rows, columns = np.append(rows, rows[above]), np.append(columns, columns[above])
        phases = np.append(phases, np.full(above.size, 1j))
        weights = xp.append(weights, weights[above])
        b = xp.append(b.real, b.imag[above])
    return Part(_reading(blocks, rows, columns, phases), LeastSquares(b, weights))


def _places(blocks: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    starts = np.cumsum([0, *map(abs, blocks)])
    rows, columns = np.hstack([start + _within(order) for start, order in zip(starts, blocks, strict=False)])
    return rows, columns


def _within(order: int) -> np.ndarray:
    return np.array(np.triu_indices(order)) if order > 0 else np.tile(np.arange(-order), (2, 1))


def _reading(blocks: tuple[int, ...], rows: np.ndarray, columns: np.ndarray, phases: np.ndarray) -> Operator:
    """The real part of each entry whose phase is 1, and the imaginary part of each whose phase is i."""
    terms = Coordinates(np.arange(rows.size), rows, columns, phases * np.where(rows == columns, 1, 0.5))
    return from_coordinates(rows.size, sum(map(abs, blocks)), terms)


def _on_entries(name: str, value: Any, blocks: tuple[int, ...], infinite: bool = False) -> tuple[Any, Any]:
    """The values at the entries and at their mirror images, from a number, a matrix, or a tuple."""
    values = value if isinstance(value, tuple) else (value,) * len(blocks)
    if len(values) != len(blocks):
        raise ValueError(f"X has {len(blocks)} block(s), so a tuple as {name} must have one part for each")
    xp = jnp if is_traced(value) else np
    parts = []
    for part, order in zip(values, blocks, strict=True):
        array = inputs.as_array(name, part, infinite)
        shape = (order, order) if order > 0 else (-order,)
        if array.shape not in ((), shape):
            raise ValueError(f"{name} must be one number or have shape {shape}, not {array.shape}")
        array = xp.broadcast_to(array, shape)
        rows, columns = _within(order)
        parts.append((array[rows, columns], array[columns, rows]) if order > 0 else (array, array))
    above, below = map(xp.concatenate, zip(*parts, strict=True))
    return above, below
