"""The blocks that a problem's X falls into, and one factor from theirs."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.linalg.stacks import Stacks
from jaxsdp.model.blockwise import layout
from jaxsdp.model.problem import Problem


def stacks_of(problem: Problem) -> Stacks:
    """The finest blocks that are known."""
    found = problem.matrices.layout
    if found is not None:
        return Stacks(members=tuple(group.members for group in found.groups), n=problem.n)
    members = layout.stacks(layout.stated(problem.n, problem.blocks))
    return Stacks(members=tuple(map(jnp.asarray, members)), n=problem.n)


def stack_shapes(problem: Problem) -> list[tuple[int, ...]]:
    """The count and the order of each stack of `stacks_of`, without making it."""
    found = problem.matrices.layout
    if found is not None:
        return [group.members.shape for group in found.groups]
    return [members.shape for members in layout.stacks(layout.stated(problem.n, problem.blocks))]


def cost_on(stacks: Stacks, problem: Problem) -> Array:
    """C, in the sign of a minimum."""
    return stacks.from_image(-problem.sign * problem.cost.of_identity(stacks))


def joined_factor(problem: Problem, stacks: Stacks, factors: Array) -> Array:
    """The blocks' own factors as one, in which each of the user's blocks starts at the first column."""
    if stacks.is_whole:
        return stacks.to_image(factors)
    width, rows, columns = _places(problem, stacks)
    return jnp.zeros((problem.n, width), factors.dtype).at[rows, columns].set(factors, mode="drop")


def split_factor(problem: Problem, stacks: Stacks, factor: Array) -> Array:
    """The transpose of `joined_factor`."""
    if stacks.is_whole:
        return stacks.from_image(factor)
    _, rows, columns = _places(problem, stacks)
    return factor.at[rows, columns].get(mode="fill", fill_value=0)


def _places(problem: Problem, stacks: Stacks) -> tuple[int, Array, Array]:
    """The width of the joined factor, and the row and the column in it of each entry of the stacks."""
    labels = layout.stated(problem.n, problem.blocks)
    own_columns = np.arange(problem.n) - np.searchsorted(labels, labels)
    table = jnp.asarray(own_columns, jnp.uint32)
    rows = []
    columns = []
    for members, shape in zip(stacks.members, stacks.shapes, strict=True):
        rows.append(jnp.broadcast_to(members[:, :, None], shape))
        columns.append(
            jnp.broadcast_to(table.at[members[:, None]].get(mode="fill", fill_value=problem.n), shape)
        )
    return own_columns.max() + 1, stacks.join(rows), stacks.join(columns)
