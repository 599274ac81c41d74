"""What the conditional gradient solvers have in common: their state, the linear oracle and warm starts.

The iterate is a weighted sum of *atoms*, the extreme points that the oracle returns.
"""

import abc
import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.certificate.feasibility import primal_residual
from jaxsdp.certificate.iterate import Iterate
from jaxsdp.linalg import eigenvectors, line_search, memory, random
from jaxsdp.linalg.arrays import check_count, divide, inner, matmul, select
from jaxsdp.linalg.sketch import Sketch
from jaxsdp.model import fingerprint, penalties
from jaxsdp.model.domains.base import Atom, Search
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.fingerprint import Fingerprint
from jaxsdp.model.penalties import Scales
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.targets import Target
from jaxsdp.solvers.base import Solver, Traits, same_layout
from jaxsdp.solvers.conditional_gradient.mixture import Mixture
from jaxsdp.solvers.settings import check_choice

DEFAULT_RANK = 10
# A warm start on other data counts as this many steps, so that the first new ones do not erase it.
_WARM_AGE = 100
# The default penalty drifts by the factor exp(±rate / (age + delay)) in a step. It rises while the violation
# is above the next multiple of the Frank-Wolfe gap. The drift is bounded, so the penalty still grows without
# limit.
_DRIFT_RATE = 2
_DRIFT_DELAY = 20
_MOST_VIOLATION = 4
_MOST_BALANCE = 1e6
# Labels for keys. The certificate's labels are step counts, which stay below these.
_START, _SKETCH, _SEARCH, _SAMPLE, EXTRA = (np.uint32(2**31 + label) for label in range(5))
# The oracle starts from its last answer, plus these multiples of noise and of a vector in the range of X.
_NOISE_SHARE = 0.03
_RANGE_SHARE = 5.0
# With that start, Lanczos needs only this share of the paper's t^¼ log n steps.
_WARM_LANCZOS_SHARE = 0.25
# The vectors of length m that a step holds.
_MEASUREMENT_COPIES = 6


class ConditionalGradientState(NamedTuple):
    mixture: Mixture
    y: Array | None  # multipliers of the constraint, in the sign of the maximum
    warm: Array | None  # the oracle's last eigenvectors
    scales: Scales | None
    fingerprint: Fingerprint  # of the data that the mixture was measured with
    age: Array  # the steps that the schedules count
    products: Array  # with a column, in the oracle and in greedy steps; as float32, which cannot overflow
    steps: Array
    key: Array


State = ConditionalGradientState


