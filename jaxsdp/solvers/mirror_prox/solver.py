"""MirrorProx: Nemirovski's method on the saddle points of `saddle_point`.

With F the gradient field, a step from z is w = prox_z(γ F(z)) and then z⁺ = prox_z(γ F(w)). The answer is the
mean of the w, weighted by γ. The distance on Z is Euclidean, and an entry counts once for each block that
holds it, so that a row that is in every block does not shorten the steps of all the others.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.certificate.iterate import Iterate
from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import check_count, divide, inner, length, pytree, select
from jaxsdp.linalg.sparse import add_at, take
from jaxsdp.linalg.tree import add, dot
from jaxsdp.model.domains.inequality import Inequality
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.solvers.base import Solver, Traits, same_layout
from jaxsdp.solvers.mirror_prox import saddle_point
from jaxsdp.solvers.mirror_prox.distances import Entropy, Euclidean, Mirrored
from jaxsdp.solvers.mirror_prox.saddle_point import Point, Saddle
from jaxsdp.solvers.settings import check_choice

DEFAULT_BLOCK = 1000
# The method starts again from the mean once that has this many steps, and this share of all so far.
_SHORTEST_EPOCH = 12
_EPOCH_SHARE = 0.2
# The step size γ starts here, for couplings of norm one. It grows by at most the next factor in a step, stays
# this share below what the last step allowed, and is capped so that it stays finite at a solution.
_FIRST_STEP = 0.7
_STEP_GROWTH = 1.05
_STEP_MARGIN = 0.9
_LONGEST_STEP = 1e3
# At a restart the primal weight moves halfway, in logarithms, to a goal within this factor of it.
_MOST_REBALANCING = 10


@pytree
class SaddleProblem(Problem):
    """A problem with its saddle-point form, which was worked out while its pattern was not traced."""

    saddle: Saddle = dataclasses.field(kw_only=True)


class MirrorProxState(NamedTuple):
    saddle: Saddle
    point: Point
    mean: Point
    anchor: Point  # where the epoch began
    weight: Array  # of the mean
    step_size: Array
    balance: Array  # the primal weight: how much further B and x move than Z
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
        distance: on the blocks, "euclidean"; or for a unit diagonal or theta, the paper's matrix "entropy".

    Example:
        >>> import jaxsdp, numpy as np
        >>> complete = jaxsdp.problems.maxcut(1 - np.eye(5))
        >>> solution = jaxsdp.solve(complete, jaxsdp.MirrorProx(), max_steps=10)
        >>> bool(solution.objective <= 6.2501 and solution.bound >= 6.25)
        True
    """

    max_block: int = DEFAULT_BLOCK
    distance: str = "euclidean"

    traits = Traits(check_growth=1.3, patience=64, step_cost=100)

    def __post_init__(self) -> None:
        check_count("max_block", self.max_block, 1)
        check_choice("distance", self.distance, "euclidean", "entropy")

    def init(self, problem: Problem, key: Array | int) -> MirrorProxState:
        """A multiple of the identity. The blocks are found here, if the problem is not traced."""
        _check(problem)
        saddle = (
            problem.saddle if isinstance(problem, SaddleProblem) else saddle_point.of(problem, self.max_block)
        )
        return _first_state(problem, saddle, self._geometry(problem, saddle), random.as_key(key))

    def step(self, problem: Problem, state: MirrorProxState) -> MirrorProxState:
        """One step, or none if its size proves too large. The next size is adapted either way."""
        saddle = state.saddle
        here = state.point
        gamma = state.step_size
        unit_steps = _preconditioner(problem, saddle)
        steps = Point(
            table=unit_steps.table / state.balance,
            blocks=state.balance * unit_steps.blocks,
            x=state.balance * unit_steps.x,
        )

        def field(point: Point) -> Point:
            return Point(
                table=saddle.gradient(point),
                blocks=saddle.tree.cut(point.table),
                x=-saddle.measure(point.table, point.x.size),
            )

        geometry = self._geometry(problem, saddle)
        centre = geometry.mirrored(here.blocks)
        here = here._replace(blocks=centre.stack)

        def prox(gradient: Point) -> tuple[Point, Mirrored]:
            start = here._replace(blocks=centre.image)
            moved = jax.tree.map(
                lambda part, step, slope: part - gamma * step * slope, start, steps, gradient
            )
            mirrored = geometry.prox(moved.blocks)
            point = Point(
                table=saddle.project(problem, moved.table),
                blocks=mirrored.stack,
                x=saddle.prox(problem, moved.x, gamma * steps.x),
            )
            return point, mirrored

        def distance(first: Point, second: Point, of_blocks: Array) -> Array:
            table, _, x = add(first, -1, second)
            return (inner(table, table / steps.table) + inner(x, x / steps.x)) / 2 + of_blocks / steps.blocks

        field_here = field(here)
        trial, mirrored_trial = prox(field_here)
        field_at_trial = field(trial)
        new, mirrored_new = prox(field_at_trial)

        # Nemirovski's test. If γ passes it, the error of the mean is at most the distance to a solution over
        # Σ γ.
        distances = distance(trial, here, geometry.distance(mirrored_trial, centre))
        distances += distance(new, trial, geometry.distance(mirrored_new, mirrored_trial))
        coupling = dot(add(field_at_trial, -1, field_here), add(trial, -1, new))
        longest = jnp.where(coupling > 0, distances / coupling, jnp.inf)
        taken = jnp.where(gamma <= longest, gamma, 0)
        state = state._replace(
            point=select(taken > 0, new, here),
            mean=add(state.mean, divide(taken, state.weight + taken), add(trial, -1, state.mean)),
            weight=state.weight + taken,
            step_size=jnp.minimum(jnp.minimum(_STEP_GROWTH * gamma, _STEP_MARGIN * longest), _LONGEST_STEP),
            epoch=state.epoch + 1,
            age=state.age + 1,
            steps=state.steps + 1,
        )
        if self.distance == "entropy":
            return state  # as in the paper, whose rate is that of the mean of all steps
        is_due = state.epoch >= jnp.maximum(_SHORTEST_EPOCH, _EPOCH_SHARE * state.age.astype(jnp.float32))
        return jax.lax.cond(is_due, lambda state: _restarted(state, unit_steps), lambda state: state, state)

    def iterate(self, problem: Problem, state: MirrorProxState) -> Iterate:
        # An inequality's x is proved feasible by the tables, so they must be this problem's own.
        is_inequality = isinstance(problem.domain, Inequality)
        saddle = saddle_point.of(problem, self.max_block) if is_inequality else state.saddle
        return saddle.iterate(problem, state.mean)

    def warm_start(self, problem: Problem, earlier: Solution, key: Array) -> MirrorProxState:
        """From the earlier state, if its blocks have the same shapes. Any point is a valid start."""
        fresh = self.init(problem, key)._replace(steps=earlier.steps)
        if not isinstance(earlier.state, MirrorProxState):
            return fresh
        state = earlier.state._replace(saddle=fresh.saddle, key=key)
        if not same_layout(state, fresh):
            return fresh
        state = select(jnp.isfinite(earlier.objective), state, fresh)
        mean = state.mean._replace(table=fresh.saddle.project(problem, state.mean.table))
        if isinstance(problem.domain, Inequality):
            mean = mean._replace(x=problem.domain.region.project(mean.x))
        return state._replace(point=mean, mean=mean, anchor=mean, weight=fresh.weight, epoch=fresh.epoch)

    def prepare(self, problem: Problem) -> Problem:
        _check(problem)
        if isinstance(problem.domain, Inequality) or not saddle_point.is_stored(problem):
            return problem
        with jax.ensure_compile_time_eval():
            return SaddleProblem(**vars(problem), saddle=saddle_point.of(problem, self.max_block))

    def for_checkpoint(self, state: MirrorProxState) -> MirrorProxState:
        return state._replace(saddle=None)  # type: ignore[arg-type]

    def _geometry(self, problem: Problem, saddle: Saddle) -> Euclidean | Entropy:
        if self.distance == "euclidean":
            return Euclidean()
        trace = saddle.trace_bound(problem)
        if trace is None:
            raise ValueError("the entropy needs a limit on the blocks' trace, as MaxCut and theta have")
        trace = jnp.where(trace > 0, trace, 1)
        rows = saddle.tree.slots.shape[0] * saddle.tree.slots.shape[1]
        # Rows that only pad a block never move, and keep their first trace.
        padding = rows - jnp.sum(take(saddle.tree.overlaps, saddle.tree.diagonal), dtype=trace.dtype)
        return Entropy(most=trace * (1 + padding / rows), unit=trace / rows)


