"""Spreading a problem, or a batch of them, over several devices and machines."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxsdp.driver.arguments import check_problem
from jaxsdp.linalg import mesh as meshes
from jaxsdp.linalg import platforms
from jaxsdp.linalg import sliced_ell as tilings
from jaxsdp.linalg.arrays import is_traced
from jaxsdp.linalg.mesh import COPIED, padded, place, split
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model.matrices import DenseMatrix, SparseMatrix
from jaxsdp.model.problem import Problem
from jaxsdp.model.targets import UnitDiagonal

Devices = Mesh | Sequence[Any] | None


@standard_promotion()
def shard(problem: Problem, devices: Devices = None) -> Problem:
    """The problem with its frames, or the rows of its graph, split among devices. `solve` takes it as usual.

    The factor is copied to each device. With several processes, each builds the same problem and calls this.

    Args:
        problem: phase retrieval, or a problem with a unit diagonal such as MaxCut. If the frames do not
            divide evenly, blank ones are added, and `y` and `measurements` end with zeros for them.
        devices: a list, or a mesh of any shape and axis types. By default `jax.devices()`.
    """
    check_problem(problem)
    if is_traced(problem):
        raise TypeError("problem must not be traced: shard it first, and pass the result to jit")
    mesh = meshes.of(devices)
    if any(len(getattr(leaf, "devices", list)()) > 1 for leaf in jax.tree.leaves(problem)):
        raise ValueError("problem is on several devices already")
    if isinstance(problem.target, UnitDiagonal):
        problem = _by_rows(problem, mesh)
    elif problem.application is not None:
        problem = problem.application.sharded(problem, mesh)
    else:
        raise ValueError("shard splits phase retrieval, and a unit diagonal; for a batch use shard_batch")

    def copied(leaf: Any) -> Any:
        return leaf if getattr(getattr(leaf, "sharding", None), "mesh", None) == mesh else place(leaf, mesh)

    return jax.tree.map(copied, problem)


def _by_rows(problem: Problem, mesh: Mesh) -> Problem:
    cost = problem.cost
    if isinstance(cost, SparseMatrix):
        cost = _tiled_for(cost, mesh.devices.flat[0].platform)
        slabs, _, lanes = cost.values.shape
        shape = len(cost.tiling.rows), slabs, meshes.rounded_up(lanes, mesh)
        tiling, values = tilings.enlarged(cost.tiling, np.asarray(cost.values), *shape)
        tiling = dataclasses.replace(tiling, columns=place(tiling.columns, mesh, split(2)), mesh=mesh)
        cost = dataclasses.replace(cost, values=place(values, mesh, split(2)), tiling=tiling)
    elif isinstance(cost, DenseMatrix):
        values = padded(cost.values, 0, meshes.rounded_up(cost.n, mesh))
        cost = dataclasses.replace(cost, values=place(values, mesh, split(0)))
    return dataclasses.replace(problem, domain=dataclasses.replace(problem.matrices, cost=cost))


def _tiled_for(cost: SparseMatrix, platform: str) -> SparseMatrix:
    """A graph that was built on the CPU has the CPU's narrow tiles, which would leave an accelerator idle."""
    colours = int(np.max(np.asarray(cost.tiling.tile_colour))) + 1
    lanes = tilings.choose_lanes(cost.n, colours, is_cpu=platform in platforms.LOOPING)
    if lanes <= cost.values.shape[-1]:
        return cost
    with platforms.on_host():
        tiling, values = tilings.tile(cost.host_off_diagonal(), lanes=lanes)
    return dataclasses.replace(cost, tiling=tiling, values=values)  # type: ignore[arg-type]


def shard_batch(function: Callable[..., Any], devices: Devices = None) -> Callable[..., Any]:
    """Like `jax.jit(jax.vmap(function))`, with the members split among devices. They need not divide evenly.

    Devices work independently, and exchange only the results, of which each gets a whole copy. With several
    processes, each passes the same whole batch.

    Args:
        function: of one member, such as `jaxsdp.solve`. Every argument is batched along its first axis.
        devices: as for `shard`.
    """
    mesh = meshes.of(devices)

    @functools.partial(jax.jit, static_argnums=0)
    def run(count: int, batch: tuple[Any, ...]) -> Any:
        results = meshes.on_each(jax.vmap(function), mesh, split(0), split(0))(*batch)
        return jax.tree.map(lambda leaf: leaf[:count], meshes.constrain(results, mesh, COPIED))

    def mapped(*batch: Any) -> Any:
        counts = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(batch)}
        if len(counts) != 1 or counts & {(), (0,)}:
            raise ValueError(
                "every argument must be a batch, with the same number of members along its first axis"
            )
        (count,) = counts.pop()
        members = np.minimum(np.arange(meshes.rounded_up(count, mesh)), count - 1)

        def spread(leaf: Any) -> Any:
            if is_traced(leaf) or jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
                return leaf[members]
            return place(np.asarray(leaf)[members], mesh, split(0))

        return run(count, jax.tree.map(spread, batch))

    return mapped
