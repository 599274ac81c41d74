"""What solvers and the certificate ask of the set that a problem ranges over.

A domain is a compact convex set or a convex cone, together with the linear cost and the measurements z of
its points. Everything is turned into a maximum: the *slack* of multipliers y is the linear function
sign · cost − y · z, and the linear oracle finds the point where that is largest.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.eigenvalue_bounds import Bracket, LanczosBudget
from jaxsdp.model.targets import Target


class Atom(NamedTuple):
    """An extreme point of a compact domain, or a point on an extreme ray of a cone."""

    cost_value: Array
    z: Array
    size: Array  # the trace of a matrix; 1 for what a user's oracle returns
    point: Any  # a factor (n, k) of a matrix, or what a user's oracle returns


class Search(NamedTuple):
    """How an oracle that is not exact should look for eigenvectors."""

    start: Array | None  # (n, k)
    key: Array
    rounds: Array
    by_power: bool


class EigenvalueQuery(NamedTuple):
    """What the certificate wants to know of the slack's largest value for each unit of `total`."""

    centre: Array  # the answer is to be measured from here
    aim: Array  # an upper limit this far above the centre is good enough
    key: Array
    risk: Array | float
    budget: LanczosBudget
    # What the solver has at hand: a factor, its product with C, and the oracle's last eigenvectors.
    factor: Array | None
    cost_product: Array | None
    warm: Array | None


class EigenvalueBound(NamedTuple):
    """Distances above the centre. Only an exact one can be negative."""

    forecast: Array  # a lower limit from the factor alone
    bracket: Bracket
    searched: Array  # whether the whole domain was searched

    @classmethod
    def exactly(cls, largest: Array, forecast: Array) -> "EigenvalueBound":
        return cls(forecast=forecast, bracket=Bracket(lower=largest, upper=largest), searched=jnp.bool_(True))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Slack(abc.ABC):
    """The slack of some multipliers. Over feasible points it is at most `total` times a number λ."""

    total: Array  # infinite for a cone
    weights: Array  # of the rows of a matrix, in that total
    fold: Array | None  # if the measurements give `total`: what λ adds to the multipliers, for each unit
    norm: Array  # no less than |λ|, nor than the terms that make it up
    roundings: Array | float  # in λ and in the sums around it, each of up to eps · norm
    eigensolver_roundings: Array | float = 0  # the same, of a factorisation that `search` uses
    cost_size: Array  # of a point of size one
    adjoint_size: Array  # the like size of y · z

    @abc.abstractmethod
    def search(self, query: EigenvalueQuery) -> EigenvalueBound:
        """Limits on λ."""


class Domain(abc.ABC):
    """Subclasses are pytrees."""

    proved_by_y: ClassVar[bool] = True  # or else by the factor

    @property
    @abc.abstractmethod
    def dtype(self) -> jnp.dtype: ...

    @property
    @abc.abstractmethod
    def m(self) -> int:
        """The number of measurements."""

    @property
    @abc.abstractmethod
    def n(self) -> int:
        """The order of a matrix, or the length of a vector."""

    @property
    @abc.abstractmethod
    def is_batch(self) -> bool: ...

    @property
    def shrinks(self) -> bool:
        """Whether a compact domain holds every multiple below one of its points."""
        return False

    @abc.abstractmethod
    def radius(self, target: Target) -> Array | None:
        """The size of the largest feasible point, or None if nothing bounds it."""

    @abc.abstractmethod
    def start(self, target: Target, key: Array) -> Atom:
        """A point that is cheap to find."""

    @abc.abstractmethod
    def best(self, target: Target, sign: int, y: Array, search: Search) -> tuple[Atom, Array | None]:
        """The linear oracle, and the next warm start. In a cone it chooses among points of size one."""

    @abc.abstractmethod
    def slack(self, target: Target, sign: int, y: Array, z: Array) -> Slack:
        """The slack of y, near a point with measurements z."""

    @abc.abstractmethod
    def cost_never_helps(self, sign: int) -> Array | bool:
        """Whether sign · cost is plainly never positive."""

    @abc.abstractmethod
    def probes(self) -> list[Array]:
        """Numbers that tell this domain from another, however either is laid out. Checkpoints store them."""

    def admissible(self, target: Target, y: Array) -> Array:
        """The nearest multipliers that `slack` may be asked about."""
        return y

    def with_trace_multiplier(self, target: Target, y: Array, value: Array) -> Array:
        """y, plus the multiplier of any trace that the constraints imply, given the slack's value at X."""
        return y

    def zeros(self) -> Array:
        """One for each measurement."""
        return jnp.zeros(self.m, jnp.finfo(self.dtype).dtype)

    def measurement_sizes(self) -> Array | float:
        """Of a typical point of size one."""
        return 1.0
