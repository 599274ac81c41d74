"""InteriorPoint: primal-dual path following on dense blocks. The step itself is in `newton`."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.certificate import infeasibility, kkt_residuals
from jaxsdp.linalg import blocks, random
from jaxsdp.linalg.arrays import divide, inner, length, select
from jaxsdp.linalg.tree import dot
from jaxsdp.model import memory
from jaxsdp.model.problem import Iterate, Problem
from jaxsdp.model.solution import Solution
from jaxsdp.solvers.base import DEFAULT_TOL, Pace, Solver, same_layout
from jaxsdp.solvers.interior_point import predictor_corrector
from jaxsdp.solvers.interior_point import standard_form as forms
from jaxsdp.solvers.interior_point.predictor_corrector import Errors, Variables
from jaxsdp.solvers.interior_point.standard_form import Form, Stacks

# Below this error the best point is kept, since rounding may spoil later ones.
_ENDGAME = 1e-2
# Steps without progress that end the solve: in the endgame, and before it.
_LATE_PATIENCE, _EARLY_PATIENCE = 6, 50
_MOST_STEPS = 300
# A start that is too small takes many short steps. One that is too large takes only a few more, and digits.
_START = {"float32": 5, "float64": 100}


class Best(NamedTuple):
    roots: Stacks  # of X
    y: Array
    error: Array  # a forecast of the tolerance that it meets; 0 if it looks like a ray


class InteriorPointState(NamedTuple):
    at: Variables
    roots: Stacks
    shift: Array
    best: Best
    record: Array  # the error when progress was last made
    idle: Array  # steps since then
    age: Array
    checksum: Array  # of the problem
    steps: Array
    key: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class InteriorPoint(Solver[InteriorPointState]):
    """The solver for small or ill-conditioned problems with equalities and inequalities.

    It takes some 10 to 40 steps at any tolerance, each in O(m³ + n³) time and O(m² + n²) memory, where n is
    the order of a block. It needs no trace, and recognises infeasible and unbounded problems.
    """

    _pace = Pace(step_cost=1e4, limited_by_rank=False, watched_steps=3)

    def init(self, problem: Problem, key: Array | int) -> InteriorPointState:
        """Large multiples of the identity."""
        self._accept(problem)
        return _first_state(problem, random.as_key(key))

    def step(self, problem: Problem, state: InteriorPointState) -> InteriorPointState:
        """One predictor-corrector step. Once rounding allows no more progress, the state stays as it is."""
        return self._advance_until(problem, state, jnp.int32(1), jnp.zeros((), problem.real))[0]

    def _advance_until(
        self, problem: Problem, state: InteriorPointState, count: Array, tol: Array
    ) -> tuple[InteriorPointState, Array]:
        form = forms.of(problem)
        costs = _padded_costs(form)

        def ripe(new: InteriorPointState) -> Array:
            return _spent(new) | ((new.best.error <= 0.8 * tol) & (new.steps > state.steps))

        def step(carry: tuple[InteriorPointState, Errors]) -> tuple[InteriorPointState, Errors]:
            return _step(problem, form, costs, *carry)

        start = (state, predictor_corrector.errors(form, costs, state.at))
        new, _ = lax.while_loop(lambda c: (c[0].steps < state.steps + count) & ~ripe(c[0]), step, start)
        return new, ripe(new)

    def _iterate(self, problem: Problem, state: InteriorPointState) -> Iterate:
        form = forms.of(problem)
        primal = tuple(blocks.times(root, blocks.dagger(root)) for root in state.best.roots)
        roots, trace = state.best.roots, problem.matrices.trace
        if trace is not None:
            # To the path a trace is one more constraint, but the certificate takes it for granted.
            share = trace / form.trace(primal)
            share = jnp.minimum(share, 1) if problem.domain.shrinks else share
            primal, roots = tuple(share * x for x in primal), tuple(jnp.sqrt(share) * root for root in roots)
        return Iterate(
            cost_value=-problem.sign * dot(form.costs, primal),
            z=form.measure(primal)[: form.m],
            y=-problem.sign * state.best.y[: form.m],
            size=form.trace(primal),
            factor=forms.factor(problem, form.groups, roots),
            members=tuple(group.members for group in form.groups),
            terms=form.terms(primal)[: form.m],
            is_last=_spent(state),
        )

    def _resume(self, problem: Problem, earlier: Solution, key: Array) -> InteriorPointState:
        """Only the path of the same problem is taken up. Near another's solution, steps would be tiny."""
        state = self.init(problem, key)._replace(steps=earlier.steps)
        if not same_layout(earlier.state, state):
            return state
        return select(earlier.state.checksum == state.checksum, earlier.state._replace(key=key), state)

    def _accept(self, problem: Problem) -> None:
        if not forms.exists(problem):
            raise ValueError(
                "InteriorPoint takes equalities and intervals, with no pattern or max_eigenvalue; "
                "leave the solver out, and one is chosen"
            )
        memory.require("InteriorPoint", forms.demands(problem).memory, "use LowRank (--solver low-rank)")


def _spent(state: InteriorPointState) -> Array:
    patience = jnp.where(state.record < _ENDGAME, _LATE_PATIENCE, _EARLY_PATIENCE)
    return (state.idle >= patience) | (state.age >= _MOST_STEPS)


def _cost_norm(form: Form) -> Array:
    norm = length(jnp.stack([length(cost) for cost in form.costs]))
    return jnp.where(norm > 0, norm, 1)


def _padded_costs(form: Form) -> Stacks:
    pairs = zip(form.costs, form.present, strict=True)
    return tuple(cost + blocks.from_diagonal(_cost_norm(form) * (1 - rows)) for cost, rows in pairs)


