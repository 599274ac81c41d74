"""How the solution of a small problem moves with its data, by the implicit function theorem.

All is turned into a maximum, with slack T = sign · C − A*(y) ⪯ 0. X and T are complementary exactly when
they are the positive and the negative part of one Hermitian matrix V. So a solution is a zero of

    F(V, y) = (sign · C − A*(y) − V₋,  how far A(V₊) and y are from suiting the target).

In the eigenbasis of V the derivative of V₊ multiplies each entry by a share between 0 and 1, which stays
finite at repeated eigenvalues. V is then eliminated, which leaves one dense system in y. A trace is one
more measurement, the last. The rows of X get units of their own, and then X, T and each Aᵢ are scaled to
length one, so that only a problem that is nearly degenerate looks so.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import blocks, factorisations
from jaxsdp.linalg.arrays import divide, inner, length, matmul, select
from jaxsdp.linalg.tree import add, dot
from jaxsdp.model import penalties
from jaxsdp.model import scales as data_scales
from jaxsdp.model.blockwise import layout
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.problem import Problem

# The most numbers in m dense matrices of order n, and the most measurements.
_MOST_ENTRIES, _MOST_MEASUREMENTS = 2**24, 2**12
# A direction in which F changes by less than this counts as one in which the solution is not determined.
_SINGULAR = {"float32": 1e-3, "float64": 1e-6}
# Newton's method stops at this size of F.
_SETTLED = {"float32": 5e-6, "float64": 1e-10}
_MOST_STEPS, _ROUNDS = 8, 3
# A row whose terms in T are below one part in this many may shrink its part of X by as much, to raise them.
_LEEWAY = 20


class Point(NamedTuple):
    """V and y, a change in them, or a value of F."""

    matrix: Array
    y: Array


class Units(NamedTuple):
    primal: Array
    dual: Array
    rows: Array  # what each measurement is multiplied by
    sides: Array  # (n,): entry (i, j) of X is divided by sides[i] · sides[j], and that of T multiplied

    def spread(self, matrices: Array) -> Array:
        return self.sides[:, None] * self.sides * matrices


class Optimum(NamedTuple):
    """In the units of the problem, and the sign of the maximum."""

    factor: Array
    y: Array
    z: Array


def applies(problem: Problem) -> bool:
    m, n = problem.domain.m, problem.n
    fits = m <= _MOST_MEASUREMENTS and max(m, n) * n * n <= _MOST_ENTRIES
    is_stated = problem.recovery is None or problem.recovery.is_plain
    return type(problem.domain) is Semidefinite and fits and is_stated


def settle(problem: Problem, near: Optimum) -> tuple[Point, Units]:
    """Newton's method on F, from an approximate solution. Its best point is never worse than that."""
    matrices = _matrices(problem)
    start, units = _start(problem, near, matrices)
    matrices = _scaled(matrices, units)

    def step(carry: tuple[Array, Point, Point, Array]) -> tuple[Array, Point, Point, Array]:
        count, point, best, least = carry
        system = _System.at(problem, units, matrices, point)
        error = _equations(problem, units, point, system.root)
        size, new = jnp.sqrt(dot(error, error)), add(point, -1, system.solve(error))
        # A step from a settled point is sure to gain, and so need not be looked at.
        settled = size**1.5 <= _SETTLED[problem.real.name]
        best, least = select(size < least, (select(settled, new, point), size), (best, least))
        return jnp.where(settled, _MOST_STEPS, count + 1), new, best, least

    first = jnp.int32(0), start, start, jnp.full((), jnp.inf, problem.real)
    return lax.while_loop(lambda carry: carry[0] < _MOST_STEPS, step, first)[2], units


def optimum(problem: Problem, point: Point, units: Units) -> Optimum:
    factor = jnp.sqrt(units.primal) * units.sides[:, None] * _spectrum(point.matrix)[2]
    y = (units.dual * units.rows * point.y)[: problem.domain.m]
    return Optimum(factor, y, problem.matrices.operator.measure(factor))


def tangents(problem: Problem, change: Problem, point: Point, units: Units) -> tuple[Array, Array, Array]:
    """The changes in X, y and A(X) for a change in the problem. They are linear in it."""
    system, m = _System.at(problem, units, _scaled(_matrices(problem), units), point), problem.domain.m

    def at_point(problem: Problem) -> tuple[Point, Array]:
        z = problem.matrices.operator.measure(units.sides[:, None] * system.root)
        return _equations(problem, units, point, system.root), z

    error, z = jax.jvp(at_point, (problem,), (change,))[1]
    way = system.solve(Point(-error.matrix, -error.y))
    turned = system.shares * system.into(way.matrix)
    z += (system.measure(turned) / units.rows)[:m]
    primal = units.primal * units.spread(system.out_of(turned))
    return primal, (units.dual * units.rows * way.y)[:m], units.primal * z


