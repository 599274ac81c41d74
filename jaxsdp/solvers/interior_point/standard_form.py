"""The standard form: minimise <C, X> + h(A(X)) over stacks of blocks X ⪰ 0, with lower ≤ A(X) ≤ upper.

h is a sum of squares, of measurements that have no ends.
A trace is one more constraint, the last. A padded row has a cost and no constraint, so it ends at zero.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.compilation.programs import program
from jaxsdp.linalg import memory
from jaxsdp.linalg.arrays import STATIC, divide, length, pytree
from jaxsdp.linalg.stacks import Stacks
from jaxsdp.model import scales
from jaxsdp.model.blockwise import layout, linear_map
from jaxsdp.model.blockwise.factors import cost_on, stacks_of
from jaxsdp.model.blockwise.groups import DenseGroup, Group
from jaxsdp.model.blockwise.linear_map import DenseMap, LinearMap
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.inputs import with_precision
from jaxsdp.model.operators.explicit import Dense, Diagonal
from jaxsdp.model.problem import Problem
from jaxsdp.model.targets import Equality
from jaxsdp.solvers.base import Demands

# A step's work, in operations of a matrix product: for each entry of the Schur complement, for each cube of a
# block's order, and for each entry of a block. Passes over memory cost far more than their arithmetic.
_PASSES_OVER_SCHUR = 200
_BLOCK_PRODUCTS = 30
_PASSES_OVER_BLOCK = 2000
# The matrices of each block's size that a step holds.
_BLOCK_COPIES = 32.0


class Squares(NamedTuple):
    """h(w) = Σ curvatureᵢ (wᵢ − centreᵢ)² / 2."""

    curvature: Array
    centre: Array

    def gradient(self, w: Array) -> Array:
        return self.curvature * (w - self.centre)


@pytree
class StandardForm:
    """What stays the same in every step. Its matrices are vectors of `stacks`."""

    stacks: Stacks
    constraints: LinearMap  # apart from a trace
    cost: Array
    identity: Array  # real, and zero on padding
    in_use: Array  # which entries are in no padded row or column
    ends: Array  # (2, constraints): lower and upper
    is_open: Array  # which ends are those of an inequality; with no rows, if all constraints are equalities
    norms: Array  # of the constraints
    weights: Array  # that give each the norm one, over the natural entry of X
    cost_norm: Array  # with the gradient of h; or 1 if both are zero
    least_entry: Array
    degree: Array  # of the barrier
    data_error: Array  # see `Problem`
    m: int = field(metadata=STATIC)  # the constraints apart from a trace
    squares: Squares | None = None
    groups: tuple[Group, ...] = ()  # the constraints again, for the Schur complement

    @property
    def has_trace(self) -> bool:
        return self.norms.size > self.m

    @property
    def is_used(self) -> Array:
        """Which measurements have a finite end, or are in the loss."""
        return jnp.isfinite(self.ends[0]) | jnp.isfinite(self.ends[1]) | self.is_fitted

    @property
    def is_fitted(self) -> Array | bool:
        return False if self.squares is None else self.squares.curvature > 0

    @property
    def padded_cost(self) -> Array:
        """With a cost on the diagonal of each padded row."""
        return self.cost + self.cost_norm * (self.stacks.diagonal_mask() - self.identity)

    def measure(self, matrix: Array) -> Array:
        z = self.constraints.measure(matrix)
        return jnp.append(z, jnp.sum(self.identity * matrix.real)) if self.has_trace else z

    def adjoint(self, y: Array) -> Array:
        matrix = self.constraints.adjoint(y[: self.m])
        return matrix + y[-1] * self.identity if self.has_trace else matrix


@pytree
class Prepared(scales.Measured):
    form: StandardForm = field(kw_only=True)


def exists(problem: Problem) -> bool:
    return type(problem.domain) is Semidefinite and problem.target.is_quadratic()


def ends_of(problem: Problem) -> Array:
    domain = problem.matrices
    infinity = jnp.full(domain.m, jnp.inf, problem.real)
    ends = jnp.stack(problem.target.enclosure() or (-infinity, infinity)).astype(problem.real)
    if domain.trace is None:
        return ends
    trace_ends = jnp.stack([jnp.where(domain.trace_is_bound, -jnp.inf, domain.trace), domain.trace])
    return jnp.hstack([ends, trace_ends[:, None]])


def squares_of(problem: Problem) -> Squares | None:
    if not problem.target.has_loss:
        return None
    zeros = jnp.zeros(problem.domain.m, problem.real)
    curvature = 2 * problem.target.residual_weights(zeros) ** 2
    centre = -divide(problem.target.gradient(zeros), curvature)
    for_trace = 0, int(problem.matrices.trace is not None)
    return Squares(curvature=jnp.pad(curvature, for_trace), centre=jnp.pad(centre, for_trace))


def prepared(problem: Problem) -> Prepared:
    """The problem with its form and its scales."""
    if isinstance(problem, Prepared):
        return problem
    found, form = _constants(problem)
    return Prepared(**vars(problem), scales=found, form=form)


@program()
def _constants(problem: Problem) -> tuple[dict[str, Array], StandardForm]:
    problem = scales.measured(problem)
    domain = problem.matrices
    stacks = stacks_of(problem)
    constraints = linear_map.on_stacks(domain.operator, stacks, domain.dtype)
    if domain.layout is None and not isinstance(domain.operator, Diagonal):
        constraints = linear_map.densified(constraints, domain.m, problem.real)

    ends = ends_of(problem)
    is_open = jnp.isfinite(ends) & (ends[0] < ends[1])
    if isinstance(problem.target, Equality) and (domain.trace is None or not domain.trace_is_bound):
        is_open = is_open[:0]
    norms = scales.constraint_norms(problem)
    if domain.trace is not None:
        norms = jnp.append(norms, jnp.asarray(domain.order**0.5, norms.dtype))
    ones = jnp.ones(problem.n, problem.real)
    cost_norm = scales.cost_norm(problem)
    if (squares := squares_of(problem)) is not None:
        problem = _with_size_of_fit(problem, jnp.max(divide(jnp.abs(squares.centre), norms), initial=0))
        cost_norm += length(squares.curvature * norms**2) * scales.natural_entry(problem)
    return problem.scales, StandardForm(
        stacks=stacks,
        constraints=constraints,
        cost=cost_on(stacks, problem),
        identity=stacks.from_diagonal(ones),
        in_use=stacks.outer(ones) > 0,
        ends=ends,
        is_open=is_open,
        norms=norms,
        weights=divide(1, norms) / scales.natural_entry(problem),
        cost_norm=jnp.where(cost_norm > 0, cost_norm, 1),
        least_entry=scales.least_entry(problem),
        degree=sum(rows.size for rows in stacks.members) + jnp.sum(is_open, dtype=problem.real),
        data_error=jnp.asarray(0 if problem.data_error is None else problem.data_error, problem.real),
        m=domain.m,
        squares=squares,
    )


def _with_size_of_fit(problem: scales.Measured, fitted: Array) -> scales.Measured:
    """The data of a loss say how large X is, if nothing else does or if they say more."""
    is_sized = problem.target.has_constraint or problem.matrices.trace is not None
    entry = jnp.maximum(fitted, scales.natural_entry(problem) * (is_sized | (fitted == 0)))
    least = scales.least_entry(problem) if is_sized else entry
    return dataclasses.replace(
        problem, scales=problem.scales | {"natural_entry": entry, "least_entry": least}
    )


def of(problem: Prepared) -> StandardForm:
    """With its groups, which are the problem's own arrays."""
    form = problem.form
    domain = problem.matrices
    groups: tuple[Group, ...]
    if domain.layout is not None:
        groups = domain.layout.groups
    elif isinstance(form.constraints, DenseMap):
        parts = zip(form.stacks.members, form.stacks.split(form.constraints.rows), strict=True)
        groups = tuple(DenseGroup(rows, matrices=each.swapaxes(0, 1), which=None) for rows, each in parts)
    else:
        labels = layout.stated(problem.n, problem.blocks)
        groups = layout.lay_out(domain.m, labels, domain.operator.coordinates()).groups
        groups = jax.tree.map(jnp.asarray, with_precision(groups, problem.real))
    return dataclasses.replace(form, groups=groups)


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
