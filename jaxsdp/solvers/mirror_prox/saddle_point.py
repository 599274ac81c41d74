"""Problems on a sparse pattern as saddle points, after section 4 of Lu, Nemirovski and Monteiro.

    min over tables Z   max over blocks B ⪰ 0 and vectors x   <cost, Z> + x · K(Z) − φ(x) − <Σ B, Z>

B is the multiplier of the constraint that each block of Z be positive semidefinite. Z lies in a set that is
easy to project on, and x is the multiplier of the other constraints. At any Z, B and x, each form gives a
feasible point and multipliers for a bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.certificate.iterate import Iterate
from jaxsdp.linalg import memory
from jaxsdp.linalg.arrays import divide, inner, is_traced, pytree, unit_rows
from jaxsdp.linalg.chordal import clique_tree
from jaxsdp.linalg.chordal.clique_tree import CliqueTree
from jaxsdp.linalg.sparse import add_at, take
from jaxsdp.model import on_cliques, scales
from jaxsdp.model.domains.inequality import Inequality
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.matrices import ConstantPlus
from jaxsdp.model.on_cliques import Terms
from jaxsdp.model.problem import Problem
from jaxsdp.model.targets import UnitDiagonal, ZeroOnEdges

# Roundings in one entry of A[x], which a feasible x must have to spare.
_ROUNDINGS = 16
# What a solve holds for each entry of each constraint of a problem that is one dense block.
_BYTES_PER_DENSE_TERM = 64.0


class Point(NamedTuple):
    table: Array  # Z
    blocks: Array  # B
    x: Array


@pytree
class Saddle:
    """Any constraints. x holds their multipliers, and a trace is kept by projection."""

    tree: CliqueTree
    cost: Array
    terms: Terms

    def count(self, problem: Problem) -> int:
        """The length of x."""
        return problem.domain.m

    def measure(self, table: Array, count: int) -> Array:
        which, places, values = self.terms
        return add_at(count, which, (values.conj() * take(table, places)).real)

    def gradient(self, point: Point) -> Array:
        """The gradient in Z."""
        which, places, values = self.terms
        return (
            self.cost
            + add_at(self.cost.size, places, values * take(point.x, which))
            - self.tree.joined(point.blocks)
        )

    def entry(self, problem: Problem) -> Array | float:
        """How large the diagonal of Z is likely to be."""
        return scales.natural_entry(problem)

    def is_separable(self, problem: Problem) -> bool:
        return problem.target.is_separable

    def trace_bound(self, problem: Problem) -> Array | None:
        """A limit on the total trace of some optimal B, if one is known: the paper's penalty T."""
        return None

    def project(self, problem: Problem, table: Array) -> Array:
        """In the norm in which an entry counts once for each block that holds it."""
        domain = problem.matrices
        diagonal = self.tree.diagonal
        if domain.trace is None:
            return table
        inverse_overlaps = 1 / take(self.tree.overlaps, diagonal).astype(problem.real)
        shortfall = domain.trace - jnp.sum(take(table, diagonal).real)
        if domain.shrinks:
            shortfall = jnp.minimum(shortfall, 0)
        return table.at[diagonal].add(shortfall * inverse_overlaps / inverse_overlaps.sum())

    def prox(self, problem: Problem, x: Array, step: Array) -> Array:
        """Of φ, which is the conjugate of the constraint: Moreau's identity."""
        return x - step * problem.target.project(x / step)

    def iterate(self, problem: Problem, point: Point) -> Iterate:
        return _iterate_at(problem, self.tree.completion(point.table), point.x)