@dataclasses.dataclass(frozen=True, kw_only=True)
class ConditionalGradient(Solver[State]):
    """A subclass writes `step`, `_smoothed` and `_check`."""

    rank: int | None = None
    eigensolver: str = "lanczos"
    correct_trace: bool = True

    # These methods converge slowly and unevenly, and a check costs only a few of their steps.
    traits = Traits(check_growth=1.25, patience=256, step_cost=10)

    def __post_init__(self) -> None:
        check_count("rank", self.rank, 0, optional=True)
        check_choice("eigensolver", self.eigensolver, "lanczos", "power")

    def init(self, problem: Problem, key: Array | int) -> State:
        """One random atom."""
        self._check(problem)
        columns = 0  # other domains keep no vector of length n
        if isinstance(problem.domain, Semidefinite):
            basis = eigenvectors.DEPTH // 2  # a long one is stored in half the bits, or fewer
            columns = 3 * self.start_rank(problem) + 2 * sum(self._sample_counts(problem)) + basis
        numbers = problem.n * columns + _MEASUREMENT_COPIES * problem.domain.m
        memory.require(
            type(self).__name__, numbers * problem.domain.dtype.itemsize, "lower its rank or its samples"
        )
        return self._first_state(problem, random.as_key(key))

    def iterate(self, problem: Problem, state: State) -> Iterate:
        mixture = state.mixture
        factor = sketch_errors = None
        if mixture.sketch is not None:
            factor, sketch_errors = mixture.sketch.reconstruct(self.correct_trace)
        samples = mixture.extreme if mixture.gaussian is None else mixture.gaussian
        if mixture.extreme is not None and state.warm is not None and state.warm.shape[1] == 1:
            samples = mixture.extreme[..., 0]

        is_own_data = fingerprint.resemble(state.fingerprint.domain, Fingerprint.of(problem).domain)
        cost_value = jnp.where(is_own_data, mixture.cost_value, jnp.nan)
        y = self._multipliers(problem, state)
        slack_value = problem.sign * cost_value - inner(y, mixture.z)
        y = problem.domain.with_trace_multiplier(problem.target, y, slack_value)
        return Iterate(
            cost_value=cost_value,
            z=mixture.z,
            y=problem.sign * y,
            size=mixture.size,
            factor=factor,
            warm=state.warm,
            sketch_errors=sketch_errors,
            samples=samples,
            x=mixture.x,
        )

    def warm_start(self, problem: Problem, earlier: Solution, key: Array) -> State:
        """The earlier state itself, if it fits and the data are the same. Otherwise its factor and y."""
        state = self.init(problem, key)._replace(steps=earlier.steps)
        if state.y is not None:
            y = problem.target.constrained(problem.sign * earlier.y.astype(state.y.dtype))
            state = state._replace(y=jnp.nan_to_num(y, posinf=0, neginf=0))
        # A sketch's factor need not lie in a smaller domain, and is no extreme point.
        is_adoptable = type(problem.domain) is Semidefinite and state.mixture.extreme is None
        if is_adoptable and earlier._factor is not None:
            state = _adopted(problem, state, earlier._factor)
        if not same_layout(earlier.state, state):
            return state

        is_usable = fingerprint.are_equal(earlier.state.fingerprint.domain, state.fingerprint.domain)
        if _oracle_depends_on_target(problem):
            is_usable &= fingerprint.are_equal(earlier.state.fingerprint.target, state.fingerprint.target)
        return select(is_usable & jnp.isfinite(earlier.objective), earlier.state._replace(key=key), state)

    def start_rank(self, problem: Problem) -> int:
        """The size of the sketch, or 0 for none."""
        if not isinstance(problem.domain, Semidefinite):
            return 0
        return min(DEFAULT_RANK if self.rank is None else self.rank, problem.n)

    @abc.abstractmethod
    def _check(self, problem: Problem) -> None:
        """Raise if this solver cannot take the problem."""

    @abc.abstractmethod
    def _smoothed(self, problem: Problem, state: State) -> Target:
        """The smooth loss that the coming step lowers."""

    def _multipliers(self, problem: Problem, state: State) -> Array:
        """The best guess at them, in the sign of the maximum."""
        return self._smoothed(problem, state).gradient(state.mixture.z)

    def _carries_multipliers(self, problem: Problem) -> bool:
        return problem.target.has_constraint

    def _sample_counts(self, problem: Problem) -> tuple[int, int]:
        """How many Gaussian samples to carry, and how many extreme ones."""
        return 0, 0

    def _linear_oracle(self, problem: Problem, state: State, gradient: Array) -> tuple[Atom, State]:
        """The atom H that maximises <sign · C − A*(gradient), H>: for matrices, a top eigenvector.

        The work grows as in the SketchyCGAL paper, like t^¼ log n for Lanczos and t^½ log n for the power
        method.
        """
        by_power = self.eigensolver == "power"
        t = state.age.astype(jnp.float32) + 1
        wanted = math.log(problem.n + 1) * (t**0.5 if by_power else t**0.25 * _WARM_LANCZOS_SHARE)
        rounds = jnp.ceil(wanted / eigenvectors.DEPTH).astype(jnp.int32)
        key = random.fold_in(state.key, _SEARCH, state.steps)
        search = Search(start=_search_start(state, key), key=key, rounds=rounds, by_power=by_power)
        atom, warm = problem.domain.best(problem.target, problem.sign, gradient, search)
        products = state.products + (eigenvectors.DEPTH * rounds + 1).astype(jnp.float32)
        return atom, state._replace(warm=warm, products=products)

    def _frank_wolfe_step(self, problem: Problem, state: State, exact: bool) -> State:
        """X ← (1 − η) X + η H for the oracle's atom H. η is the best if `exact`, or 2 / (age + 2)."""
        here = state.mixture
        loss = self._smoothed(problem, state)
        gradient = loss.gradient(here.z)
        atom, state = self._linear_oracle(problem, state, gradient)

        curve = objective_along(problem, loss, here.z, atom.z - here.z, atom.cost_value - here.cost_value)
        step_size = 2 / (state.age.astype(problem.real) + 2)
        if exact:
            step_size = line_search.exact(
                curve, step_size, limit=1.0, is_quadratic=not problem.target.has_loss
            )
        elif problem.target.has_loss:
            # A loss may be infinite at an atom, as when too few sensors leave a matrix singular.
            is_safe = (step_size < 1) | (curve(step_size) <= curve(0 * step_size))
            step_size = jnp.where(is_safe, step_size, 0.5)
        if state.scales is not None:
            frank_wolfe_gap = -jax.grad(curve)(0 * step_size)
            state = state._replace(scales=_rebalanced(problem, state, gradient, frank_wolfe_gap))
        keep = 1 - step_size
        return after_step(state, keep, 1 - keep, atom)

    @functools.partial(jax.jit, static_argnums=0)
    def _first_state(self, problem: Problem, key: Array) -> State:
        domain = problem.domain
        of_matrices = isinstance(domain, Semidefinite)
        atom = domain.start(problem.target, random.fold_in(key, _START))
        rank = self.start_rank(problem)
        gaussians, extremes = self._sample_counts(problem)
        zero = jnp.zeros((), problem.real)
        empty = Mixture(
            cost_value=zero,
            cost_rounding=zero,
            z=jnp.zeros_like(atom.z),
            size=zero,
            sketch=Sketch.of_zero(problem.n, rank, domain.dtype, random.fold_in(key, _SKETCH))
            if rank
            else None,
            gaussian=jnp.zeros((gaussians, problem.n), domain.dtype) if gaussians else None,
            x=None if of_matrices or problem.is_bounded else jax.tree.map(jnp.zeros_like, atom.point),
        )
        mixture = empty.mixed(zero, zero + 1, atom, random.fold_in(key, _SAMPLE))
        if extremes:
            keys = jax.vmap(lambda index: random.fold_in(key, _SAMPLE, index, 0))(jnp.arange(extremes))
            drawn = jax.vmap(
                lambda key: atom.point if of_matrices else domain.start(problem.target, key).point
            )(keys)
            mixture = dataclasses.replace(mixture, extreme=drawn)
        return State(
            mixture=mixture,
            y=jnp.zeros_like(atom.z) if self._carries_multipliers(problem) else None,
            warm=eigenvectors.unit(atom.point) if of_matrices else None,
            scales=penalties.measure_scales(problem, atom.z, key) if problem.target.has_constraint else None,
            fingerprint=Fingerprint.of(problem),
            age=jnp.int32(0),
            products=jnp.float32(0),
            steps=jnp.int32(0),
            key=key,
        )


