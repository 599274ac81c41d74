"""A compact set or a cone that is known only through an exact linear oracle. It has no linear cost."""

import abc
import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import inner, pytree
from jaxsdp.linalg.eigenvalue_bounds import Bracket
from jaxsdp.model.domains.base import Atom, Domain, EigenvalueBound, EigenvalueQuery, Search, Slack
from jaxsdp.model.targets import Target

# The rounding allowance for an inner product of length m is this many eps, and √m more, times |y| · |z|.
_BASE_ROUNDINGS = 4


@dataclasses.dataclass(frozen=True, kw_only=True)
class _KnownSlack(Slack):
    largest: Array

    def search(self, query: EigenvalueQuery) -> EigenvalueBound:
        above = jnp.maximum(self.largest - query.centre, 0)
        return EigenvalueBound(above, Bracket(above, above), jnp.bool_(True))


@pytree
class OracleDomain(Domain):
    """Subclasses write `extreme`, `measure`, `draw` and `n`."""

    first: Array  # the measurements of the first iterate, which is the mean of `draw`

    @abc.abstractmethod
    def extreme(self, gradient: Array) -> Any:
        """A point whose measurements z make gradient · z least; in a cone, among those of norm up to one."""

    @abc.abstractmethod
    def measure(self, point: Any) -> Array: ...

    @abc.abstractmethod
    def draw(self, key: Array) -> Any:
        """A sample of the first iterate."""

    @property
    def is_cone(self) -> bool:
        return False

    @property
    def dtype(self) -> jnp.dtype:
        return self.first.dtype

    @property
    def m(self) -> int:
        return self.first.shape[-1]

    @property
    def is_batch(self) -> bool:
        return self.first.ndim > 1

    def radius(self, target: Target) -> Array | None:
        return None if self.is_cone else jnp.ones((), self.dtype)

    def start(self, target: Target, key: Array) -> Atom:
        return self._atom(self.first, self.draw(key))

    def best(self, target: Target, sign: int, y: Array, search: Search) -> tuple[Atom, Array | None]:
        return self._best(y), None

    def slack(self, target: Target, sign: int, y: Array, z: Array) -> Slack:
        best = self._best(y).z
        magnitude = inner(jnp.abs(y), jnp.abs(best))
        return _KnownSlack(
            total=jnp.asarray(jnp.inf if self.is_cone else 1, self.dtype),
            weights=jnp.ones_like(magnitude),
            fold=None,
            norm=magnitude,
            roundings=_BASE_ROUNDINGS + self.m**0.5,
            cost_size=jnp.zeros_like(magnitude),
            adjoint_size=magnitude,
            largest=-inner(y, best),
        )

    def cost_never_helps(self, sign: int) -> bool:
        return True

    def probes(self) -> list[Array]:
        return [self.first, self._best(random.probe(self.m, self.dtype)).z]

    def _best(self, y: Array) -> Atom:
        point = self.extreme(y)
        return self._atom(self.measure(point).astype(self.dtype), point)

    def _atom(self, z: Array, point: Any) -> Atom:
        return Atom(cost_value=jnp.zeros((), self.dtype), z=z, size=jnp.ones((), self.dtype), point=point)
