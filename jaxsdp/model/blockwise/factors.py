"""The blocks that a problem's X falls into, and one factor from theirs."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.model.blockwise import layout
from jaxsdp.model.problem import Problem


def members_of(problem: Problem) -> tuple[Array, ...]:
    """The rows of the finest blocks that are known, as arrays (count, order) padded with n."""
    found = problem.matrices.layout
    if found is not None:
        return tuple(group.members for group in found.groups)
    return tuple(map(jnp.asarray, layout.stacks(layout.stated(problem.n, problem.blocks))))


def stack_shapes(problem: Problem) -> list[tuple[int, ...]]:
    """The shapes of `members_of`, without making them."""
    found = problem.matrices.layout
    if found is not None:
        return [group.members.shape for group in found.groups]
    return [members.shape for members in layout.stacks(layout.stated(problem.n, problem.blocks))]


def joined_factor(problem: Problem, members: tuple[Array, ...], factors: tuple[Array, ...]) -> Array:
    """The blocks' own factors as one, in which each of the user's blocks starts at the first column."""
    labels = layout.stated(problem.n, problem.blocks)
    columns = np.arange(problem.n) - np.searchsorted(labels, labels)
    whole = jnp.zeros((problem.n, columns.max() + 1), problem.cost.dtype)
    for rows, factor in zip(members, factors, strict=True):
        if factor.shape == (1, problem.n, problem.n):
            return factor[0]
        places = jnp.asarray(columns, jnp.uint32).at[rows].get(mode="fill", fill_value=problem.n)
        whole = whole.at[rows[:, :, None], places[:, None]].set(factor, mode="drop")
    return whole
