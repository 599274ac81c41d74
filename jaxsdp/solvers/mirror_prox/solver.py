"""MirrorProx: Nemirovski's method on the saddle points of `saddles`.

With F the gradient field, a step from z is w = prox_z(γ F(z)) and then z⁺ = prox_z(γ F(w)). The answer is the
mean of the w, weighted by γ. Distances are Euclidean, and an entry of Z counts once for each block that holds
it, so that a row that is in every block does not shorten the steps of all the others.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import blocks, factorisations, random
from jaxsdp.linalg.arrays import check_count, divide, inner, length, matmul, select
from jaxsdp.linalg.sparse import add_at, take
from jaxsdp.linalg.tree import add, dot
from jaxsdp.model.domains.inequality import Inequality
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.problem import Iterate, Problem
from jaxsdp.model.solution import Solution
from jaxsdp.solvers.base import Pace, Solver, same_layout
from jaxsdp.solvers.mirror_prox import saddle_point
from jaxsdp.solvers.mirror_prox.saddle_point import Point, Saddle

DEFAULT_BLOCK = 1000
# The method starts again from the mean once that has this many steps, and this share of all so far.
_SHORTEST_EPOCH, _EPOCH_SHARE = 12, 0.2


class MirrorProxState(NamedTuple):
    saddle: Saddle
    point: Point
    mean: Point
    anchor: Point  # where the epoch began
    weight: Array  # of the mean
    step_size: Array
    balance: Array  # how much further B and x move than Z
    epoch: Array  # steps since the anchor
    age: Array
    steps: Array
    key: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class MirrorProx(Solver[MirrorProxState]):
    """The solver for a pattern with small overlapping blocks, and for a sparse linear matrix inequality.

    A step takes two batches of eigendecompositions. For MaxCut, theta and an inequality, the objective is
    that of a feasible point at every step, so that it and the bound enclose the optimal value.

    Args:
        max_block: a pattern that needs a block of more rows is refused.
    """

    max_block: int = DEFAULT_BLOCK

    _pace = Pace(stretch=1.3, patience=64, step_cost=100, limited_by_rank=False)

    def __post_init__(self) -> None:
        check_count("max_block", self.max_block, 1)

    def init(self, problem: Problem, key: Array | int) -> MirrorProxState:
        """A multiple of the identity. The blocks are found here, if the problem is not traced."""
        self._accept(problem)
        saddle = saddle_point.of(problem, self.max_block) if problem.saddle is None else problem.saddle
        return _first_state(problem, saddle, random.as_key(key))

    def step(self, problem: Problem, state: MirrorProxState) -> MirrorProxState:
        """One step, or none if its size proves too large. The next size is adapted either way."""
        saddle, here, size = state.saddle, state.point, state.step_size
        unit_paces = _paces(problem, saddle)
        paces = Point(unit_paces.table / state.balance, *(state.balance * pace for pace in unit_paces[1:]))

        def field(point: Point) -> Point:
            return Point(
                saddle.pull(point), saddle.tree.cut(point.table), -saddle.measure(point.table, point.x.size)
            )

        def prox(pull: Point) -> Point:
            table, stack, x = jax.tree.map(lambda at, pace, pull: at - size * pace * pull, here, paces, pull)
            values, axes = factorisations.eigh(stack)
            stack = matmul(axes * jnp.maximum(values, 0)[:, None], blocks.dagger(axes))
            return Point(
                saddle.project(problem, table),
                blocks.hermitian_part(stack),
                saddle.prox(problem, x, size * paces.x),
            )

        first = field(here)
        trial = prox(first)
        second = field(trial)
        new = prox(second)

        # Nemirovski's test: the error of the mean is at most the distance to a solution over Σ γ.
        room = sum(
            dot(way, jax.tree.map(jnp.divide, way, paces))
            for way in (add(trial, -1, here), add(new, -1, trial))
        )
        turn = dot(add(second, -1, first), add(trial, -1, new))
        longest = jnp.where(turn > 0, room / turn / 2, jnp.inf)
        taken = jnp.where(size <= longest, size, 0)
        state = state._replace(
            point=select(taken > 0, new, here),
            mean=add(state.mean, divide(taken, state.weight + taken), add(trial, -1, state.mean)),
            weight=state.weight + taken,
            step_size=jnp.minimum(jnp.minimum(1.05 * size, 0.9 * longest), 1e3),
            epoch=state.epoch + 1,
            age=state.age + 1,
            steps=state.steps + 1,
        )
        due = state.epoch >= jnp.maximum(_SHORTEST_EPOCH, _EPOCH_SHARE * state.age.astype(jnp.float32))
        return jax.lax.cond(due, lambda state: _restarted(state, unit_paces), lambda state: state, state)

    def _iterate(self, problem: Problem, state: MirrorProxState) -> Iterate:
        return (state.saddle if problem.saddle is None else problem.saddle).answer(problem, state.mean)

    def _resume(self, problem: Problem, earlier: Solution, key: Array) -> MirrorProxState:
        """From the earlier state, if its blocks have the same shapes. Any point is a valid start."""
        state = self.init(problem, key)._replace(steps=earlier.steps)
        if not isinstance(earlier.state, MirrorProxState) or not same_layout(earlier.state[1:], state[1:]):
            return state
        kept = select(jnp.isfinite(earlier.objective), earlier.state[1:-1], state[1:-1])
        resumed = MirrorProxState._make((state.saddle, *kept, key))
        mean = resumed.mean
        mean = mean._replace(table=state.saddle.project(problem, mean.table))
        if isinstance(problem.domain, Inequality):
            mean = mean._replace(x=problem.domain.region.project(mean.x))
        return resumed._replace(point=mean, mean=mean, anchor=mean, weight=state.weight, epoch=state.epoch)

    def _stored(self, state: MirrorProxState) -> MirrorProxState:
        return state._replace(saddle=None)  # type: ignore[arg-type]

    def _prepare(self, problem: Problem) -> Problem:
        self._accept(problem)
        if problem.saddle is not None or not saddle_point.is_stored(problem):
            return problem
        with jax.ensure_compile_time_eval():
            return dataclasses.replace(problem, saddle=saddle_point.of(problem, self.max_block))

    def _accept(self, problem: Problem) -> None:
        if type(problem.domain) not in (Semidefinite, Inequality) or problem.target.has_loss:
            raise ValueError(
                "MirrorProx takes constraints, with no loss, pattern or max_eigenvalue; "
                "leave the solver out, and one is chosen"
            )


def _paces(problem: Problem, saddle: Saddle) -> Point:
    """How far each variable moves for a unit of gradient, such that each coupling has a norm near one."""
    table, (which, places, values) = 1 / saddle.tree.overlaps.astype(problem.real), saddle.terms
    squares = add_at(saddle.count(problem), which, jnp.abs(values) ** 2 * take(table, places))
    largest = jnp.max(squares, initial=jnp.finfo(squares.dtype).tiny ** 0.5)
    squares = jnp.where(saddle.is_separable(problem) & (squares > 0), squares, largest)
    x = 1 / (squares if saddle.is_separable(problem) else largest)
    return Point(table, jnp.ones((), problem.real), x)


@jax.jit
def _first_state(problem: Problem, saddle: Saddle, key: Array) -> MirrorProxState:
    tree, zero, none = saddle.tree, jnp.zeros((), problem.real), jnp.int32(0)
    table = saddle.project(problem, jnp.zeros_like(saddle.cost).at[tree.diagonal].set(saddle.entry(problem)))
    x = getattr(problem.domain, "interior", jnp.zeros(saddle.count(problem), problem.real))
    point = Point(table, jnp.zeros(tree.slots.shape, table.dtype), x)
    balance = divide(
        length(saddle.cost / jnp.sqrt(tree.overlaps.astype(problem.real))), length(tree.cut(table))
    )
    balance = jnp.where(balance > 0, balance, 1)
    return MirrorProxState(saddle, point, point, point, zero, zero + 0.7, balance, none, none, none, key)


def _restarted(state: MirrorProxState, paces: Point) -> MirrorProxState:
    """From the mean, with the balance moved towards how far the two sides went (Applegate and others)."""
    way = add(state.mean, -1, state.anchor)
    table, stack, x = (inner(part, part / pace) for part, pace in zip(way, paces, strict=True))
    ratio = jnp.sqrt(divide(stack + x, table)) / state.balance
    balance = state.balance * jnp.where(ratio > 0, jnp.clip(ratio, 0.1, 10), 1) ** 0.5
    return state._replace(
        point=state.mean, anchor=state.mean, weight=0 * state.weight, balance=balance, epoch=0 * state.epoch
    )
