"""How the solution of a small problem moves with its data, by the implicit function theorem.

All is rotated into a maximum, with slack T = sign · C − A*(y) ⪯ 0. X and T are complementary exactly when
they are the positive and the negative part of one Hermitian matrix V. So a solution is a zero of

    F(V, y) = (sign · C − A*(y) − V₋,  how far A(V₊) and y are from suiting the target).

In the eigenbasis of V the derivative of V₊ multiplies entry (i, j) by (λᵢ₊ + λⱼ₊) / (|λᵢ| + |λⱼ|). These
divided differences lie between 0 and 1, even at repeated eigenvalues. V is then eliminated, which leaves one
dense system in y. A trace is one more measurement, the last. X is equilibrated by a diagonal scaling, and
then X, T and each Aᵢ are scaled to norm one, so that only a nearly degenerate problem is ill conditioned.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import blocks, factorisations
from jaxsdp.linalg.arrays import divide, inner, length, matmul, select
from jaxsdp.linalg.tree import add, dot
from jaxsdp.model import penalties, scales
from jaxsdp.model.blockwise import layout
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.problem import Problem

# The most numbers in m dense matrices of order n, and the most measurements.
_MOST_ENTRIES = 2**24
_MOST_MEASUREMENTS = 2**12
# A direction in which F changes by less than this counts as one in which the solution is not determined.
_SINGULAR = {"float32": 1e-3, "float64": 1e-6}
# Newton's method stops at this size of F.
_SETTLED = {"float32": 5e-6, "float64": 1e-10}
_MOST_STEPS = 8
# Newton's method converges superlinearly: the next ‖F‖ is predicted as the present one to this power.
_CONVERGENCE_ORDER = 1.5
# The rounds of iterative refinement in each linear solve.
_REFINEMENT_ROUNDS = 3
# Equilibration may shrink a diagonal entry of X by up to this factor, to raise that row's terms in T if they
# are smaller than typical by more than the same factor.
_LEEWAY = 20
# Where X or T is zero up to the solver's error, that error must not set its scale. So the scale of T is at
# least these fractions of ‖C‖ and of the loss's ‖A*(∇²h · z)‖, and that of X this one of a natural entry.
_COST_FRACTION = 0.01
_LOSS_FRACTION = 0.1
_ENTRY_FRACTION = 1e-3


class Point(NamedTuple):
    """V and y, a change in them, or a value of F."""

    matrix: Array
    y: Array


class Units(NamedTuple):
    """The scaling of the problem in which F is stated."""

    primal: Array  # X is divided by this
    dual: Array  # T is divided by this
    rows: Array  # what each measurement is multiplied by
    sides: Array  # (n,): entry (i, j) of X is divided by sides[i] · sides[j], and that of T multiplied

    def spread(self, matrices: Array) -> Array:
        return self.sides[:, None] * self.sides * matrices


class Optimum(NamedTuple):
    """In the units of the problem, and the sign of the maximum."""

    factor: Array
    y: Array
    z: Array


class _NewtonState(NamedTuple):
    steps: Array
    point: Point
    best: Point
    best_norm: Array  # the least ‖F‖ so far


def applies(problem: Problem) -> bool:
    m = problem.domain.m
    n = problem.n
    fits = m <= _MOST_MEASUREMENTS and max(m, n) * n * n <= _MOST_ENTRIES
    is_stated = problem.recovery is None or problem.recovery.is_plain
    return type(problem.domain) is Semidefinite and fits and is_stated


def settle(problem: Problem, near: Optimum) -> tuple[Point, Units]:
    """Newton's method on F, from an approximate solution. Its best point is never worse than that."""
    matrices = _matrices(problem)
    start, units = _start(problem, near, matrices)
    matrices = _scaled(matrices, units)

    def step(state: _NewtonState) -> _NewtonState:
        system = _System.at(problem, units, matrices, state.point)
        residual = _equations(problem, units, state.point, system.factor)
        norm = jnp.sqrt(dot(residual, residual))
        new = add(state.point, -1, system.solve(residual))
        # So near the solution a Newton step is sure to improve, and is accepted without evaluating F again.
        converged = norm**_CONVERGENCE_ORDER <= _SETTLED[problem.real.name]
        candidate = select(converged, new, state.point)
        improved = norm < state.best_norm
        return _NewtonState(
            steps=jnp.where(converged, _MOST_STEPS, state.steps + 1),
            point=new,
            best=select(improved, candidate, state.best),
            best_norm=jnp.where(improved, norm, state.best_norm),
        )

    first = _NewtonState(
        steps=jnp.int32(0), point=start, best=start, best_norm=jnp.full((), jnp.inf, problem.real)
    )
    last = lax.while_loop(lambda state: state.steps < _MOST_STEPS, step, first)
    return last.best, units