@jax.jit
def _first_state(problem: Problem, key: Array) -> InteriorPointState:
    form = forms.of(problem)
    lower, upper = form.ends
    primal = _START[problem.real.name] * problem.n**0.5 * kkt_residuals.natural_entry(problem)
    dual = _START[problem.real.name] * _cost_norm(form)
    margin = jnp.minimum(primal * jnp.where(form.norms > 0, form.norms, 1), (upper - lower) / 2)
    w, is_open = jnp.clip(0, lower + margin, upper - margin), predictor_corrector.open_ends(form)
    room = jnp.where(is_open, jnp.abs(w - form.ends), 1)

    def multiple(value: Array) -> Stacks:
        return tuple(blocks.from_diagonal(jnp.full(c.shape[:2], value, c.dtype)) for c in form.costs)

    price = jnp.where(is_open, primal * (dual / room), 0)
    at = Variables(multiple(primal), multiple(dual), jnp.zeros_like(w), w, room, price)
    roots = tuple(map(jnp.stack, zip(multiple(primal**0.5), multiple(dual**0.5), strict=True)))
    zero, infinity = jnp.int32(0), jnp.full((), jnp.inf, problem.real)
    best = Best(multiple(primal**0.5), at.y, infinity)
    return InteriorPointState(
        at, roots, 0 * primal, best, infinity, zero, zero, random.checksum(problem), zero, key
    )


def _step(
    problem: Problem, form: Form, costs: Stacks, state: InteriorPointState, off: Errors
) -> tuple[InteriorPointState, Errors]:
    weights = divide(1, form.norms)
    allowed = jnp.minimum(length(weights * state.at.w), 10 * kkt_residuals.least_entry(problem))
    allowed *= 0.01 * jnp.minimum(state.best.error, 1)
    # A violation that is far ahead of the gap is left alone. Where no feasible X is definite, mending it
    # would only press X against the boundary.
    harmless = (length(weights * off.primal) < 0.1 * allowed) & (state.best.error < 0.1)
    harmless &= inner(jnp.abs(state.at.y), jnp.abs(off.primal)) < 0.03 * off.gap
    allowed = jnp.minimum(allowed, 0.1 * off.gap / length(form.norms * state.at.y))
    allowed = jnp.maximum(allowed, jnp.finfo(allowed.dtype).eps * form.trace(state.at.primal))
    off = off._replace(primal=jnp.where(harmless, 0, off.primal))
    at, roots, shift = predictor_corrector.step(
        form, state.at, state.roots, off, allowed, state.shift, state.best.error > 0.1
    )
    new_off = predictor_corrector.errors(form, costs, at)
    error = _forecast(problem, form, at, new_off)

    works = ~jnp.isnan(error + functools.reduce(jnp.add, (jnp.sum(blocks.diagonal(r)) for r in roots)))
    keep = works & ((error <= state.best.error) | (state.best.error > _ENDGAME) | (state.best.error == 0))
    best = select(keep, Best(tuple(pair[0] for pair in roots), at.y, error), state.best)
    progress = (error < 0.8 * state.record) & (error > 0)
    idle = jnp.where(works, jnp.where(progress, 0, state.idle + 1), _EARLY_PATIENCE)
    record = jnp.where(progress, error, state.record)
    new = InteriorPointState(
        at, roots, shift, best, record, idle, state.age + 1, state.checksum, state.steps + 1, state.key
    )
    return new, new_off


def _forecast(problem: Problem, form: Form, at: Variables, off: Errors) -> Array:
    """About what the certificate would find, with no eigenvalue. It only decides when to ask for one."""
    value, size, z = dot(form.costs, at.primal), form.trace(at.primal), (at.w - off.primal)[: form.m]
    magnitude = functools.reduce(jnp.add, map(_magnitude, form.costs, at.primal))
    floor = jnp.maximum(kkt_residuals.NEGLIGIBLE * magnitude, kkt_residuals.zero_floor(problem))
    scale = jnp.maximum(jnp.abs(problem.offset - problem.sign * value), floor)
    scale = jnp.where(scale > 0, scale, size)

    drift = length(jnp.stack([length(part) for part in off.dual]))
    priced = jnp.abs(inner(at.y, off.primal))
    gap = jnp.maximum(off.gap + jnp.abs(dot(off.dual, at.primal)), priced) / scale
    violation = jnp.maximum(
        kkt_residuals.primal_residual(problem, z, size),
        drift / (_cost_norm(form) + length(form.norms * at.y)),
    )
    violation = jnp.maximum(violation, _worst_row(problem, form, at, off))
    if form.has_trace:
        violation = jnp.maximum(violation, jnp.abs(off.primal[-1]) / size)

    y = at.y[: form.m]
    conjugate = problem.target.conjugate(-y, z)[1]
    largest = drift - (at.y[-1] if form.has_trace else 0)
    radius = problem.domain.radius(problem.target)
    is_ray = infeasibility.is_infeasible(problem, conjugate, largest, radius) | infeasibility.is_unbounded(
        problem, -value, z, size
    )
    return jnp.where(is_ray, 0, jnp.maximum(gap, violation))


def _worst_row(problem: Problem, form: Form, at: Variables, off: Errors) -> Array:
    z, terms = (at.w - off.primal)[: form.m], form.terms(at.primal)[: form.m]
    sizes = kkt_residuals.row_sizes(problem, z, terms, jnp.asarray(DEFAULT_TOL, z.dtype))
    return jnp.max(kkt_residuals.relative(z - problem.target.project(z), sizes), initial=0)


def _magnitude(costs: Array, primal: Array) -> Array:
    roots = jnp.sqrt(blocks.diagonal(primal))
    return jnp.sum(roots * jnp.linalg.norm(costs * roots[:, None], axis=2))
