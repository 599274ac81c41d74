"""What the solvers that add one atom at a time have in common: their state, the oracle and warm starts."""

import abc
import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.certificate.kkt_residuals import primal_residual
from jaxsdp.linalg import eigenvectors, line_search, random
from jaxsdp.linalg.arrays import check_count, divide, inner, matmul, select
from jaxsdp.linalg.sketch import Sketch
from jaxsdp.model import memory, penalties
from jaxsdp.model.domains.base import Atom, Search
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.penalties import Scales
from jaxsdp.model.problem import Iterate, Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.targets import Target
from jaxsdp.solvers.base import Pace, Solver, same_layout
from jaxsdp.solvers.conditional_gradient.mixture import Mixture
from jaxsdp.solvers.origin import Origin
from jaxsdp.solvers.settings import check_choice

DEFAULT_RANK = 10
# A warm start on other data counts as this many steps, so that the first new ones do not erase it.
_WARM_AGE = 100
# The balance is bounded, so that a default penalty still grows without limit.
_MOST_BALANCE = 1e6
# Labels for keys. The certificate's labels are step counts, which stay below these.
_START, _SKETCH, _SEARCH, _SAMPLE, EXTRA = (np.uint32(2**31 + label) for label in range(5))
# What goes into the oracle's start, beside its last answer.
_NOISE_SHARE, _RANGE_SHARE = 0.03, 5.0


