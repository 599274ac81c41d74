"""What the driver asks of a solver. `docs/architecture.md` shows how to write one."""

import abc
import functools
import math
import numbers
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.certificate.certify import State, certify_final
from jaxsdp.certificate.iterate import Iterate
from jaxsdp.linalg import loops
from jaxsdp.linalg.arrays import is_number, is_traced
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.linalg.random import is_key
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.targets import UnitDiagonal
from jaxsdp.sensitivity import lagrangian, unit_rows
from jaxsdp.sensitivity.conditions import Conditions

DEFAULT_TOL = 1e-4

_STEPS_PER_WAIT = 8  # on an accelerator: see `loops`


class Traits(NamedTuple):
    """What the driver and presolve may assume of a solver."""

    check_growth: float = 2  # the most that the step count is multiplied by from one check to the next
    patience: int = 4  # this many times the steps without halving the gap is a stall
    step_cost: float = 1  # a first guess at the time of a step, in passes over a factor
    products: int = 3  # of Lanczos, that take as long as one step on a whole block
    watched_steps: int = 2**30  # the most steps between checks while progress is shown
    stays_in_span: bool = False  # whether steps cannot raise the rank of X
    accepts_padding: bool = False  # whether rows of zeros may be added to C, and cut from the state again
    has_size_classes: bool = False  # whether small problems may be given to it in a few dense shapes
    wants_interior: bool = False  # whether it gains from facial reduction, whose basis may be ill-conditioned
    wants_float64: bool = False  # whether it works in float64 on float32 data, where the platform has that
    asks_for_checks: bool = False  # whether it says when it is done or stuck, and so needs no schedule
    in_turn_order: int = 48  # from this order, a small CPU does better with one member of a batch at a time
    unoptimised_size: int = 0  # up to this many numbers in a problem, optimised code gains it little
    is_equilibrated: bool = True  # whether presolve is to scale the rows of X for it
    seeks_bound: bool = True  # whether its bounds are worth showing
    uses_trace: bool = True  # whether its steps rely on a trace that the constraints imply
    scales_by_b: bool = True  # whether equilibration may size X's rows from b, and its tiny entries


class Demands(NamedTuple):
    """Estimates for one step."""

    operations: float  # of a matrix product, or as many as take the same time
    memory: float  # in bytes


class Stall(NamedTuple):
    """Why the driver thinks that more of the same steps will not do."""

    # The gap that an ascent direction outside the span of the factor leaves, over tol. 0 if none was seen.
    gap_outside_span: float


S = TypeVar("S", bound=State)


class Solver(abc.ABC, Generic[S]):
    """A frozen dataclass of settings, whose methods are pure functions of a problem and a state.

    A new solver writes `init`, `step` and `iterate`. It never decides that it has converged.
    """

    traits: ClassVar[Traits] = Traits()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_static(cls)  # so that a solver can be an argument of a jitted function
        for name in {"init", "step"} & vars(cls).keys():  # users call these two directly
            setattr(cls, name, standard_promotion()(vars(cls)[name]))

    @abc.abstractmethod
    def init(self, problem: Problem, key: Array) -> S:
        """The first state. It raises if the solver cannot take the problem."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: S) -> S:
        """The next state, with the same shapes and types, and with `steps` raised by one."""

    @abc.abstractmethod
    def iterate(self, problem: Problem, state: S) -> Iterate:
        """The point that a state stands for."""

    @standard_promotion()
    def solution(self, problem: Problem, state: S, *, tol: float | Array = DEFAULT_TOL) -> Solution:
        """Certify any state. The status is `SOLVED` if it meets `tol`, and otherwise says why not."""
        return _solution(self, problem, state, as_tolerance(problem, tol))

    # The rest have defaults.

    def advance(self, problem: Problem, state: S, count: Array, tol: Array) -> tuple[S, Array]:
        """The state after `count` steps, or after fewer if the solver wants a check; and whether it does."""
        return loops.repeat(
            count, functools.partial(self.step, problem), state, run=_STEPS_PER_WAIT
        ), jnp.bool_(False)

    def warm_start(self, problem: Problem, earlier: Solution, key: Array) -> S:
        """A state near an earlier solution, of this problem or of one with the same sizes."""
        state = self.init(problem, key)
        return earlier.state if same_layout(earlier.state, state) else state

    def prepare(self, problem: Problem) -> Problem:
        """Before tracing: the problem, or a subclass that adds tables which need its concrete data."""
        return problem

    def with_constants(self, problem: Problem) -> Problem:
        """Once in a solve: the problem, or a subclass that adds what every step would compute alike."""
        return problem

    def adapt(self, problem: Problem, state: S, tol: float, stall: Stall | None) -> S | None:
        """On the host: a better state, which may have other shapes or types; or None.

        It is asked once before the first step, with no `stall`, and then whenever progress stops.
        """
        return None

    def for_checkpoint(self, state: S) -> S:
        """The state, with None for what `warm_start` does not read."""
        return state

    def optimality(self, problem: Problem, solution: Solution) -> tuple[Conditions, Any]:
        """For derivatives: the conditions that the solver's answer meets, and that answer as their point."""
        assert solution._factor is not None
        if isinstance(problem.target, UnitDiagonal):
            return unit_rows.near(problem, solution._factor)
        return lagrangian.near(problem, solution._factor, solution.y)


def same_layout(first: Any, second: Any) -> bool:
    """Whether two states have the same structure, shapes and types. Their keys may be of any two kinds."""

    def layout(state: Any) -> Any:
        leaves, structure = jax.tree.flatten(state)
        return structure, [(leaf.shape, leaf.dtype) for leaf in leaves if not is_key(leaf)]

    return layout(first) == layout(second)


def as_tolerance(problem: Problem, tol: Any) -> Any:
    """The tolerance as a scalar of the problem's real type. One above 1 counts as 1."""
    real = np.finfo(problem.real)
    if is_traced(tol) and np.ndim(tol) == 0:
        return jnp.minimum(tol, 1).astype(real.dtype)
    if not (is_number(tol, numbers.Real) and 0 < tol < math.inf):
        raise ValueError(f"tol must be a positive number, not {tol!r}")
    return real.dtype.type(np.clip(float(tol), real.tiny, 1))


@functools.partial(jax.jit, static_argnums=0)
def _solution(solver: Solver[Any], problem: Problem, state: State, tol: Array) -> Solution:
    return certify_final(problem, solver.iterate(problem, state), state, tol)
