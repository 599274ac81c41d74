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
from jaxsdp.linalg.eigenvalue_bounds import Bracket
from jaxsdp.model.domains.base import Domain, EigenvalueBound, EigenvalueQuery, Slack
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.targets import Ball, Target

REGIONS = ("ball", "nonnegative ball", "box", "l1 ball", "simplex", "flat simplex")


@pytree
class Region:
    radius: Array
    kind: str = field(metadata=STATIC)

    def project(self, x: Array) -> Array:
        if self.kind == "flat simplex":
            # Adding a constant changes nothing, and this one makes the point too large for the full simplex.
            x = x - jnp.max(x) + self.radius
        x = jnp.maximum(x, 0) if self.kind in ("nonnegative ball", "simplex", "flat simplex") else x
        norm = {"ball": 2, "nonnegative ball": 2, "box": jnp.inf}.get(self.kind, 1)
        return Ball(jnp.zeros_like(x), self.radius, norm).project(x)

    def support(self, direction: Array) -> Array:
        """The largest direction · x."""
        sizes = (
            jnp.maximum(direction, 0) if self.kind in ("nonnegative ball", "simplex") else jnp.abs(direction)
        )
        if self.kind in ("ball", "nonnegative ball"):
            return self.radius * length(sizes)
        return self.radius * (
            sizes.sum() if self.kind == "box" else (direction if "flat" in self.kind else sizes).max()
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class _ProvedByFactor(Slack):
    domain: "Inequality"

    def search(self, query: EigenvalueQuery) -> EigenvalueBound:
        assert query.factor is not None
        domain, factor = self.domain, query.factor
        cost_value, z, _, _ = domain.matrices.atom(factor)
        squares, norms = row_inner(factor, factor), domain.matrices.operator.frobenius_norms()
        terms = inner(domain.matrices.cost.row_sums, squares) + domain.region.support(
            jnp.abs(z) + norms * squares.max()
        )
        rounding = jnp.finfo(z.dtype).eps * (8 + len(factor) ** 0.5) * terms
        above = jnp.maximum(cost_value + domain.region.support(domain.c + z) + rounding - query.centre, 0)
        return EigenvalueBound(above, Bracket(above, above), jnp.bool_(True))


@pytree
class Inequality(Domain):
    matrices: Semidefinite  # A₀ as the cost, and the Aᵢ as the operator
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
        size, one = self.region.support(jnp.abs(self.c)), jnp.ones((), self.c.dtype)
        allowance = 4 * jnp.finfo(size.dtype).eps * size
        return _ProvedByFactor(
            total=one,
            weights=one,
            fold=None,
            norm=size,
            allowance=allowance,
            cost_size=size,
            pull=0 * one,
            domain=self,
        )

    def cost_never_helps(self, sign: int) -> bool:
        return False

    def feasible(self, x: Array, deficits: Array) -> Array:
        """x, moved towards the interior point until it is feasible, given that A[x] ⪰ −Diag(deficits)."""
        pull = jnp.max(divide(deficits, self.margins))
        return (x + pull * self.interior) / (1 + pull)

    def probes(self) -> list[Array]:
        return [*self.matrices.probes(), self.c, self.region.support(self.c), self.region.support(-self.c)]
