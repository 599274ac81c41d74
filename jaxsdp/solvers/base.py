"""What the driver asks of a solver."""

import abc
import functools
from typing import Any, Generic, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg.spectrum import Effort
from jaxsdp.model.certificate import RISK, Certificate, certify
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


S = TypeVar("S", bound=State)


class Solver(abc.ABC, Generic[S]):
    """A frozen dataclass of settings. `init`, `step` and `solution` are pure, and public.

    A new solver writes `init`, `step`, `_iterate` and `_resume`. The other hooks are optional.
    """

    @abc.abstractmethod
    def init(self, problem: Problem, key: Array) -> S:
        """The first state."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: S) -> S:
        """The next state, with the same shapes and types."""

    def solution(self, problem: Problem, state: S, *, tol: float | Array = DEFAULT_TOL) -> Solution:
        """Certify any state. The status is `SOLVED` if it meets `tol`, and otherwise says why not."""
        return _solution(self, problem, state, tol)

    @abc.abstractmethod
    def _iterate(self, problem: Problem, state: S) -> Iterate:
        """The point that a state stands for."""

    @abc.abstractmethod
    def _resume(self, problem: Problem, earlier: Solution, key: Array) -> S:
        """A state near an earlier solution, of this problem or of one with the same shapes."""

    def _advance(self, problem: Problem, state: S, count: Array) -> S:
        """`count` steps. Override this to share set-up among them."""
        return lax.fori_loop(0, count, lambda _, state: self.step(problem, state), state)

    def _economise(self, problem: Problem, state: S, tol: float) -> S:
        """On the host, before the first step: a cheaper state that should still reach `tol`."""
        return state

    def _enlarge(self, problem: Problem, state: S, missing: bool) -> S | None:
        """On the host, when progress has stopped: a state that can get further, or None.

        `missing` says that the certificate found an ascent direction outside the span of the factor.
        """
        return None


def proof_key(state: State, check: Array | int) -> Array:
    """A key for the certificate that the state's past has not used."""
    return jax.random.fold_in(state.key, state.steps.astype(jnp.uint32) * 4096 + jnp.uint32(check))


def final_effort(state: State) -> Effort:
    """For the last word on a state: as much work as suits the steps that went into it."""
    steps = jnp.clip(4 * state.steps, 64, MAX_PROOF_STEPS)
    return Effort(steps, jnp.int32(MAX_PROOF_STEPS), jnp.float32(1))


def verdict(certificate: Certificate, otherwise: Array | int) -> Array:
    """The status that the certificate settles, or `otherwise` if it leaves that open."""
    too_fine = Status.NEEDS_X64 if certificate.gap.dtype == jnp.float32 else Status.STALLED
    broken = ~jnp.isfinite(certificate.objective) | jnp.isnan(certificate.proof.bound)
    code = jnp.where(certificate.outlook.at_precision, too_fine.value, otherwise)
    code = jnp.where(certificate.solved, Status.SOLVED.value, code)
    return jnp.where(broken, Status.NOT_FINITE.value, code).astype(jnp.int32)


def assemble(
    problem: Problem, state: State, point: Iterate, certificate: Certificate, code: Array
) -> Solution:
    return Solution(
        objective=certificate.objective,
        bound=jnp.where(code == Status.NOT_FINITE.value, problem.sign * jnp.inf, certificate.proof.bound),
        gap=certificate.gap,
        infeasibility=certificate.residuals.primal,
        y=certificate.proof.y,
        residuals=certificate.residuals,
        samples=point.samples,
        steps=state.steps,
        state=state,
        _code=code,
        _factor=point.factor,
        _blocks=problem.blocks,
    )


@functools.partial(jax.jit, static_argnums=0)
def _solution(solver: Solver[Any], problem: Problem, state: State, tol: Array) -> Solution:
    point = solver._iterate(problem, state)
    certificate = certify(problem, point, proof_key(state, 0), tol, final_effort(state), jnp.asarray(RISK))
    return assemble(problem, state, point, certificate, verdict(certificate, Status.MAX_STEPS.value))
