"""SketchyCGAL: conditional gradient steps on an augmented Lagrangian, with X kept only as a sketch.

This is Algorithm D.1 of Yurtsever, Tropp, Fercoq, Udell and Cevher, "Scalable semidefinite programming".
Their β is the penalty, η the step size and γ the dual step. Step t is taken at age t − 1.
Their proof needs only that a step gains as much as 2 / (t + 1) would, so it covers a line search.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import check_count, divide, inner
from jaxsdp.model import penalties
from jaxsdp.model.problem import Problem
from jaxsdp.solvers.conditional_gradient import base
from jaxsdp.solvers.conditional_gradient.base import ConditionalGradient, ConditionalGradientState
from jaxsdp.solvers.settings import check_choice, check_positive


@dataclasses.dataclass(frozen=True, kw_only=True)
class SketchyCGAL(ConditionalGradient):
    """The solver for constraints and a bounded trace that converges whatever the rank of the solution.

    It takes O(m + n · rank) memory, and about 1 / tol steps.

    Args:
        rank: the size of the sketch, by default 10. With 0 there is no sketch, and no factor.
        samples: how many Gaussian samples of X to carry; by default one if there is no sketch.
        line_search: "exact", or None for the paper's steps of 2 / (t + 1).
        eigensolver: "lanczos", or "power", which is slower and keeps 16 vectors fewer.
        penalty: the first penalty, after the problem has been scaled; the paper's is 1. By default it
            starts there, and then drifts so that the gap and the infeasibility fall together.
        dual_bound: a dual step is left out if it would make the multipliers longer than this.
        correct_trace: whether to stretch the sketch's factor so that it has the trace of X.
    """

    samples: int | None = None
    line_search: str | None = "exact"
    penalty: float | None = None
    dual_bound: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("samples", self.samples, 0, optional=True)
        check_choice("line_search", self.line_search, "exact", None)
        check_positive("penalty", self.penalty)
        if self.dual_bound != float("inf"):
            check_positive("dual_bound", self.dual_bound)

    def step(self, problem: Problem, state: ConditionalGradientState) -> ConditionalGradientState:
        """A step towards the oracle's atom, and then a step in the multipliers."""
        t = state.age.astype(problem.real) + 1
        state = self._conditional_gradient_step(problem, state, self.line_search is not None)

        assert state.y is not None and state.scales is not None
        violation = self._smoothed(problem, state).violation(state.mixture.z)
        # Rule (D.3): the dual step may raise the Lagrangian by no more than the curvature of this step did.
        relative = penalties.row_weights(problem) * violation / self._stride(problem, state)
        dual_step = jnp.minimum(divide(jnp.sqrt(t + 1) * (2 / (t + 1)) ** 2, inner(relative, relative)), 1)
        y = state.y + dual_step * self._first_penalty(problem, state) * violation
        if self.dual_bound is not None:
            y = jnp.where(
                jnp.linalg.norm(y) <= jnp.maximum(self.dual_bound, jnp.linalg.norm(state.y)), y, state.y
            )
        return state._replace(y=y)

    def _smoothed(self, problem: Problem, state: ConditionalGradientState) -> penalties.Augmented:
        assert state.y is not None
        penalty = self._first_penalty(problem, state) * jnp.sqrt(state.age.astype(problem.real) + 2)
        return penalties.Augmented(problem.target, state.y, penalty)

    def _multipliers(self, problem: Problem, state: ConditionalGradientState) -> Array:
        # The paper adds the penalty's pull, whose jitter loosens the bound.
        assert state.y is not None
        return state.y + problem.target.gradient(state.mixture.z)

    def _first_penalty(self, problem: Problem, state: ConditionalGradientState) -> Array:
        assert state.scales is not None
        factor = state.scales.balance if self.penalty is None else self.penalty
        return factor * penalties.typical_penalty(problem, state.scales, self._stride(problem, state))

    def _stride(self, problem: Problem, state: ConditionalGradientState) -> Array:
        """α‖A‖: how far an atom can move the weighted measurements."""
        assert state.scales is not None
        return problem.matrices.reach(problem.target) * state.scales.gain

    def _sample_counts(self, problem: Problem) -> tuple[int, int]:
        return int(self.rank == 0) if self.samples is None else self.samples, 0

    def _accept(self, problem: Problem) -> None:
        if not problem.target.has_constraint:
            raise ValueError(
                "SketchyCGAL is for constraints; for a loss use LowRank, FrankWolfe or ConicDescent"
            )
        base.require_radius(self, problem)
