"""A one-dimensional device mesh, and arrays that are sharded over it or replicated."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

AXIS = "jaxsdp"
COPIED = PartitionSpec()


def of(devices: Mesh | Sequence[Any] | None) -> Mesh:
    """A mesh with one automatic axis. On explicit axes, a plain product or gather of a shard would raise."""
    listed: Any = jax.devices() if devices is None else devices
    if isinstance(listed, Mesh):
        listed = listed.devices
    found = np.ravel(np.array(listed))
    if not found.size or not all(isinstance(device, jax.Device) for device in found):
        raise TypeError(f"devices must be a jax.sharding.Mesh, or a list from jax.devices(), not {devices!r}")
    return Mesh(found, (AXIS,), axis_types=(AxisType.Auto,))


def split(axis: int) -> PartitionSpec:
    return PartitionSpec(*[None] * axis, AXIS)


def rounded_up(size: int, mesh: Mesh) -> int:
    return size + -size % mesh.size


def padded(array: Any, axis: int, size: int, **how: Any) -> np.ndarray:
    """On the host, lengthened to `size` along one axis; by default with zeros."""
    widths = [(0, 0)] * np.ndim(array)
    widths[axis] = (0, size - np.shape(array)[axis])
    return np.pad(np.asarray(array), widths, **how) if widths[axis][1] else np.asarray(array)


def place(array: Any, mesh: Mesh, spec: PartitionSpec = COPIED) -> Array:
    """From a whole copy in each process, of which only the parts for its own devices are read."""
    whole = np.asarray(array)
    return jax.make_array_from_callback(whole.shape, NamedSharding(mesh, spec), lambda index: whole[index])


def constrain(tree: Any, mesh: Mesh, spec: PartitionSpec = COPIED) -> Any:
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, spec))


def on_each(function: Callable[..., Any], mesh: Mesh, inputs: Any, output: Any) -> Callable[..., Any]:
    """The function, run by each device on its own parts."""
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=output, check_vma=False)


def spanning_processes(tree: Any) -> Mesh | None:
    """The mesh of these arrays, if they live in several processes."""
    spread = (leaf for leaf in jax.tree.leaves(tree) if not getattr(leaf, "is_fully_addressable", True))
    return next((of(leaf.sharding.mesh) for leaf in spread), None)


def largest(value: float, mesh: Mesh) -> float:
    """The maximum of a number over all processes. This is a collective: every process must call it."""
    values = place(np.full(mesh.size, value, np.float32), mesh, split(0))
    return float(_largest(values))


@jax.jit
def _largest(values: Array) -> Array:
    return values.max()