def _start(problem: Problem, near: Optimum, matrices: Array) -> tuple[Point, Units]:
    domain, target, labels = problem.matrices, problem.target, layout.stated(problem.n, problem.blocks)
    identity = jnp.eye(problem.n, dtype=domain.dtype)
    primal = matmul(near.factor, blocks.dagger(near.factor))
    if problem.blocks is not None:
        primal = jnp.where(jnp.asarray(labels)[:, None] == labels, primal, 0)
    y, cost = near.y, problem.sign * (domain.cost @ identity)
    slack = cost - domain.operator.adjoint(y)(identity)
    if domain.trace is not None:
        level = divide(inner(primal, slack), domain.trace)
        slack, y = slack - level * identity, jnp.append(y, level)

    terms = jnp.abs(domain.cost.diagonal) + matmul(jnp.abs(y), jnp.abs(blocks.diagonal(matrices)))
    sides = _sides(blocks.diagonal(primal), terms)
    outer = sides[:, None] * sides
    primal, slack, norms = primal / outer, slack * outer, jax.vmap(length)(outer * matrices)
    rows = jnp.broadcast_to(penalties.weights_for(norms[: domain.m], target), domain.m)
    rows = jnp.append(rows, 1 / norms[domain.m :])

    # Where X or T is zero but for the solver's error, that error must not set the unit.
    sizes = [length(primal), length(slack), 0.01 * length(outer * cost)]
    if target.has_loss:
        pull = jax.jvp(target.gradient, (near.z,), (near.z,))[1]
        sizes[2] = jnp.maximum(sizes[2], 0.1 * length(outer * domain.operator.adjoint(pull)(identity)))
    else:
        sizes[0] = jnp.maximum(sizes[0], 1e-3 * data_scales.natural_entry(problem))
    scales = (jnp.where(size > 0, size, 1) for size in (sizes[0], jnp.maximum(*sizes[1:])))
    units = Units(*scales, rows, sides)  # type: ignore[call-arg]
    return Point(primal / units.primal + slack / units.dual, y / rows / units.dual), units


def _sides(primal: Array, terms: Array) -> Array:
    """Units, as near to one as they can be, in which no row stands out in X's diagonal or in T's terms.

    A small entry may be a true zero, so it says little of its row's unit.
    """
    primal, terms = divide(primal, jnp.mean(primal)), divide(terms, jnp.max(terms))
    typical = jnp.maximum(jnp.mean(primal * terms), data_scales.NEGLIGIBLE * jnp.median(terms))
    most = jnp.where(typical > 0, typical / jnp.maximum(terms, jnp.finfo(terms.dtype).eps * typical), 1)
    balanced = jnp.sqrt(primal * most)
    least = jnp.minimum(jnp.clip(most / _LEEWAY, primal, _LEEWAY * primal), balanced)
    return jnp.sqrt(jnp.clip(1, least, jnp.maximum(most, balanced)))


def _matrices(problem: Problem) -> Array:
    domain, identity = problem.matrices, jnp.eye(problem.n, dtype=problem.cost.dtype)
    images = jax.vmap(lambda y: domain.operator.adjoint(y)(identity))(jnp.eye(domain.m, dtype=problem.real))
    return images if domain.trace is None else jnp.concatenate([images, identity[None]])


def _scaled(matrices: Array, units: Units) -> Array:
    return units.rows[:, None, None] * units.spread(matrices)


