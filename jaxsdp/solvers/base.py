"""What the driver asks of a solver."""

import abc
import functools
import math
import numbers
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.certificate.certify import RISK, Diagnostics, Proof, certify
from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import is_number, is_traced
from jaxsdp.linalg.eigenvalue_bounds import LanczosBudget
from jaxsdp.model import sensitivity
from jaxsdp.model.problem import Iterate, Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import Status

DEFAULT_TOL = 1e-4
# No proof is worth more products than this: the tolerance is then beyond what Lanczos can resolve.
MAX_PROOF_STEPS = 1_000_000


class State(Protocol):
    """A pytree. The driver reads these two fields, and the rest is the solver's own."""

    @property
    def steps(self) -> Array: ...

    @property
    def key(self) -> Array: ...


class Pace(NamedTuple):
    """What the driver should expect of a solver's progress."""

    stretch: float = 2  # the most that the steps grow by from one check to the next
    patience: int = 4  # this many times the steps without halving the gap is a stall
    step_cost: float = 1  # a first guess, in passes over a factor
    limited_by_rank: bool = True
    watched_steps: int = 2**30  # the most steps between checks that someone sees


S = TypeVar("S", bound=State)


class Solver(abc.ABC, Generic[S]):
    """A frozen dataclass of settings. `init`, `step` and `solution` are pure, and public.

    A new solver writes `init`, `step`, `_iterate` and `_resume`. The other hooks are optional.
    """

    _pace: ClassVar[Pace] = Pace()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_static(cls)  # so that a solver can be an argument of a jitted function

    @abc.abstractmethod
    def init(self, problem: Problem, key: Array) -> S:
        """The first state."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: S) -> S:
        """The next state, with the same shapes and types."""

    def solution(self, problem: Problem, state: S, *, tol: float | Array = DEFAULT_TOL) -> Solution:
        """Certify any state. The status is `SOLVED` if it meets `tol`, and otherwise says why not."""
        return _solution(self, problem, state, as_tolerance(problem, tol))

    @abc.abstractmethod
    def _iterate(self, problem: Problem, state: S) -> Iterate:
        """The point that a state stands for."""

    @abc.abstractmethod
    def _resume(self, problem: Problem, earlier: Solution, key: Array) -> S:
        """A state near an earlier solution, of this problem or of one with the same shapes."""

    def _start_rank(self, problem: Problem) -> int:
        """The columns of the first factor, or 0 for none."""
        return 0

    def _advance(self, problem: Problem, state: S, count: Array) -> S:
        """`count` steps. Override this to share set-up among them."""
        return lax.fori_loop(0, count, lambda _, state: self.step(problem, state), state)

    def _advance_until(self, problem: Problem, state: S, count: Array, tol: Array) -> tuple[S, Array]:
        """`count` steps, or fewer if the solver wants a check. Returns whether it does."""
        return self._advance(problem, state, count), jnp.bool_(False)

    def _accept(self, problem: Problem) -> None:
        """Raise if this solver cannot take the problem."""
        return None

    def _prepare(self, problem: Problem) -> Problem:
        """The problem with whatever has to be worked out before it is traced."""
        return problem

    def _padded(self, problem: Problem) -> Problem:
        """On the host: the problem with rows of zeros added, if its solution can be cut back to size."""
        return problem

    def _stored(self, state: S) -> S:
        """For a checkpoint: the state, with None for what `_resume` does not read."""
        return state

    def _economise(self, problem: Problem, state: S, tol: float) -> S:
        """On the host, before the first step: a cheaper state that should still reach `tol`."""
        return state

    def _enlarge(self, problem: Problem, state: S, missing: float) -> S | None:
        """On the host, when progress has stopped: a state that can get further, or None.

        If the certificate found an ascent direction outside the span of the factor, `missing` is the gap that
        it leaves, over the gap that is wanted. Otherwise it is 0.
        """
        return None

    def _second_chance(self, problem: Problem, state: S) -> S | None:
        """On the host, when the solve is about to end as `STALLED`: a state to go on from, or None."""
        return None


def same_layout(first: Any, second: Any) -> bool:
    """Whether two pytrees have the same structure, shapes and types."""

    def layout(tree: Any) -> Any:
        return jax.tree.structure(tree), [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]

    return layout(first) == layout(second)


def as_tolerance(problem: Problem, tol: Any) -> Any:
    """The tolerance as a scalar of the problem's real type. One above 1 counts as 1."""
    real = np.finfo(problem.real)
    if is_traced(tol) and np.ndim(tol) == 0:
        return jnp.minimum(tol, 1).astype(real.dtype)
    if not (is_number(tol, numbers.Real) and 0 < tol < math.inf):
        raise ValueError(f"tol must be a positive number, not {tol!r}")
    return real.dtype.type(np.clip(float(tol), real.tiny, 1))