def optimum(problem: Problem, point: Point, units: Units) -> Optimum:
    """The solution that a zero of F stands for, with the scaling undone."""
    _, _, scaled_factor = _spectrum(point.matrix)
    factor = jnp.sqrt(units.primal) * units.sides[:, None] * scaled_factor
    y = (units.dual * units.rows * point.y)[: problem.domain.m]
    return Optimum(factor=factor, y=y, z=problem.matrices.operator.measure(factor))


def tangents(problem: Problem, change: Problem, point: Point, units: Units) -> tuple[Array, Array, Array]:
    """The changes in X, y and A(X) for a change in the problem. They are linear in it."""
    system = _System.at(problem, units, _scaled(_matrices(problem), units), point)
    m = problem.domain.m

    def at_point(problem: Problem) -> tuple[Point, Array]:
        z = problem.matrices.operator.measure(units.sides[:, None] * system.factor)
        return _equations(problem, units, point, system.factor), z

    _, (residual_change, z_change) = jax.jvp(at_point, (problem,), (change,))
    direction = system.solve(Point(matrix=-residual_change.matrix, y=-residual_change.y))
    rotated_change = system.differences * system.to_eigenbasis(direction.matrix)
    z_change += (system.measure(rotated_change) / units.rows)[:m]
    primal_change = units.primal * units.spread(system.from_eigenbasis(rotated_change))
    y_change = (units.dual * units.rows * direction.y)[:m]
    return primal_change, y_change, units.primal * z_change


def _start(problem: Problem, near: Optimum, matrices: Array) -> tuple[Point, Units]:
    """The scaling that suits an approximate solution, and that solution as a scaled point."""
    domain = problem.matrices
    target = problem.target
    labels = layout.stated(problem.n, problem.blocks)
    identity = jnp.eye(problem.n, dtype=domain.dtype)
    primal = matmul(near.factor, blocks.dagger(near.factor))
    if problem.blocks is not None:
        primal = jnp.where(jnp.asarray(labels)[:, None] == labels, primal, 0)
    y = near.y
    cost = problem.sign * (domain.cost @ identity)
    slack = cost - domain.operator.adjoint(y)(identity)
    if domain.trace is not None:
        trace_multiplier = divide(inner(primal, slack), domain.trace)
        slack = slack - trace_multiplier * identity
        y = jnp.append(y, trace_multiplier)

    terms = jnp.abs(domain.cost.diagonal) + matmul(jnp.abs(y), jnp.abs(blocks.diagonal(matrices)))
    sides = _sides(blocks.diagonal(primal), terms)
    outer = sides[:, None] * sides
    primal = primal / outer
    slack = slack * outer
    norms = jax.vmap(length)(outer * matrices)
    rows = jnp.broadcast_to(penalties.weights_for(norms[: domain.m], target), domain.m)
    rows = jnp.append(rows, 1 / norms[domain.m :])

    primal_scale = length(primal)
    least_dual_scale = _COST_FRACTION * length(outer * cost)
    if target.has_loss:
        _, hessian_product = jax.jvp(target.gradient, (near.z,), (near.z,))
        loss_scale = length(outer * domain.operator.adjoint(hessian_product)(identity))
        least_dual_scale = jnp.maximum(least_dual_scale, _LOSS_FRACTION * loss_scale)
    else:
        primal_scale = jnp.maximum(primal_scale, _ENTRY_FRACTION * scales.natural_entry(problem))
    dual_scale = jnp.maximum(length(slack), least_dual_scale)
    units = Units(
        primal=jnp.where(primal_scale > 0, primal_scale, 1),
        dual=jnp.where(dual_scale > 0, dual_scale, 1),
        rows=rows,
        sides=sides,
    )
    return Point(matrix=primal / units.primal + slack / units.dual, y=y / rows / units.dual), units