@pytree
class _UnitDiagonal(Saddle):
    """Section 4.3."""

    def count(self, problem: Problem) -> int:
        return 0

    def trace_bound(self, problem: Problem) -> Array:
        """The trace is the optimal value less tr C, and no entry of X exceeds one."""
        return jnp.sum(jnp.abs(self.cost.at[self.tree.diagonal].set(0)))

    def project(self, problem: Problem, table: Array) -> Array:
        return (table / jnp.maximum(jnp.abs(table), 1)).at[self.tree.diagonal].set(1)

    def prox(self, problem: Problem, x: Array, step: Array) -> Array:
        return x

    def iterate(self, problem: Problem, point: Point) -> Iterate:
        gradient = self.gradient(point)
        # What the blocks miss off the diagonal is the multiplier of |Zᵢⱼ| ≤ 1. With its magnitudes added to
        # y, the slack is the sum of the blocks and a diagonally dominant matrix.
        tree = self.tree
        missed = jnp.abs(gradient).at[tree.diagonal].set(0) / tree.overlaps.astype(problem.real)
        y = add_at(problem.n, tree.members.ravel(), tree.cut(missed).sum(axis=2).ravel())
        y -= take(gradient, tree.diagonal).real
        return _iterate_at(problem, unit_rows(self.tree.completion(point.table)), y)


@pytree
class _Theta(_UnitDiagonal):
    """Section 4.2. A last row, joined to all, stands in for the dense matrix of ones.

    Z has a one in its corner, zeros on the edges, and its last row equal to its diagonal, whose sum is theta.
    The blocks then add up to [[W, v], [vᵀ, t]], and t · W / (v vᵀ) is the slack of the usual form.
    """

    edges: Array  # (2, m): their places, and those of their mirror images
    border: Array  # (2, n): the places in the last row and in the last column

    def entry(self, problem: Problem) -> float:
        return 0.5

    def trace_bound(self, problem: Problem) -> Array:
        """Some optimal W has a unit diagonal, and t is theta."""
        return jnp.asarray(2 * problem.n, problem.real)

    def project(self, problem: Problem, table: Array) -> Array:
        tied = jnp.vstack([self.border, self.tree.diagonal[:-1]])
        table = table.at[tied].set(jnp.broadcast_to(take(table, tied).mean(axis=0), tied.shape))
        return table.at[self.edges].set(0).at[self.tree.diagonal[-1]].set(1)

    def iterate(self, problem: Problem, point: Point) -> Iterate:
        total = self.tree.joined(point.blocks)
        operator = problem.matrices.operator
        border = take(total, self.border[0])
        ends = take(border, operator.rows) * take(border, operator.columns)  # type: ignore[attr-defined]
        y = 2 * total[self.tree.diagonal[-1]] * divide(take(total, self.edges[0]), ends)
        return _iterate_at(problem, self.tree.completion(point.table)[:-1], y)


@pytree
class _Inequality(Saddle):
    """Section 4.1. Z is the multiplier of the inequality, and the blocks add up to A[x]."""

    def count(self, problem: Problem) -> int:
        return _inequality(problem).c.size

    def entry(self, problem: Problem) -> Array:
        domain = _inequality(problem)
        return jnp.max(divide(jnp.abs(domain.c), domain.matrices.operator.frobenius_norms()))

    def is_separable(self, problem: Problem) -> bool:
        return _inequality(problem).region.kind == "box"

    def project(self, problem: Problem, table: Array) -> Array:
        return table

    def prox(self, problem: Problem, x: Array, step: Array) -> Array:
        domain = _inequality(problem)
        return domain.region.project(x + step * domain.c)

    def iterate(self, problem: Problem, point: Point) -> Iterate:
        # Shared out among the blocks, what they miss makes them add up to A[x] exactly: Proposition 2.
        domain = _inequality(problem)
        tree = self.tree
        overlaps = tree.overlaps.astype(problem.real)
        exact_blocks = point.blocks + tree.cut(self.gradient(point) / overlaps)
        deficits = tree.deficits(exact_blocks) * take(overlaps, tree.diagonal)
        terms = domain.matrices.cost.row_sums + domain.matrices.operator.adjoint_sizes(point.x)
        x = domain.feasible(point.x, deficits + _ROUNDINGS * jnp.finfo(problem.real).eps * terms)
        nothing = jnp.zeros(0, problem.real)
        return Iterate(
            cost_value=inner(domain.c, x),
            z=nothing,
            y=nothing,
            size=jnp.ones((), problem.real),
            factor=tree.completion(point.table),
            x=x,
        )


