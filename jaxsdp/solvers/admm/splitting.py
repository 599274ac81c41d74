"""The problem, as a minimum, in two parts f + g that each have a cheap proximal map.

g keeps X in the cone, and f holds <C, X>. Where the rows of A are orthogonal, f can hold h(A(X)) too.
Otherwise z becomes a second variable: h(z) goes to g, and f asks that z = A(X). An equality needs no z.

A point is one vector, with the blocks of X and then any z. The rows of A are scaled to norm one, in z and in
y. The step size t is the reciprocal of the penalty on the primal constraints.
"""

import abc
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import is_traced, pytree
from jaxsdp.model import penalties
from jaxsdp.model.blockwise import linear_map
from jaxsdp.model.blockwise.factors import cost_on, stacks_of
from jaxsdp.model.operators.base import Operator
from jaxsdp.model.problem import Problem
from jaxsdp.model.targets import Equality, Target
from jaxsdp.solvers.admm import cone, normal_equations
from jaxsdp.solvers.admm.normal_equations import Inverses

# The residual of the linear system falls at least to this share of that of the last y. Otherwise y would
# never settle on a ray. It falls no further than to the next number of eps of z.
_LEAST_REDUCTION = 0.03
_LEAST_RESIDUAL = 4


@pytree
class OrthogonalRows(Problem):
    """A problem whose AA* was seen to be diagonal while its data were not traced."""


@pytree
class InvertedBlocks(Problem):
    """A problem with what could be inverted of its linear system then."""

    inverses: tuple[Inverses, ...] = dataclasses.field(kw_only=True)


class Affine(NamedTuple):
    """The result of f's proximal map."""

    point: Array
    y: Array


def prepared(problem: Problem) -> Problem:
    """The problem with what its concrete constraints tell of AA*."""
    operator = problem.matrices.operator
    if problem.target.is_separable and operator.has_orthogonal_rows():
        return OrthogonalRows(**vars(problem))
    if not operator.has_entries or is_traced((operator, problem.target)):
        return problem
    with jax.ensure_compile_time_eval():
        weights, is_open = jax.device_get(_rows(problem.target, operator, problem.real))
        inverses = normal_equations.invert_blocks(operator.coordinates(), weights, is_open, problem.real)
    return InvertedBlocks(**vars(problem), inverses=inverses)


@jax.jit(static_argnums=2)
def _rows(target: Target, operator: Operator, real: jnp.dtype) -> tuple[Array, Array]:
    """The weights that give the rows of A the norm one, and which rows are *open*, and not equalities."""
    m = operator.shape[0]
    norms = jnp.broadcast_to(operator.frobenius_norms(), m).astype(real)
    ends = target.enclosure()
    is_open = jnp.ones(m, bool) if ends is None else ends[0] < ends[1]
    return jnp.broadcast_to(penalties.weights_for(norms, target), m), is_open


def of(problem: Problem) -> "Splitting":
    return Orthogonal(problem) if isinstance(problem, OrthogonalRows) else Graph(problem)


class Splitting(abc.ABC):
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.stacks = stacks_of(problem)
        self.weights, self._is_open = _rows(problem.target, problem.matrices.operator, problem.real)
        self._map = linear_map.on_stacks(problem.matrices.operator, self.stacks, problem.domain.dtype)

    def measure(self, point: Array) -> Array:
        return self.weights * self._map.measure(point[: self.stacks.size])

    def adjoint(self, y: Array) -> Array:
        return self._map.adjoint(self.weights * y)

    def cost(self) -> Array:
        """The blocks of C."""
        return cost_on(self.stacks, self.problem)

    def target_step(self, z: Array, t: Array) -> Array:
        """What the proximal map of t · h adds to z. It is exactly zero where no limit is reached."""
        unscaled = z / self.weights
        return self.weights * (self.problem.target.prox(unscaled, t / self.weights / self.weights) - unscaled)

    def cone_prox(self, point: Array, t: Array) -> Array:
        """The proximal map of t · g."""
        return self.stacks.from_factor(cone.nearest_factor(self.problem.matrices, self.stacks, point))

    @abc.abstractmethod
    def affine_prox(self, point: Array, cost: Array, t: Array, guess: Array, accuracy: Array) -> Affine:
        """The proximal map of t · f, to this accuracy in A(X), given a guess at y."""

    def violation(self, residual: Array) -> Array:
        """z − A(X) at the result of `cone_prox`, given what `affine_prox` adds to that."""
        return self.measure(residual)

    def multipliers(self, y: Array, point: Array, t: Array) -> Array:
        """For the certificate, given the y of `affine_prox` and the point that `cone_prox` was given."""
        return y

    def fixed_point(self, primal: Array, slack: Array, y: Array, t: Array) -> Array:
        """The point at which the iteration rests, if X, S and y are optimal."""
        return primal - t * slack


class Orthogonal(Splitting):
    def affine_prox(self, point: Array, cost: Array, t: Array, guess: Array, accuracy: Array) -> Affine:
        moved = point - t * cost
        z = self.measure(moved)
        change = self.target_step(z, t)
        return Affine(point=moved + self.adjoint(change), y=change / t)


class Graph(Splitting):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._has_z = not isinstance(problem.target, Equality)
        self._inverses = problem.inverses if isinstance(problem, InvertedBlocks) else ()

    def cone_prox(self, point: Array, t: Array) -> Array:
        primal = super().cone_prox(point, t)
        z = self._z(point)
        return self._with_z(primal, z + self.target_step(z, t))

    def affine_prox(self, point: Array, cost: Array, t: Array, guess: Array, accuracy: Array) -> Affine:
        """X + t (A*(y) − C) and z − t y, with the y that makes A(X) = z. An equality's z stays at b."""
        diagonal = self._is_open.astype(t.dtype)
        z = self._z(point)
        z = jnp.where(self._is_open, z - t * guess, z + self.target_step(z, t))
        primal = point[: self.stacks.size] + t * (self.adjoint(guess) - cost)
        residual = z - self.measure(primal)
        allowed = jnp.minimum(accuracy, _LEAST_REDUCTION * jnp.linalg.norm(residual))
        change, adjoint = normal_equations.solve(
            self.measure,
            self.adjoint,
            diagonal,
            self._inverses,
            residual=residual,
            allowed=jnp.maximum(allowed, _LEAST_RESIDUAL * jnp.finfo(t.dtype).eps * jnp.linalg.norm(z)),
            like=primal,
        )
        return Affine(point=self._with_z(primal + adjoint, z - diagonal * change), y=guess + change / t)

    def violation(self, residual: Array) -> Array:
        return self.measure(residual) - self._z(residual)

    def multipliers(self, y: Array, point: Array, t: Array) -> Array:
        """Those of h's own proximal map are exactly zero where a constraint is not active."""
        z = self._z(point)
        return jnp.where(self._is_open, self.target_step(z, t) / t, y)

    def fixed_point(self, primal: Array, slack: Array, y: Array, t: Array) -> Array:
        return self._with_z(primal - t * slack, self.measure(primal) - self._is_open * t * y)

    def _z(self, point: Array) -> Array:
        return point[self.stacks.size :].real if self._has_z else jnp.zeros_like(self.weights)

    def _with_z(self, primal: Array, z: Array) -> Array:
        """The z of an equality is stored as zero, so that it has no part in any residual."""
        return jnp.append(primal, (self._is_open * z).astype(primal.dtype)) if self._has_z else primal
