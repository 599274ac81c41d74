"""The points x of a simple set at which a matrix A[x] = A₀ + Σ xᵢ Aᵢ is positive semidefinite.

For any Y ⪰ 0 such a point has c · x ≤ <A₀, Y> + (c + A(Y)) · x, and the set bounds the last term. So the
solver's factor of Y proves the bound. There are no measurements, and no linear oracle.
"""

import dataclasses
from dataclasses import field
from typing import NoReturn

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import STATIC, divide, inner, length, pytree, row_inner
from jaxsdp.model.domains.base import Domain, EigenvalueBound, EigenvalueQuery, Slack
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.on_cliques import OnCliques
from jaxsdp.model.targets import Ball, Target

REGIONS = ("ball", "nonnegative ball", "box", "l1 ball", "simplex", "flat simplex")
# Roundings in c · x, and in the bound beside those of its sums over the rows of Y.
_OBJECTIVE_ROUNDINGS = 4
_FACTOR_ROUNDINGS = 8


@pytree
class Region:
    radius: Array
    kind: str = field(metadata=STATIC)

    def project(self, x: Array) -> Array:
        if self.kind == "flat simplex":
            # Adding a constant changes nothing, and this one makes the point too large for the full simplex.
            x = x - jnp.max(x) + self.radius
        if self.kind in ("nonnegative ball", "simplex", "flat simplex"):
            x = jnp.maximum(x, 0)
        norm = {"ball": 2, "nonnegative ball": 2, "box": jnp.inf}.get(self.kind, 1)
        return Ball(jnp.zeros_like(x), self.radius, norm).project(x)

    def support(self, direction: Array) -> Array:
        """The support function: the largest direction · x."""
        if self.kind == "flat simplex":
            return self.radius * direction.max()
        is_nonnegative = self.kind in ("nonnegative ball", "simplex")
        gains = jnp.maximum(direction, 0) if is_nonnegative else jnp.abs(direction)
        if self.kind in ("ball", "nonnegative ball"):
            return self.radius * length(gains)
        return self.radius * (gains.sum() if self.kind == "box" else gains.max())


@dataclasses.dataclass(frozen=True, kw_only=True)
class _ProvedByFactor(Slack):
    domain: "Inequality"

    def search(self, query: EigenvalueQuery) -> EigenvalueBound:
        """<A₀, Y> + max (c + A(Y)) · x over the region, with an allowance for its rounding."""
        factor = query.factor
        assert factor is not None
        matrices = self.domain.matrices
        region = self.domain.region
        atom = matrices.atom(factor)
        diagonal = row_inner(factor, factor)
        measurement_terms = jnp.abs(atom.z) + matrices.operator.frobenius_norms() * diagonal.max()
        terms = inner(matrices.cost.row_sums, diagonal) + region.support(measurement_terms)
        rounding = jnp.finfo(atom.z.dtype).eps * (_FACTOR_ROUNDINGS + len(factor) ** 0.5) * terms
        bound = atom.cost_value + region.support(self.domain.c + atom.z) + rounding
        excess = jnp.maximum(bound - query.centre, 0)
        return EigenvalueBound.exactly(excess, forecast=excess)


@pytree
class Inequality(Domain):
    matrices: Semidefinite  # A₀ as the cost, and the Aᵢ as the operator
    on_cliques: OnCliques  # the same matrices, on a chordal cover of their pattern
    c: Array
    region: Region
    interior: Array
    margins: Array  # (n,), positive: A[interior] ⪰ Diag(margins)

    proved_by_y = False

    @property
    def dtype(self) -> jnp.dtype:
        return self.matrices.dtype

    @property
    def m(self) -> int:
        return 0

    @property
    def n(self) -> int:
        return self.matrices.n

    @property
    def is_batch(self) -> bool:
        return self.c.ndim > 1

    def radius(self, target: Target) -> Array:
        return jnp.ones((), self.c.dtype)

    def start(self, *_: object) -> NoReturn:
        raise ValueError("a linear matrix inequality needs MirrorProx")

    best = start  # type: ignore[assignment]

    def slack(self, target: Target, sign: int, y: Array, z: Array) -> Slack:
        size = self.region.support(jnp.abs(self.c))
        one = jnp.ones((), self.c.dtype)
        return _ProvedByFactor(
            total=one,
            weights=one,
            fold=None,
            norm=size,
            roundings=_OBJECTIVE_ROUNDINGS,
            cost_size=size,
            adjoint_size=jnp.zeros_like(one),
            domain=self,
        )

    def cost_never_helps(self, sign: int) -> bool:
        return False

    def feasible(self, x: Array, deficits: Array) -> Array:
        """x, moved towards the interior point until it is feasible, given that A[x] ⪰ −Diag(deficits)."""
        weight = jnp.max(divide(deficits, self.margins))
        return (x + weight * self.interior) / (1 + weight)

    def probes(self) -> list[Array]:
        return [*self.matrices.probes(), self.c, self.region.support(self.c), self.region.support(-self.c)]