def _spectrum(matrix: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues and eigenvectors of V, and a factor of V₊."""
    values, axes = factorisations.eigh(matrix)
    return values, axes, axes * jnp.sqrt(jnp.maximum(values, 0))


def _equations(problem: Problem, units: Units, point: Point, root: Array) -> Point:
    domain, identity = problem.matrices, jnp.eye(problem.n, dtype=root.dtype)
    factor = units.sides[:, None] * root
    y, z = units.rows * point.y, domain.operator.measure(factor)
    slack = problem.sign * (domain.cost @ identity) / units.dual
    slack -= domain.operator.adjoint(y[: domain.m])(identity)
    if domain.trace is not None:
        slack, z = slack - y[-1] * identity, jnp.append(z, inner(factor, factor))
    negative = point.matrix - matmul(root, blocks.dagger(root))
    return Point(units.spread(slack) - negative, _mismatch(problem, units, units.rows * z, point.y))


def _mismatch(problem: Problem, units: Units, z: Array, y: Array) -> Array:
    """Zero where the scaled y is a subgradient of the target at the scaled z."""
    domain, scale, m = problem.matrices, units.primal / units.rows, problem.domain.m
    if problem.target.has_loss:
        found = problem.target.gradient((scale * z)[:m]) / (units.dual * units.rows[:m]) - y[:m]
    else:
        found = z[:m] - problem.target.project((scale * (z + y))[:m]) / scale[:m]
    if domain.trace is None:
        return found
    limit = domain.trace / scale[-1]
    return jnp.append(found, z[-1] - (jnp.minimum(z[-1] + y[-1], limit) if domain.shrinks else limit))


class _System(NamedTuple):
    """The derivative of F at a point."""

    axes: Array
    root: Array
    shares: Array
    turned: Array  # (m, n²): the Aᵢ in the eigenbasis
    by_z: Array  # (m, m): the derivatives of `_mismatch`
    by_y: Array
    reduced: Array  # the system in y, with the shift
    factors: tuple[Array, Array]

    @classmethod
    def at(cls, problem: Problem, units: Units, matrices: Array, point: Point) -> "_System":
        (values, axes, root), (m, n, _) = _spectrum(point.matrix), matrices.shape
        kept, sizes = jnp.maximum(values, 0), jnp.abs(values)
        shares = divide(kept[:, None] + kept, sizes[:, None] + sizes)
        half = blocks.dagger(matmul(matrices.reshape(m * n, n), axes).reshape(m, n, n))
        turned = matmul(half.reshape(m * n, n), axes).reshape(m, n * n)

        z = matmul(turned.reshape(m, n, n).diagonal(axis1=1, axis2=2).real, kept)
        by_z, by_y = jax.jacfwd(lambda z, y: _mismatch(problem, units, z, y), (0, 1))(z, point.y)
        shift = _SINGULAR[problem.real.name]
        schur = matmul(turned.conj() * (shares / (1 - shares + shift)).ravel(), turned.T).real
        system = by_y - shift * jnp.eye(m, dtype=by_y.dtype) - matmul(by_z, schur)
        return cls(axes, root, shares, turned, by_z, by_y, system, factorisations.lu(system))

    def into(self, matrix: Array) -> Array:
        return matmul(matmul(blocks.dagger(self.axes), matrix), self.axes)

    def out_of(self, matrix: Array) -> Array:
        return blocks.hermitian_part(matmul(matmul(self.axes, matrix), blocks.dagger(self.axes)))

    def measure(self, matrix: Array) -> Array:
        return matmul(self.turned.conj(), matrix.ravel()).real

    def adjoint(self, y: Array) -> Array:
        return matmul(y.astype(self.turned.dtype), self.turned).reshape(self.shares.shape)

    def solve(self, wanted: Point) -> Point:
        """The change in V and y that changes F by this, with no part along which F does not change.

        A solve with a shift ε turns a gain σ into 1 / (σ + ε). Two, with F's derivative between them, give
        σ / (σ + ε)², which is zero where the system is singular. Refinement then removes the bias.
        """
        wanted = Point(self.into(wanted.matrix), wanted.y)

        def refine(way: Point, _: None) -> tuple[Point, None]:
            return add(
                way, 1, self._shifted(self._apply(self._shifted(add(wanted, -1, self._apply(way)))))
            ), None

        way = lax.scan(refine, jax.tree.map(jnp.zeros_like, wanted), length=_ROUNDS)[0]
        return Point(self.out_of(way.matrix), way.y)

    def _apply(self, way: Point) -> Point:
        z = self.measure(self.shares * way.matrix)
        matrix = (self.shares - 1) * way.matrix - self.adjoint(way.y)
        return Point(matrix, matmul(self.by_z, z) + matmul(self.by_y, way.y))

    def _shifted(self, wanted: Point) -> Point:
        rest = 1 - self.shares + _SINGULAR[self.shares.dtype.name]
        y = wanted.y + matmul(self.by_z, self.measure(self.shares / rest * wanted.matrix))
        y = factorisations.solve_lu(lambda y: matmul(self.reduced, y), self.factors, y) if y.size else y
        return Point(-(wanted.matrix + self.adjoint(y)) / rest, y)
