"""The standard form: minimise <C, X> over stacks of blocks X ⪰ 0, with lower ≤ A(X) ≤ upper.

A trace is one more constraint, the last. A padded row has a cost and no constraint, so it ends at zero.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import blocks, memory
from jaxsdp.linalg.arrays import STATIC, length, pytree
from jaxsdp.model.blockwise import layout
from jaxsdp.model.blockwise.groups import DenseGroup, Group
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.inputs import with_precision
from jaxsdp.model.operators.explicit import Dense, Diagonal
from jaxsdp.model.problem import Problem
from jaxsdp.solvers.base import Demands

Stacks = tuple[Array, ...]

# A step's work, in operations of a matrix product: for each entry of the Schur complement, for each cube of a
# block's order, and for each entry of a block. Passes over memory cost far more than their arithmetic.
_PASSES_OVER_SCHUR = 200
_BLOCK_PRODUCTS = 30
_PASSES_OVER_BLOCK = 2000
# The matrices of each block's size that a step holds.
_BLOCK_COPIES = 32.0


@pytree
class StandardForm:
    groups: tuple[Group, ...]
    costs: Stacks
    present: Stacks  # (count, order): 1 for a row of X, and 0 for padding
    ends: Array  # (2, constraints): lower and upper
    norms: Array  # of the constraints
    m: int = field(metadata=STATIC)  # the constraints apart from a trace

    @property
    def has_trace(self) -> bool:
        return self.norms.size > self.m

    @property
    def is_used(self) -> Array:
        """Which constraints have a finite end."""
        return jnp.isfinite(self.ends).any(axis=0)

    @property
    def is_open(self) -> Array:
        """(2, constraints): which ends are those of an inequality."""
        return jnp.isfinite(self.ends) & (self.ends[0] < self.ends[1])

    @property
    def cost_norm(self) -> Array:
        """‖C‖, or 1 for C = 0."""
        norm = length(jnp.stack([length(cost) for cost in self.costs]))
        return jnp.where(norm > 0, norm, 1)

    def padded_costs(self) -> Stacks:
        """With a cost on the diagonal of each padded row."""
        pairs = zip(self.costs, self.present, strict=True)
        return tuple(cost + blocks.from_diagonal(self.cost_norm * (1 - rows)) for cost, rows in pairs)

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


def exists(problem: Problem) -> bool:
    return type(problem.domain) is Semidefinite and jax.eval_shape(_ends, problem) is not None


def _ends(problem: Problem) -> tuple[Array, Array] | None:
    return problem.target.endpoints()


def of(problem: Problem) -> StandardForm:
    domain = problem.matrices
    groups = _groups(problem)
    members = tuple(group.members for group in groups)
    cost_image = domain.cost @ blocks.stacked_identity(members, problem.n, domain.dtype)
    endpoints = _ends(problem)
    assert endpoints is not None
    ends = jnp.stack(endpoints)
    norms = jnp.broadcast_to(domain.operator.frobenius_norms(), domain.m).astype(problem.real)
    if domain.trace is not None:
        trace_ends = jnp.stack([jnp.where(domain.trace_is_bound, -jnp.inf, domain.trace), domain.trace])
        ends = jnp.hstack([ends, trace_ends[:, None]])
        norms = jnp.append(norms, jnp.asarray(domain.order**0.5, norms.dtype))
    return StandardForm(
        groups=groups,
        costs=tuple(-problem.sign * blocks.cut(cost_image, rows) for rows in members),
        present=tuple(jnp.asarray(rows < problem.n, problem.real) for rows in members),
        ends=ends,
        norms=norms,
        m=domain.m,
    )


def _groups(problem: Problem) -> tuple[Group, ...]:
    """The stored layout. An operator that has none is turned into dense matrices."""
    domain = problem.matrices
    if domain.layout is not None:
        return domain.layout.groups
    operator = domain.operator
    labels = layout.stated(problem.n, problem.blocks)
    if isinstance(operator, Diagonal):
        found = with_precision(layout.lay_out(domain.m, labels, operator.coordinates()).groups, problem.real)
        return jax.tree.map(jnp.asarray, found)
    members = tuple(map(jnp.asarray, layout.stacks(labels)))
    if isinstance(operator, Dense) and problem.blocks is None:
        images = operator.matrices.astype(domain.dtype)
    else:
        identity = blocks.stacked_identity(members, problem.n, domain.dtype)
        images = lax.map(lambda y: operator.adjoint(y)(identity), jnp.eye(domain.m, dtype=problem.real))
    cut_each = jax.vmap(blocks.cut, (0, None), 1)
    return tuple(DenseGroup(members=rows, matrices=cut_each(images, rows), which=None) for rows in members)


def demands(problem: Problem) -> Demands:
    domain = problem.matrices
    n = problem.n
    m = domain.m
    orders = [order for order in problem.blocks or (n,) if order > 0]
    widest = max(orders, default=1)
    shapes: Sequence[tuple[int, ...]]
    if domain.layout is not None:
        shapes = [group.members.shape for group in domain.layout.groups]
        forming = domain.layout.schur_cost
        stored = sum(leaf.size for leaf in jax.tree.leaves(domain.layout))
    else:
        shapes = [(1, order) for order in orders] + [(n - sum(orders), 1)]
        is_dense = _is_made_dense(problem, shapes)
        forming = is_dense * sum(layout.dense_cost(count, order, m) for count, order in shapes)
        stored = is_dense * m * n * widest

    for_schur = forming + m**3 / 3 + _PASSES_OVER_SCHUR * m**2
    for_blocks = sum(
        count * (_BLOCK_PRODUCTS * order**3 + _PASSES_OVER_BLOCK * order**2) for count, order in shapes
    )
    is_complex = np.dtype(domain.dtype).kind == "c"
    numbers = 3 * stored + 3 * n * widest + least_numbers(m, shapes)
    return Demands(
        operations=(for_schur + for_blocks) * (4 if is_complex else 1), memory=numbers * domain.dtype.itemsize
    )


def _is_made_dense(problem: Problem, shapes: Sequence[tuple[int, ...]]) -> bool:
    """Whether the constraints of a problem with no layout count as dense matrices."""
    domain = problem.matrices
    if not domain.operator.has_entries or isinstance(domain.operator, Dense):
        return True
    # Sparse entries that have no layout are traced, unless the rest is too large already.
    fits = least_numbers(domain.m, shapes) * domain.dtype.itemsize <= memory.available()
    return fits and not isinstance(domain.operator, Diagonal)


def least_numbers(m: int, shapes: Sequence[tuple[int, ...]]) -> float:
    """What a step holds for the Schur complement, and for stacks of these counts and orders."""
    return 3.0 * m**2 + _BLOCK_COPIES * sum(math.prod(shape) * shape[1] for shape in shapes)