def _check(problem: Problem) -> None:
    if type(problem.domain) not in (Semidefinite, Inequality) or problem.target.has_loss:
        raise ValueError(
            "MirrorProx takes constraints, with no loss, pattern or max_eigenvalue; "
            "leave the solver out, and one is chosen"
        )


def _preconditioner(problem: Problem, saddle: Saddle) -> Point:
    """A step size for each variable, such that each coupling has a norm near one."""
    for_table = 1 / saddle.tree.overlaps.astype(problem.real)
    which, places, values = saddle.terms
    squares = add_at(saddle.count(problem), which, jnp.abs(values) ** 2 * take(for_table, places))
    largest = jnp.max(squares, initial=jnp.finfo(squares.dtype).tiny ** 0.5)
    for_x = 1 / (jnp.where(squares > 0, squares, largest) if saddle.is_separable(problem) else largest)
    return Point(table=for_table, blocks=jnp.ones((), problem.real), x=for_x)


@jax.jit
def _first_state(
    problem: Problem, saddle: Saddle, geometry: Euclidean | Entropy, key: Array
) -> MirrorProxState:
    tree = saddle.tree
    table = saddle.project(problem, jnp.zeros_like(saddle.cost).at[tree.diagonal].set(saddle.entry(problem)))
    x = getattr(problem.domain, "interior", jnp.zeros(saddle.count(problem), problem.real))
    point = Point(table=table, blocks=geometry.centre(tree.slots.shape, table.dtype), x=x)
    dual_size = length(saddle.cost / jnp.sqrt(tree.overlaps.astype(problem.real)))
    balance = divide(dual_size, length(tree.cut(table)))
    return MirrorProxState(
        saddle=saddle,
        point=point,
        mean=point,
        anchor=point,
        weight=jnp.zeros((), problem.real),
        step_size=jnp.full((), _FIRST_STEP, problem.real),
        balance=jnp.where(balance > 0, balance, 1),
        epoch=jnp.int32(0),
        age=jnp.int32(0),
        steps=jnp.int32(0),
        key=key,
    )


def _restarted(state: MirrorProxState, unit_steps: Point) -> MirrorProxState:
    """From the mean, with the primal weight moved towards how far each side went (Applegate et al.)."""
    moved = add(state.mean, -1, state.anchor)
    table, stack, x = (inner(part, part / step) for part, step in zip(moved, unit_steps, strict=True))
    ratio = jnp.sqrt(divide(stack + x, table)) / state.balance
    ratio = jnp.where(ratio > 0, jnp.clip(ratio, 1 / _MOST_REBALANCING, _MOST_REBALANCING), 1)
    return state._replace(
        point=state.mean,
        anchor=state.mean,
        weight=0 * state.weight,
        balance=state.balance * ratio**0.5,
        epoch=0 * state.epoch,
    )
