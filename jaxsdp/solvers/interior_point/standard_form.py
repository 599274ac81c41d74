"""The standard form: minimise <C, X> over stacks of blocks X ⪰ 0, with lower ≤ A(X) ≤ upper.

A trace is one more constraint, the last. A padded row has a cost and no constraint, so it ends at zero.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import blocks
from jaxsdp.linalg.arrays import STATIC, pytree
from jaxsdp.model import memory
from jaxsdp.model.blockwise import layout
from jaxsdp.model.blockwise.groups import DenseGroup, Group, Point
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.inputs import with_precision
from jaxsdp.model.operators.explicit import Dense, Diagonal
from jaxsdp.model.problem import Problem

Stacks = tuple[Array, ...]


@pytree
class Form:
    groups: tuple[Group, ...]
    costs: Stacks
    present: Stacks  # (count, order): 1 for a row of X, and 0 for padding
    ends: Array  # (2, constraints): lower and upper
    norms: Array  # of the constraints
    m: int = field(metadata=STATIC)  # the constraints apart from a trace

    @property
    def has_trace(self) -> bool:
        return self.norms.size > self.m

    def measure(self, stacks: Stacks) -> Array:
        z = functools.reduce(
            jnp.add, (g.measure(x, self.m) for g, x in zip(self.groups, stacks, strict=True))
        )
        return jnp.append(z, self.trace(stacks)) if self.has_trace else z

    def terms(self, stacks: Stacks) -> Array:
        """Limits on the summed magnitudes of the terms in A(X), for X ⪰ 0."""
        roots = (jnp.sqrt(jnp.abs(blocks.diagonal(x))) for x in stacks)
        return jax.tree.map(jnp.abs, self).measure(tuple(root[:, :, None] * root[:, None] for root in roots))

    def trace(self, stacks: Stacks) -> Array:
        parts = zip(self.present, stacks, strict=True)
        return functools.reduce(jnp.add, (jnp.sum(rows * blocks.diagonal(x)) for rows, x in parts))

    def adjoint(self, y: Array) -> Stacks:
        stacks = tuple(group.adjoint(y[: self.m]) for group in self.groups)
        if not self.has_trace:
            return stacks
        return tuple(
            x + blocks.from_diagonal(y[-1] * rows) for x, rows in zip(stacks, self.present, strict=True)
        )

    def schur(self, points: tuple[Point, ...]) -> Array:
        """The matrix of y -> A(X A*(y) Z⁻¹)."""
        half = jnp.zeros((self.m, self.m), self.norms.dtype)
        for group, point in zip(self.groups, points, strict=True):
            half = group.add_schur(half, point)
        if self.has_trace:
            row = self.measure(
                tuple(blocks.hermitian_part(blocks.times(p.primal, p.dual_inverse)) for p in points)
            )
            half = jnp.pad(half, (0, 1)).at[-1].set(row.at[-1].multiply(0.5))
        return blocks.plus_transpose(half)


def exists(problem: Problem) -> bool:
    return type(problem.domain) is Semidefinite and jax.eval_shape(_ends, problem) is not None


def _ends(problem: Problem) -> tuple[Array, Array] | None:
    return problem.target.endpoints()


def of(problem: Problem) -> Form:
    domain, n, m = problem.matrices, problem.n, problem.domain.m
    groups = _groups(problem)
    image = domain.cost @ blocks.stacked_identity(tuple(group.members for group in groups), n, domain.dtype)
    costs = tuple(-problem.sign * blocks.cut(image, group.members) for group in groups)
    present = tuple(jnp.asarray(group.members < n, problem.real) for group in groups)
    found = _ends(problem)
    assert found is not None
    ends, norms = (
        jnp.stack(found),
        jnp.broadcast_to(domain.operator.frobenius_norms(), m).astype(problem.real),
    )
    if domain.trace is not None:
        last = jnp.stack([jnp.where(domain.trace_is_bound, -jnp.inf, domain.trace), domain.trace])
        ends, norms = jnp.hstack([ends, last[:, None]]), jnp.append(norms, jnp.asarray(n**0.5, norms.dtype))
    return Form(groups, costs, present, ends, norms, m)


def _groups(problem: Problem) -> tuple[Group, ...]:
    domain, n, m = problem.matrices, problem.n, problem.domain.m
    if domain.layout is not None:
        return domain.layout.groups
    operator, labels = domain.operator, layout.stated(n, problem.blocks)
    if isinstance(operator, Diagonal):
        found = with_precision(layout.lay_out(m, labels, operator.coordinates()).groups, problem.real)
        return jax.tree.map(jnp.asarray, found)
    members = tuple(map(jnp.asarray, layout.stacks(labels)))
    identity = blocks.stacked_identity(members, n, domain.dtype)
    if isinstance(operator, Dense) and problem.blocks is None:
        images = operator.matrices.astype(domain.dtype)
    else:
        images = lax.map(lambda y: operator.adjoint(y)(identity), jnp.eye(m, dtype=problem.real))
    return tuple(DenseGroup(rows, jax.vmap(blocks.cut, (0, None), 1)(images, rows), None) for rows in members)


def factor(problem: Problem, groups: tuple[Group, ...], roots: Stacks) -> Array:
    """The blocks' own factors as one, in which each of the user's blocks starts at the first column."""
    labels = layout.stated(problem.n, problem.blocks)
    columns = np.arange(problem.n) - np.searchsorted(labels, labels)
    whole = jnp.zeros((problem.n, columns.max() + 1), problem.cost.dtype)
    for group, root in zip(groups, roots, strict=True):
        if root.shape == (1, problem.n, problem.n):
            return root[0]
        places = jnp.asarray(columns, jnp.uint32).at[group.members].get(mode="fill", fill_value=problem.n)
        whole = whole.at[group.members[:, :, None], places[:, None]].set(root, mode="drop")
    return whole


class Demands(NamedTuple):
    """Of one interior-point step."""

    operations: float
    memory: float  # in bytes


def demands(problem: Problem) -> Demands:
    domain, n, m = problem.matrices, problem.n, problem.domain.m
    orders = [order for order in problem.blocks or (n,) if order > 0]
    shapes: Sequence[tuple[int, ...]]
    if domain.layout is not None:
        shapes, schur = [group.members.shape for group in domain.layout.groups], domain.layout.schur_cost
        stored = sum(leaf.size for leaf in jax.tree.leaves(domain.layout))
    else:
        shapes = [(1, order) for order in orders] + [(n - sum(orders), 1)]
        # Sparse entries that have no layout are traced, unless the rest is too large already.
        operator, fits = (
            domain.operator,
            least_numbers(m, shapes) * domain.dtype.itemsize <= memory.available(),
        )
        dense = (
            not operator.has_entries
            or isinstance(operator, Dense)
            or (fits and not isinstance(operator, Diagonal))
        )
        schur = dense * sum(layout.dense_cost(count, order, m) for count, order in shapes)
        stored = dense * m * n * max(orders, default=1)
    operations = m**3 / 3 + 200 * m**2 + schur + sum(count * (30 * s**3 + 2000 * s**2) for count, s in shapes)
    numbers = 3 * stored + 3 * n * max(orders, default=1) + least_numbers(m, shapes)
    return Demands(
        operations * (4 if np.dtype(domain.dtype).kind == "c" else 1), numbers * domain.dtype.itemsize
    )


def least_numbers(m: int, shapes: Sequence[tuple[int, ...]]) -> float:
    """What a step holds for the Schur complement, and for stacks of these counts and orders."""
    return 3.0 * m**2 + 32.0 * sum(math.prod(shape) * shape[1] for shape in shapes)
