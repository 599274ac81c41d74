"""Problems on a sparse pattern as saddle points, after section 4 of Lu, Nemirovski and Monteiro.

    min over tables Z   max over blocks B ⪰ 0 and vectors x   <cost, Z> + x · K(Z) − φ(x) − <Σ B, Z>

B prices the demand that each block of Z be positive semidefinite. Z lies in a set that is easy to project on,
and x prices what is left. At any Z, B and x, each form gives a feasible point and multipliers for a bound.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxsdp.certificate import kkt_residuals
from jaxsdp.linalg.arrays import divide, inner, is_traced, pytree, unit_rows
from jaxsdp.linalg.chordal import clique_tree
from jaxsdp.linalg.chordal.clique_tree import CliqueTree, Locate
from jaxsdp.linalg.sparse import add_at, take
from jaxsdp.model import memory
from jaxsdp.model.domains.inequality import Inequality
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.matrices import ConstantPlus
from jaxsdp.model.problem import Iterate, Problem
from jaxsdp.model.targets import UnitDiagonal, ZeroOnEdges


class Point(NamedTuple):
    table: Array  # Z
    blocks: Array  # B
    x: Array


class Terms(NamedTuple):
    """Each adds the real part of conj(value) · Z[place] to one entry of K(Z)."""

    which: Array
    places: Array
    values: Array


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

    def pull(self, point: Point) -> Array:
        """The gradient in Z."""
        which, places, values = self.terms
        return (
            self.cost
            + add_at(self.cost.size, places, values * take(point.x, which))
            - self.tree.joined(point.blocks)
        )

    def entry(self, problem: Problem) -> Array | float:
        """How large the diagonal of Z is likely to be."""
        return kkt_residuals.natural_entry(problem)

    def is_separable(self, problem: Problem) -> bool:
        return problem.target.is_separable

    def project(self, problem: Problem, table: Array) -> Array:
        """In the norm in which an entry counts once for each block that holds it."""
        domain, diagonal = problem.matrices, self.tree.diagonal
        if domain.trace is None:
            return table
        give = 1 / take(self.tree.overlaps, diagonal).astype(problem.real)
        missing = domain.trace - jnp.sum(take(table, diagonal).real)
        return table.at[diagonal].add(
            (jnp.minimum(missing, 0) if domain.shrinks else missing) * give / give.sum()
        )

    def prox(self, problem: Problem, x: Array, step: Array) -> Array:
        """Of φ, which is the conjugate of the constraint: Moreau's identity."""
        return x - step * problem.target.project(x / step)

    def answer(self, problem: Problem, point: Point) -> Iterate:
        return _iterate(problem, self.tree.completion(point.table), point.x)


@pytree
class _UnitDiagonal(Saddle):
    """Section 4.3."""

    def count(self, problem: Problem) -> int:
        return 0

    def project(self, problem: Problem, table: Array) -> Array:
        return (table / jnp.maximum(jnp.abs(table), 1)).at[self.tree.diagonal].set(1)

    def prox(self, problem: Problem, x: Array, step: Array) -> Array:
        return x

    def answer(self, problem: Problem, point: Point) -> Iterate:
        y = -take(self.pull(point), self.tree.diagonal).real
        return _iterate(problem, unit_rows(self.tree.completion(point.table)), y)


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

    def project(self, problem: Problem, table: Array) -> Array:
        tied = jnp.vstack([self.border, self.tree.diagonal[:-1]])
        table = table.at[tied].set(jnp.broadcast_to(take(table, tied).mean(axis=0), tied.shape))
        return table.at[self.edges].set(0).at[self.tree.diagonal[-1]].set(1)

    def answer(self, problem: Problem, point: Point) -> Iterate:
        total, operator = self.tree.joined(point.blocks), problem.matrices.operator
        border = take(total, self.border[0])
        ends = take(border, operator.rows) * take(border, operator.columns)  # type: ignore[attr-defined]
        y = 2 * total[self.tree.diagonal[-1]] * divide(take(total, self.edges[0]), ends)
        return _iterate(problem, self.tree.completion(point.table)[:-1], y)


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

    def answer(self, problem: Problem, point: Point) -> Iterate:
        # Shared out among the blocks, what they miss makes them add up to A[x] exactly: Proposition 2.
        domain, tree, overlaps = _inequality(problem), self.tree, self.tree.overlaps.astype(problem.real)
        deficits = tree.deficits(point.blocks + tree.cut(self.pull(point) / overlaps)) * take(
            overlaps, tree.diagonal
        )
        terms = domain.matrices.cost.row_sums + domain.matrices.operator.adjoint_sizes(point.x)
        x = domain.feasible(point.x, deficits + 16 * jnp.finfo(problem.real).eps * terms)
        nothing, one = jnp.zeros(0, problem.real), jnp.ones((), problem.real)
        return Iterate(inner(domain.c, x), nothing, nothing, one, tree.completion(point.table), x=x)


def _inequality(problem: Problem) -> Inequality:
    assert isinstance(problem.domain, Inequality)
    return problem.domain