def _sides(primal: Array, terms: Array) -> Array:
    """The diagonal scaling nearest to one in which no row dominates X's diagonal or the terms of T's.

    A small entry may be a true zero, so it says little about the scale of its row.
    """
    primal = divide(primal, jnp.mean(primal))
    terms = divide(terms, jnp.max(terms))
    typical = jnp.maximum(jnp.mean(primal * terms), scales.NEGLIGIBLE * jnp.median(terms))
    most = jnp.where(typical > 0, typical / jnp.maximum(terms, jnp.finfo(terms.dtype).eps * typical), 1)
    balanced = jnp.sqrt(primal * most)
    least = jnp.minimum(jnp.clip(most / _LEEWAY, primal, _LEEWAY * primal), balanced)
    return jnp.sqrt(jnp.clip(1, least, jnp.maximum(most, balanced)))


def _matrices(problem: Problem) -> Array:
    domain = problem.matrices
    identity = jnp.eye(problem.n, dtype=problem.cost.dtype)
    unit_vectors = jnp.eye(domain.m, dtype=problem.real)
    images = jax.vmap(lambda y: domain.operator.adjoint(y)(identity))(unit_vectors)
    return images if domain.trace is None else jnp.concatenate([images, identity[None]])


def _scaled(matrices: Array, units: Units) -> Array:
    return units.rows[:, None, None] * units.spread(matrices)