def _oracle_depends_on_target(problem: Problem) -> bool:
    """Whether b sets the trace of the atoms."""
    domain = problem.domain
    return isinstance(domain, Semidefinite) and domain.trace is None and _has_radius(problem)


def _has_radius(problem: Problem) -> bool:
    return problem.is_bounded or getattr(problem.domain, "likely_trace", None) is not None


def _adopted(problem: Problem, state: State, factor: Array) -> State:
    """The state moved to X = factor · factor*, scaled into the domain."""
    domain = problem.matrices
    zero = jnp.zeros((), problem.real)
    atom = domain.atom((factor if jnp.iscomplexobj(state.warm) else factor.real).astype(domain.dtype))
    radius = domain.radius(problem.target)
    weight = zero + 1 if radius is None else divide(radius, atom.size)
    if domain.shrinks:
        weight = jnp.minimum(weight, 1)
    mixture = state.mixture.mixed(zero, weight, atom, random.fold_in(state.key, EXTRA))
    return select(atom.size > 0, state._replace(mixture=mixture, age=jnp.int32(_WARM_AGE)), state)


def _rebalanced(problem: Problem, state: State, y: Array, frank_wolfe_gap: Array) -> Scales:
    """Raise the penalty a little if the relative violation exceeds the gap, and otherwise lower it."""
    scales = state.scales
    assert scales is not None
    here = state.mixture
    scale = jnp.maximum(jnp.abs(problem.objective(here.cost_value, here.z)), scales.floor * here.size)
    priced = jnp.abs(inner(y, here.z - problem.target.project(here.z)))
    violation = jnp.maximum(primal_residual(problem, here.z, here.size) * scale, priced)
    is_large = violation > _MOST_VIOLATION * frank_wolfe_gap
    direction = jnp.where(is_large, 1, jnp.where(violation < frank_wolfe_gap, -1, 0))
    direction *= (scale > 0) | (scales.floor > 0)  # with no objective there is nothing to balance
    drift = _DRIFT_RATE * direction.astype(scale.dtype) / (state.age.astype(scale.dtype) + _DRIFT_DELAY)
    return scales._replace(
        balance=jnp.clip(scales.balance * jnp.exp(drift), 1 / _MOST_BALANCE, _MOST_BALANCE)
    )


def _search_start(state: State, key: Array) -> Array | None:
    """The last eigenvectors, a random vector in the range of X, and noise.

    The top eigenvector changes completely from step to step, but stays near that range, which the
    sketch knows. The noise keeps every other direction within reach.
    """
    if state.warm is None:
        return None
    n, k = state.warm.shape
    start = state.warm + _NOISE_SHARE * (3 / n) ** 0.5 * random.uniform(key, (n, k), state.warm.dtype)
    if (sketch := state.mixture.sketch) is None:
        return start
    blend = random.uniform(random.fold_in(key, 0), (sketch.image.shape[1], k), start.dtype)
    in_range = eigenvectors.unit(matmul(sketch.image, blend * divide(1, sketch.trace)))
    return start + _RANGE_SHARE * k**0.5 * in_range


def objective_along(
    problem: Problem, loss: Target, z: Array, z_rate: Array, cost_rate: Array
) -> line_search.Curve:
    """What is to be minimised, along a line."""
    section = loss.section(z, z_rate, None)
    return lambda size: section(size, 0) - size * problem.sign * cost_rate


def after_step(state: State, keep: Array, weight: Array, atom: Atom) -> State:
    """The state with its iterate moved to keep · X + weight · atom, one step later."""
    mixture = state.mixture.mixed(keep, weight, atom, random.fold_in(state.key, _SAMPLE, state.steps))
    return state._replace(mixture=mixture, age=state.age + 1, steps=state.steps + 1)


def require_radius(solver: ConditionalGradient, problem: Problem) -> None:
    if not _has_radius(problem):
        raise ValueError(
            f"{type(solver).__name__} needs a bounded domain: give trace or max_trace, or use ConicDescent"
        )