def _iterate(problem: Problem, factor: Array, y: Array) -> Iterate:
    domain = problem.matrices
    if domain.trace is not None:
        share = divide(domain.trace, inner(factor, factor))
        factor *= jnp.sqrt(jnp.minimum(share, 1) if domain.shrinks else share)
    cost_value, z, size, _ = domain.atom(factor)
    y = domain.with_trace_multiplier(problem.target, y, problem.sign * cost_value - inner(y, z))
    return Iterate(cost_value, z, problem.sign * y, size, factor, domain.cost @ factor)


def is_stored(problem: Problem) -> bool:
    """Whether the pattern can be read."""
    domain = problem.matrices
    return domain.operator.has_entries and not is_traced((domain.cost, domain.operator))


def of(problem: Problem, limit: int) -> Saddle:
    """A problem whose pattern cannot be read is one block."""
    domain, n, target = problem.matrices, problem.n, problem.target
    is_theta, stored = isinstance(target, ZeroOnEdges), is_stored(problem)
    if n > limit and not (stored and (is_theta or not isinstance(domain.cost, ConstantPlus))):
        cause = "its matrices are dense" if stored else "its pattern is traced, or is not stored"
        raise ValueError(f"the problem is one block of {n:,} rows, since {cause}, but max_block is {limit:,}")
    if is_theta:
        return _theta(domain, stored, limit)
    saddle = on_pattern(domain, limit) if stored else _whole(domain, not isinstance(target, UnitDiagonal))
    cost = -problem.sign * saddle.cost
    if isinstance(target, UnitDiagonal):
        return _UnitDiagonal(saddle.tree, cost, _no_terms(cost))
    return dataclasses.replace(saddle, cost=cost)


def for_inequality(matrices: Semidefinite, limit: int) -> Saddle:
    saddle = on_pattern(matrices, limit)
    return _Inequality(saddle.tree, saddle.cost, saddle.terms)


def on_pattern(domain: Semidefinite, limit: int) -> Saddle:
    cost, (which, rows, columns, values) = domain.cost.to_scipy().tocoo(), domain.operator.coordinates()
    tree, locate = _tree(np.append(cost.row, rows), np.append(cost.col, columns), domain.n, limit, False)
    table, above = np.zeros(tree.overlaps.size, domain.dtype), rows != columns
    table[locate(*cost.coords)] = cost.data
    places = np.append(locate(rows, columns), locate(columns[above], rows[above]))
    both = (
        np.append(which, which[above]).astype(np.uint32),
        places,
        np.append(values, values[above].conj()).astype(domain.dtype),
    )
    parts: tuple[Any, ...] = jax.device_put((tree, table, Terms._make(both)))
    return Saddle(*parts)


def _tree(
    rows: np.ndarray, columns: np.ndarray, n: int, limit: int, bordered: bool
) -> tuple[CliqueTree, Locate]:
    pattern = scipy.sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), (n, n))
    cliques = clique_tree.cheapest_cliques(scipy.sparse.csr_array(pattern + pattern.T), limit)
    width = max(map(len, cliques))
    memory.require(
        "MirrorProx",
        200.0 * len(cliques) * width**2,
        f"it has {len(cliques):,} blocks of up to {width:,} rows",
    )
    return clique_tree.of([np.append(clique, n) for clique in cliques] if bordered else cliques, n + bordered)


def _whole(domain: Semidefinite, with_terms: bool) -> Saddle:
    n, m, identity = domain.n, domain.m * with_terms, jnp.eye(domain.n, dtype=domain.dtype)
    memory.require("MirrorProx", 64.0 * m * n * n, "store its constraints as sparse matrices, or use LowRank")
    values = jax.vmap(lambda y: domain.operator.adjoint(y)(identity))(
        jnp.eye(m, domain.m, dtype=identity.real.dtype)
    )
    which, places = jnp.divmod(jnp.arange(values.size, dtype=jnp.uint32), n * n)
    return Saddle(
        clique_tree.whole(n)[0], jnp.append(domain.cost @ identity, 0), Terms(which, places, values.ravel())
    )


def _theta(domain: Semidefinite, stored: bool, limit: int) -> Saddle:
    xp, n = np if stored else jnp, domain.n
    rows, columns = (xp.asarray(getattr(domain.operator, name)) for name in ("rows", "columns"))
    tree, locate = (
        _tree(np.asarray(rows), np.asarray(columns), n, limit, True) if stored else clique_tree.whole(n + 1)
    )
    vertices, last = xp.arange(n, dtype=np.uint32), xp.full(n, n, np.uint32)
    edges, border = (xp.stack([locate(a, b), locate(b, a)]) for a, b in ((rows, columns), (last, vertices)))
    cost = jnp.zeros(tree.overlaps.size, domain.dtype).at[border].set(-0.5)
    parts: tuple[Any, ...] = jax.device_put((tree, cost, _no_terms(cost), edges, border))
    return _Theta(*parts)


def _no_terms(cost: Array) -> Terms:
    return Terms(jnp.zeros(0, jnp.uint32), jnp.zeros(0, jnp.uint32), cost[:0])