def _spectrum(matrix: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues and eigenvectors of V, and a factor of V₊."""
    values, eigenvectors = factorisations.eigh(matrix)
    return values, eigenvectors, eigenvectors * jnp.sqrt(jnp.maximum(values, 0))


def _equations(problem: Problem, units: Units, point: Point, positive_factor: Array) -> Point:
    """F at a point, given a factor of its V₊."""
    domain = problem.matrices
    identity = jnp.eye(problem.n, dtype=positive_factor.dtype)
    factor = units.sides[:, None] * positive_factor
    y = units.rows * point.y
    z = domain.operator.measure(factor)
    slack = problem.sign * (domain.cost @ identity) / units.dual
    slack -= domain.operator.adjoint(y[: domain.m])(identity)
    if domain.trace is not None:
        slack = slack - y[-1] * identity
        z = jnp.append(z, inner(factor, factor))
    negative = point.matrix - matmul(positive_factor, blocks.dagger(positive_factor))
    mismatch = _mismatch(problem, units, units.rows * z, point.y)
    return Point(matrix=units.spread(slack) - negative, y=mismatch)


def _mismatch(problem: Problem, units: Units, z: Array, y: Array) -> Array:
    """Zero where the scaled y is a subgradient of the target at the scaled z."""
    domain = problem.matrices
    scale = units.primal / units.rows
    m = problem.domain.m
    if problem.target.has_loss:
        mismatch = problem.target.gradient((scale * z)[:m]) / (units.dual * units.rows[:m]) - y[:m]
    else:
        mismatch = z[:m] - problem.target.project((scale * (z + y))[:m]) / scale[:m]
    if domain.trace is None:
        return mismatch
    limit = domain.trace / scale[-1]
    projected_trace = jnp.minimum(z[-1] + y[-1], limit) if domain.shrinks else limit
    return jnp.append(mismatch, z[-1] - projected_trace)


class _System(NamedTuple):
    """The Jacobian of F at a point, in the eigenbasis of V."""

    eigenvectors: Array
    factor: Array  # of V₊
    differences: Array  # (n, n): the divided differences, by which the derivative of V₊ multiplies
    rotated: Array  # (m, n²): the Aᵢ in the eigenbasis
    by_z: Array  # (m, m): the derivatives of `_mismatch`
    by_y: Array
    reduced: Array  # the Schur complement system in y, with the shift
    lu: tuple[Array, Array]

    @classmethod
    def at(cls, problem: Problem, units: Units, matrices: Array, point: Point) -> "_System":
        m, n, _ = matrices.shape
        values, eigenvectors, factor = _spectrum(point.matrix)
        positive = jnp.maximum(values, 0)
        sizes = jnp.abs(values)
        differences = divide(positive[:, None] + positive, sizes[:, None] + sizes)
        half = blocks.dagger(matmul(matrices.reshape(m * n, n), eigenvectors).reshape(m, n, n))
        rotated = matmul(half.reshape(m * n, n), eigenvectors).reshape(m, n * n)

        z = matmul(rotated.reshape(m, n, n).diagonal(axis1=1, axis2=2).real, positive)
        by_z, by_y = jax.jacfwd(lambda z, y: _mismatch(problem, units, z, y), (0, 1))(z, point.y)
        shift = _SINGULAR[problem.real.name]
        weights = differences / (1 - differences + shift)
        schur = matmul(rotated.conj() * weights.ravel(), rotated.T).real
        reduced = by_y - shift * jnp.eye(m, dtype=by_y.dtype) - matmul(by_z, schur)
        return cls(
            eigenvectors=eigenvectors,
            factor=factor,
            differences=differences,
            rotated=rotated,
            by_z=by_z,
            by_y=by_y,
            reduced=reduced,
            lu=factorisations.lu(reduced),
        )

    def to_eigenbasis(self, matrix: Array) -> Array:
        return matmul(matmul(blocks.dagger(self.eigenvectors), matrix), self.eigenvectors)

    def from_eigenbasis(self, matrix: Array) -> Array:
        return blocks.hermitian_part(
            matmul(matmul(self.eigenvectors, matrix), blocks.dagger(self.eigenvectors))
        )

    def measure(self, matrix: Array) -> Array:
        return matmul(self.rotated.conj(), matrix.ravel()).real

    def adjoint(self, y: Array) -> Array:
        return matmul(y.astype(self.rotated.dtype), self.rotated).reshape(self.differences.shape)

    def solve(self, wanted: Point) -> Point:
        """The change in V and y that changes F by `wanted`, with no part in the Jacobian's null space.

        A solve with a shift ε turns an eigenvalue σ into 1 / (σ + ε). Two, with the Jacobian between them,
        give σ / (σ + ε)², which is zero on the null space. Iterative refinement then removes the bias.
        """
        wanted = Point(matrix=self.to_eigenbasis(wanted.matrix), y=wanted.y)

        def refine(direction: Point, _: None) -> tuple[Point, None]:
            residual = add(wanted, -1, self._apply(direction))
            in_range = self._apply(self._solve_shifted(residual))
            return add(direction, 1, self._solve_shifted(in_range)), None

        direction, _ = lax.scan(refine, jax.tree.map(jnp.zeros_like, wanted), length=_REFINEMENT_ROUNDS)
        return Point(matrix=self.from_eigenbasis(direction.matrix), y=direction.y)

    def _apply(self, direction: Point) -> Point:
        z = self.measure(self.differences * direction.matrix)
        matrix = (self.differences - 1) * direction.matrix - self.adjoint(direction.y)
        return Point(matrix=matrix, y=matmul(self.by_z, z) + matmul(self.by_y, direction.y))

    def _solve_shifted(self, wanted: Point) -> Point:
        pivots = 1 - self.differences + _SINGULAR[self.differences.dtype.name]
        y = wanted.y + matmul(self.by_z, self.measure(self.differences / pivots * wanted.matrix))
        if y.size:
            y = factorisations.solve_lu(lambda y: matmul(self.reduced, y), self.lu, y)
        return Point(matrix=-(wanted.matrix + self.adjoint(y)) / pivots, y=y)