def judge(
    problem: Problem,
    point: Iterate,
    state: State,
    tol: Array,
    *,
    budget: LanczosBudget,
    number: Array | int,
    risk: Array | float,
    ending: Array | int,
    earlier: Proof | None = None,
) -> tuple[Solution, Diagnostics]:
    """The solution at a state's point, with the status `ending` unless the certificate settles another.

    Each `number` gives the certificate another key, and none that the state's past has used.
    """
    # The last word on a state gets as much work as suits the steps that went into it.
    least = jnp.where(budget.patient, 4 * state.steps + 64, budget.min_steps)
    # A step on a loss may cost no more than one of Lanczos's products.
    budget = budget._replace(min_steps=least // 8 if problem.target.has_loss else least)
    key = random.fold_in(state.key, state.steps, number)
    certificate = certify(problem, point, key, tol, budget, risk, earlier)

    too_fine = Status.NEEDS_X64 if certificate.gap.dtype == jnp.float32 else Status.STALLED
    broken = ~jnp.isfinite(certificate.objective) | jnp.isnan(certificate.proof.bound)
    broken |= jnp.isnan(certificate.residuals.primal)
    spent = certificate.diagnostics.at_precision | (False if point.is_last is None else point.is_last)
    if point.is_recovered is None:
        code = jnp.where(spent, too_fine.value, ending)
    else:
        code = jnp.where(
            spent, jnp.where(point.is_recovered, Status.RECOVERED.value, Status.STALLED.value), ending
        )
    code = jnp.where(certificate.unbounded, Status.UNBOUNDED.value, code)
    code = jnp.where(certificate.infeasible, Status.INFEASIBLE.value, code)
    success = jnp.where(certificate.convex, Status.SOLVED.value, Status.STATIONARY.value)
    code = jnp.where(certificate.within_tol, success, code)
    code = jnp.where(broken, Status.NOT_FINITE.value, code)
    code = jnp.where(ending == Status.INVALID_INPUT.value, ending, code)
    is_small = point.factor is not None and sensitivity.applies(problem)
    solution = Solution(
        objective=certificate.objective,
        bound=jnp.where(broken, problem.sign * jnp.inf, certificate.proof.bound),
        gap=certificate.gap,
        infeasibility=certificate.residuals.primal,
        y=certificate.proof.y,
        residuals=certificate.residuals,
        measurements=point.z,
        sketch_errors=point.sketch_errors,
        samples=point.samples,
        x=point.x,
        steps=state.steps,
        state=state,
        _code=code.astype(jnp.int32),
        _factor=point.factor,
        _blocks=problem.blocks,
        _change=jnp.zeros((problem.n,) * 2, problem.domain.dtype) if is_small else None,
    )
    return solution, certificate.diagnostics


@functools.partial(jax.jit, static_argnums=0)
def _solution(solver: Solver[Any], problem: Problem, state: State, tol: Array) -> Solution:
    return last_word(problem, solver._iterate(problem, state), state, tol)


def last_word(problem: Problem, point: Iterate, state: State, tol: Array) -> Solution:
    budget = LanczosBudget(jnp.int32(0), jnp.int32(MAX_PROOF_STEPS), patient=jnp.bool_(True))
    return judge(
        problem, point, state, tol, budget=budget, number=0, risk=RISK, ending=Status.MAX_STEPS.value
    )[0]
