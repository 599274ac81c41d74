"""What LowRank asks of a method that improves a factor of fixed rank."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.certificate.iterate import Iterate
from jaxsdp.linalg.arrays import accurate_sum, divide, length, row_inner, scale_rows, unit_rows
from jaxsdp.model.matrices import Matrix
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.solvers.low_rank import rank as ranks

# New columns start at this share of the size of a row, so that they hardly disturb the factor.
FAINT = 0.03
# The default rank of a factor with unit rows shrinks to stay near this many entries. It is at most the next
# number, which is enough for most graphs at the usual tolerances.
_START_ENTRIES = 2**26
_START_RANK = 24
# Between these orders it is the next number. Planar graphs outgrow 24 there, and memory is no concern yet.
_MIDDLE_ORDERS = range(3585, 2**14 + 1)
_MIDDLE_RANK = 32
# Beyond this many entries in U, a check keeps only the first columns of C U, and forecasts from their span.
_WHOLE_PRODUCT_ENTRIES = 2**25
# On random graphs the gap falls like this power of the rank, until the rank is about the next multiple of √n.
# Growth aims at the tolerance over the third number, and multiplies the rank by no more than the last.
_GAP_POWER = 1.5
_SATURATING_RANK = 0.3
_GAP_MARGIN = 2.4
_MOST_GROWTH = 4
# Where most of a factor is new, faint columns would take too long to grow. They get this many times the size
# of the old ones' entries.
_BOLD = 1.5
# Where the gap is tol and the value has no constant part, the squared relative gradient is below this × tol.
_STATIONARY_SHARE = 0.01


def fixed_rank(n: int) -> int | None:
    """For unit rows whose rank cannot grow: one that suits random graphs, or None if the default does."""
    rank = min(
        ranks.rounded_up(_SATURATING_RANK * n**0.5), ranks.rounded_down(_START_ENTRIES // n), 2 * _START_RANK
    )
    return rank if rank > _START_RANK else None


def _diagonal_of_product(cost: Matrix, factor: Array, known: Array) -> Array:
    """diag(C U U*), given the first columns of C U. The others are made a few at a time."""
    done = known.shape[1]

    def add_columns(index: Array, total: Array) -> Array:
        columns = lax.dynamic_slice_in_dim(factor, done + index * ranks.STRIDE, ranks.STRIDE, axis=1)
        return total + row_inner(columns, cost @ columns)

    diagonal = row_inner(factor[:, :done], known)
    groups = (factor.shape[1] - done) // ranks.STRIDE
    return lax.fori_loop(0, groups, add_columns, diagonal) if groups else diagonal


class LowRankState(NamedTuple):
    factor: Array  # U, shape (n, r); for the mixing method, perhaps in fewer bits than the problem
    memory: Any  # the method's own
    dual: Any  # the augmented Lagrangian's multipliers, or None
    age: Array  # steps since the factor was last disturbed
    steps: Array
    key: Array


class Method(abc.ABC):
    bytes_per_entry: ClassVar[int]  # of the memory that growth leaves to each entry of the factor
    copies: ClassVar[int]  # of the factor, in memory at once

    @abc.abstractmethod
    def start(self, problem: Problem, factor: Array, steps: Array, key: Array) -> LowRankState:
        """A state at this factor, with no memory of earlier steps."""

    @abc.abstractmethod
    def advance(self, problem: Problem, state: LowRankState, count: Array) -> LowRankState:
        """The state with its factor, memory and multipliers `count` steps on."""

    @abc.abstractmethod
    def iterate(self, problem: Problem, state: LowRankState) -> Iterate: ...

    @abc.abstractmethod
    def default_rank(self, problem: Problem) -> int: ...

    def grown_rank(self, problem: Problem, rank: int, gap_over_tol: float) -> int:
        """The next rank, when an ascent direction outside the factor leaves this gap."""
        return ranks.rounded_up(ranks.GROWTH * rank)

    def first_factor(self, problem: Problem, noise: Array) -> Array:
        """A random factor of a suitable size, from entries that are uniform in (−1, 1)."""
        return noise

    def new_columns(self, problem: Problem, factor: Array, columns: Array) -> Array:
        """Columns that would suit unit rows, scaled to suit this factor."""
        return columns

    def noise_size(self, kept: int, rank: int) -> float:
        """Of the random columns that fill a factor of `kept` columns up to `rank`."""
        return FAINT

    def with_multipliers(self, problem: Problem, state: LowRankState, earlier: Solution) -> LowRankState:
        return state

    def working_type(self, dtype: jnp.dtype, tol: float) -> jnp.dtype:
        """The cheapest type for the factor that should reach `tol`."""
        return dtype


class OnUnitRows(Method):
    """diag(X) = 1 says that each row of U has length one, so that U ranges over a product of spheres."""

    bytes_per_entry = 64
    copies = 3

    def start(self, problem: Problem, factor: Array, steps: Array, key: Array) -> LowRankState:
        # A zero row has no direction to keep, and a step would leave it at zero.
        factor = unit_rows(factor.at[:, 0].add(row_inner(factor, factor) == 0))
        memory = self.first_memory(factor)
        return LowRankState(factor=factor, memory=memory, dual=None, age=jnp.int32(0), steps=steps, key=key)

    def first_memory(self, factor: Array) -> Any:
        return None

    def iterate(self, problem: Problem, state: LowRankState) -> Iterate:
        """At a stationary point C U = Diag(y) U, so the multipliers are yᵢ = <uᵢ, (C U)ᵢ>."""
        factor = unit_rows(state.factor.astype(problem.cost.dtype))
        roughness = None  # a builder's value has no part that is constant by accident
        if problem.negligible is None:
            field = problem.cost.off_diagonal_product(factor)
            cost_product = field + scale_rows(problem.cost.diagonal, factor)
            gradient = field - scale_rows(row_inner(factor, field), factor)
            roughness = divide(length(gradient), length(field)) ** 2 / _STATIONARY_SHARE
        else:
            is_large = factor.size > _WHOLE_PRODUCT_ENTRIES and factor.shape[1] % ranks.STRIDE == 0
            cost_product = problem.cost @ (factor[:, :_START_RANK] if is_large else factor)
        y = _diagonal_of_product(problem.cost, factor, cost_product)
        return Iterate(
            cost_value=accurate_sum(y),
            z=row_inner(factor, factor),
            y=y,
            size=jnp.asarray(problem.n, y.dtype),
            factor=factor,
            cost_product=cost_product,
            roughness=roughness,
        )

    def default_rank(self, problem: Problem) -> int:
        if problem.n in _MIDDLE_ORDERS:
            return _MIDDLE_RANK
        return min(ranks.rounded_down(_START_ENTRIES // problem.n), _START_RANK)

    def grown_rank(self, problem: Problem, rank: int, gap_over_tol: float) -> int:
        needed = rank * (_GAP_MARGIN * gap_over_tol) ** (1 / _GAP_POWER)
        wanted = min(needed, _SATURATING_RANK * problem.n**0.5, _MOST_GROWTH * rank)
        return max(
            super().grown_rank(problem, rank, gap_over_tol), ranks.STRIDE * round(wanted / ranks.STRIDE)
        )

    def noise_size(self, kept: int, rank: int) -> float:
        return _BOLD / kept**0.5 if rank > 2 * kept > 0 else FAINT