def _inequality(problem: Problem) -> Inequality:
    assert isinstance(problem.domain, Inequality)
    return problem.domain


def _iterate_at(problem: Problem, factor: Array, y: Array) -> Iterate:
    domain = problem.matrices
    if domain.trace is not None:
        share = divide(domain.trace, inner(factor, factor))
        factor *= jnp.sqrt(jnp.minimum(share, 1) if domain.shrinks else share)
    cost_value, z, size, _ = domain.atom(factor)
    y = domain.with_trace_multiplier(problem.target, y, problem.sign * cost_value - inner(y, z))
    return Iterate(
        cost_value=cost_value,
        z=z,
        y=problem.sign * y,
        size=size,
        factor=factor,
        cost_product=domain.cost @ factor,
    )


def is_stored(problem: Problem) -> bool:
    """Whether the pattern can be read."""
    domain = problem.matrices
    return domain.operator.has_entries and not is_traced((domain.cost, domain.operator))


def of(problem: Problem, max_block: int) -> Saddle:
    """A problem whose pattern cannot be read is one block."""
    if isinstance(problem.domain, Inequality):
        return _Inequality(*problem.domain.on_cliques)
    domain = problem.matrices
    is_theta = isinstance(problem.target, ZeroOnEdges)
    is_unit_diagonal = isinstance(problem.target, UnitDiagonal)
    stored = is_stored(problem)
    if problem.n > max_block and not (stored and (is_theta or not isinstance(domain.cost, ConstantPlus))):
        cause = "its matrices are dense" if stored else "its pattern is traced, or is not stored"
        raise ValueError(
            f"the problem is one block of {problem.n:,} rows, since {cause}, but max_block is {max_block:,}"
        )
    if is_theta:
        return _theta(domain, stored, max_block)
    tables = on_cliques.lay_out(domain, max_block) if stored else _one_block(domain, not is_unit_diagonal)
    cost = -problem.sign * tables.cost
    if is_unit_diagonal:
        return _UnitDiagonal(tree=tables.tree, cost=cost, terms=_no_terms(cost))
    return Saddle(tree=tables.tree, cost=cost, terms=tables.terms)


def _one_block(domain: Semidefinite, with_terms: bool) -> on_cliques.OnCliques:
    n = domain.n
    m = domain.m if with_terms else 0
    advice = "store its constraints as sparse matrices, or use LowRank"
    memory.require("MirrorProx", _BYTES_PER_DENSE_TERM * m * n * n, advice)
    identity = jnp.eye(n, dtype=domain.dtype)
    values = jax.vmap(lambda y: domain.operator.adjoint(y)(identity))(
        jnp.eye(m, domain.m, dtype=identity.real.dtype)
    )
    which, places = jnp.divmod(jnp.arange(values.size, dtype=jnp.uint32), n * n)
    return on_cliques.OnCliques(
        tree=clique_tree.whole(n)[0],
        cost=jnp.append(domain.cost @ identity, 0),
        terms=Terms(which=which, places=places, values=values.ravel()),
    )


def _theta(domain: Semidefinite, stored: bool, max_block: int) -> Saddle:
    xp = np if stored else jnp
    n = domain.n
    rows, columns = (xp.asarray(getattr(domain.operator, name)) for name in ("rows", "columns"))
    if stored:
        tree, locate = on_cliques.tree_of(np.asarray(rows), np.asarray(columns), n, max_block, bordered=True)
    else:
        tree, locate = clique_tree.whole(n + 1)
    vertices = xp.arange(n, dtype=np.uint32)
    last = xp.full(n, n, np.uint32)
    edges = xp.stack([locate(rows, columns), locate(columns, rows)])
    border = xp.stack([locate(last, vertices), locate(vertices, last)])
    cost = jnp.zeros(tree.overlaps.size, domain.dtype).at[border].set(-0.5)
    return jax.device_put(_Theta(tree=tree, cost=cost, terms=_no_terms(cost), edges=edges, border=border))


def _no_terms(cost: Array) -> Terms:
    return Terms(jnp.zeros(0, jnp.uint32), jnp.zeros(0, jnp.uint32), cost[:0])