class ConditionalGradientState(NamedTuple):
    mixture: Mixture
    y: Array | None  # multipliers of the constraint, in the sign of the maximum
    warm: Array | None  # the oracle's last eigenvectors
    scales: Scales | None
    origin: Origin
    age: Array  # the steps that the schedules count
    products: Array  # with a column, in the oracle and in greedy steps; as float32, which cannot overflow
    steps: Array
    key: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class ConditionalGradient(Solver[ConditionalGradientState]):
    rank: int | None = None
    eigensolver: str = "lanczos"
    correct_trace: bool = True

    # These methods converge slowly and unevenly, and a check costs only a few of their steps.
    _pace = Pace(stretch=1.25, patience=256, step_cost=10, limited_by_rank=False)

    def __post_init__(self) -> None:
        check_count("rank", self.rank, 0, optional=True)
        check_choice("eigensolver", self.eigensolver, "lanczos", "power")

    def init(self, problem: Problem, key: Array | int) -> ConditionalGradientState:
        """One random atom."""
        self._accept(problem)
        columns = 3 * self._start_rank(problem) + 2 * sum(self._sample_counts(problem)) + eigenvectors.DEPTH
        columns *= isinstance(problem.domain, Semidefinite)  # other domains keep no vector of length n
        needed = (problem.n * columns + 6 * problem.domain.m) * problem.domain.dtype.itemsize
        memory.require(type(self).__name__, needed, "lower its rank or its samples")
        return _first_state(self, problem, random.as_key(key))

    @abc.abstractmethod
    def _smoothed(self, problem: Problem, state: ConditionalGradientState) -> Target:
        """The smooth loss that the coming step lowers."""

    def _multipliers(self, problem: Problem, state: ConditionalGradientState) -> Array:
        """The best guess at them, in the sign of the maximum."""
        return self._smoothed(problem, state).gradient(state.mixture.z)

    def _carries_multipliers(self, problem: Problem) -> bool:
        return problem.target.has_constraint

    def _sample_counts(self, problem: Problem) -> tuple[int, int]:
        """How many Gaussian samples to carry, and how many extreme ones."""
        return 0, 0

    def _start_rank(self, problem: Problem) -> int:
        if not isinstance(problem.domain, Semidefinite):
            return 0
        return min(DEFAULT_RANK if self.rank is None else self.rank, problem.n)

    def _ask_oracle(
        self, problem: Problem, state: ConditionalGradientState, gradient: Array
    ) -> tuple[Atom, ConditionalGradientState]:
        """The atom that the objective's linear model likes best.

        The work grows as in the SketchyCGAL paper, like t^¼ log n for Lanczos and t^½ log n for the power
        method, but a warm start needs only a share of it.
        """
        by_power = self.eigensolver == "power"
        age = state.age.astype(jnp.float32) + 1
        wanted = math.log(problem.n + 1) * (age**0.5 if by_power else age**0.25 / 4)
        rounds = jnp.ceil(wanted / eigenvectors.DEPTH).astype(jnp.int32)
        key = random.fold_in(state.key, _SEARCH, state.steps)
        search = Search(_search_start(state, key), key, rounds, by_power)
        atom, warm = problem.domain.best(problem.target, problem.sign, gradient, search)
        products = state.products + (eigenvectors.DEPTH * rounds + 1).astype(jnp.float32)
        return atom, state._replace(warm=warm, products=products)

    def _conditional_gradient_step(
        self, problem: Problem, state: ConditionalGradientState, search: bool
    ) -> ConditionalGradientState:
        """Move towards the oracle's atom: by the best amount, or by 2 / (age + 2)."""
        loss, here = self._smoothed(problem, state), state.mixture
        gradient = loss.gradient(here.z)
        atom, state = self._ask_oracle(problem, state, gradient)
        curve = objective_along(problem, loss, here.z, atom.z - here.z, atom.cost_value - here.cost_value)
        step_size = 2 / (state.age.astype(problem.real) + 2)
        if search:
            step_size = line_search.exact(curve, step_size, limit=1.0)
        elif problem.target.has_loss:
            # A loss may be infinite at an atom, as when too few sensors leave a matrix singular.
            step_size = jnp.where(
                (step_size < 1) | (curve(step_size) <= curve(0 * step_size)), step_size, 0.5
            )
        if state.scales is not None:
            promise = -jax.grad(curve)(0 * step_size)
            state = state._replace(
                scales=_rebalanced(problem, state.scales, here, gradient, promise, state.age)
            )
        keep = 1 - step_size
        return after_step(state, keep, 1 - keep, atom)

    def _iterate(self, problem: Problem, state: ConditionalGradientState) -> Iterate:
        mixture, factor, errors = state.mixture, None, None
        if mixture.sketch is not None:
            factor, errors = mixture.sketch.reconstruct(self.correct_trace)
        samples = mixture.extreme if mixture.gaussian is None else mixture.gaussian
        if mixture.extreme is not None and state.warm is not None and state.warm.shape[1] == 1:
            samples = mixture.extreme[..., 0]
        cost_value = jnp.where(state.origin.resembles(Origin.of(problem)), mixture.cost_value, jnp.nan)
        y = self._multipliers(problem, state)
        y = problem.domain.with_trace_multiplier(
            problem.target, y, problem.sign * cost_value - inner(y, mixture.z)
        )
        return Iterate(
            cost_value=cost_value,
            z=mixture.z,
            y=problem.sign * y,
            size=mixture.size,
            factor=factor,
            warm=state.warm,
            sketch_errors=errors,
            samples=samples,
            x=mixture.x,
        )

    def _resume(self, problem: Problem, earlier: Solution, key: Array) -> ConditionalGradientState:
        """The earlier state itself, if it fits and the data are the same. Otherwise its factor and y."""
        state = self.init(problem, key)
        state = state._replace(steps=earlier.steps)
        if state.y is not None:
            y = problem.target.constrained(problem.sign * earlier.y.astype(state.y.dtype))
            state = state._replace(y=jnp.nan_to_num(y, posinf=0, neginf=0))
        # A sketch's factor need not lie in a smaller domain, and is no extreme point.
        adoptable = type(problem.domain) is Semidefinite and state.mixture.extreme is None
        if adoptable and earlier._factor is not None:
            state = _adopted(problem, state, earlier._factor)
        if not same_layout(earlier.state, state):
            return state
        usable = earlier.state.origin.equals(state.origin) & jnp.isfinite(earlier.objective)
        return select(usable, earlier.state._replace(key=key), state)


@functools.partial(jax.jit, static_argnums=0)
def _first_state(solver: ConditionalGradient, problem: Problem, key: Array) -> ConditionalGradientState:
    domain, target = problem.domain, problem.target
    atom, zero = domain.start(target, random.fold_in(key, _START)), jnp.zeros((), problem.real)
    rank, (gaussians, extremes) = solver._start_rank(problem), solver._sample_counts(problem)
    of_matrices = isinstance(domain, Semidefinite)
    blank = Mixture(
        cost_value=zero,
        cost_rounding=zero,
        z=jnp.zeros_like(atom.z),
        size=zero,
        sketch=Sketch.of_zero(problem.n, rank, domain.dtype, random.fold_in(key, _SKETCH)) if rank else None,
        gaussian=jnp.zeros((gaussians, problem.n), domain.dtype) if gaussians else None,
        x=None if of_matrices or problem.is_bounded else jax.tree.map(jnp.zeros_like, atom.point),
    )
    mixture = blank.mixed(zero, zero + 1, atom, random.fold_in(key, _SAMPLE))
    if extremes:
        keys = jax.vmap(lambda index: random.fold_in(key, _SAMPLE, index, 0))(jnp.arange(extremes))
        drawn = jax.vmap(lambda key: atom.point if of_matrices else domain.start(target, key).point)(keys)
        mixture = dataclasses.replace(mixture, extreme=drawn)
    return ConditionalGradientState(
        mixture=mixture,
        y=jnp.zeros_like(atom.z) if solver._carries_multipliers(problem) else None,
        warm=eigenvectors.unit(atom.point) if of_matrices else None,
        scales=penalties.measure_scales(problem, atom.z, key) if target.has_constraint else None,
        origin=Origin.of(problem),
        age=jnp.int32(0),
        products=jnp.float32(0),
        steps=jnp.int32(0),
        key=key,
    )


def _adopted(problem: Problem, state: ConditionalGradientState, factor: Array) -> ConditionalGradientState:
    """The state moved to X = factor · factor*, scaled into the domain."""
    domain, zero = problem.matrices, jnp.zeros((), problem.real)
    factor = (factor if jnp.iscomplexobj(state.warm) else factor.real).astype(domain.dtype)
    atom, radius = domain.atom(factor), domain.radius(problem.target)
    weight = zero + 1 if radius is None else divide(radius, atom.size)
    weight = jnp.minimum(weight, 1) if domain.shrinks else weight
    mixture = state.mixture.mixed(zero, weight, atom, random.fold_in(state.key, EXTRA))
    return select(atom.size > 0, state._replace(mixture=mixture, age=jnp.int32(_WARM_AGE)), state)


def _rebalanced(
    problem: Problem, scales: Scales, here: Mixture, y: Array, promise: Array, age: Array
) -> Scales:
    """Nudge the penalty up if the infeasibility is further from any tolerance than the gap, or else down.

    `promise` is what the linear model gains at the oracle's atom, which understates the gap.
    """
    size = jnp.maximum(jnp.abs(problem.objective(here.cost_value, here.z)), scales.floor * here.size)
    priced = jnp.abs(inner(y, here.z - problem.target.project(here.z)))
    excess = jnp.maximum(primal_residual(problem, here.z, here.size) * size, priced)
    way = jnp.where(excess > 4 * promise, 1, jnp.where(excess < promise, -1, 0))
    way *= (size > 0) | (scales.floor > 0)  # with no objective there is nothing to balance
    balance = scales.balance * jnp.exp(2 * way.astype(size.dtype) / (age.astype(size.dtype) + 20))
    return scales._replace(balance=jnp.clip(balance, 1 / _MOST_BALANCE, _MOST_BALANCE))


def _search_start(state: ConditionalGradientState, key: Array) -> Array | None:
    """The last eigenvectors, a random vector in the range of X, and noise.

    The top eigenvector changes completely from step to step, but stays near that range, which the
    sketch knows. The noise keeps every other direction within reach.
    """
    if state.warm is None:
        return None
    (n, k), sketch = state.warm.shape, state.mixture.sketch
    start = state.warm + _NOISE_SHARE * (3 / n) ** 0.5 * random.uniform(key, (n, k), state.warm.dtype)
    if sketch is None:
        return start
    blend = random.uniform(random.fold_in(key, 0), (sketch.image.shape[1], k), start.dtype) * divide(
        1, sketch.trace
    )
    return start + _RANGE_SHARE * k**0.5 * eigenvectors.unit(matmul(sketch.image, blend))


def objective_along(
    problem: Problem, loss: Target, z: Array, z_rate: Array, cost_rate: Array
) -> line_search.Curve:
    """What is to be minimised, along a line."""
    section = loss.section(z, z_rate, None)
    return lambda size: section(size, 0) - size * problem.sign * cost_rate


def after_step(
    state: ConditionalGradientState, keep: Array, weight: Array, atom: Atom
) -> ConditionalGradientState:
    """The state with its iterate moved to keep · X + weight · atom, one step later."""
    mixture = state.mixture.mixed(keep, weight, atom, random.fold_in(state.key, _SAMPLE, state.steps))
    return state._replace(mixture=mixture, age=state.age + 1, steps=state.steps + 1)


def require_radius(solver: ConditionalGradient, problem: Problem) -> None:
    if not (problem.is_bounded or getattr(problem.domain, "likely_trace", None) is not None):
        raise ValueError(
            f"{type(solver).__name__} needs a bounded domain: give trace or max_trace, or use ConicDescent"
        )
