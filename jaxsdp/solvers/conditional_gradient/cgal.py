"""SketchyCGAL: conditional gradient steps on an augmented Lagrangian, with X kept only as a sketch.

This is Algorithm D.1 of Yurtsever, Tropp, Fercoq, Udell and Cevher, "Scalable semidefinite programming". With
z = A(X), and C and A scaled to norm one, step t = 1, 2, … of a maximum is

    β = β₀ √(t + 1)                                       the penalty
    v = the top eigenvector of C − A*(y + β (z − b))      by Lanczos
    X ← (1 − η) X + η α v v*                              on z and the Nyström sketch; α is the trace
    y ← y + γ β₀ (z − b)                                  with γ = min(1, 4 α² √(t + 1) / ((t + 1) ‖z − b‖)²)

Their step size is η = 2 / (t + 1). Their proof needs only that a step gains as much as that one would, so it
covers a line search. The second and third lines are `_frank_wolfe_step` in `base.py`, and the sketch is in
`linalg/sketch.py`.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import check_count, divide, inner
from jaxsdp.model import penalties
from jaxsdp.model.problem import Problem
from jaxsdp.solvers.conditional_gradient import base
from jaxsdp.solvers.conditional_gradient.base import ConditionalGradient, State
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

    Example:
        >>> import jaxsdp, numpy as np
        >>> complete = jaxsdp.problems.maxcut(1 - np.eye(5))
        >>> bool(jaxsdp.solve(complete, jaxsdp.SketchyCGAL(), max_steps=10).bound >= 6.25)
        True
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

    def step(self, problem: Problem, state: State) -> State:
        """A step towards the oracle's atom, and then a step in the multipliers."""
        t = state.age.astype(problem.real) + 1
        state = self._frank_wolfe_step(problem, state, exact=self.line_search is not None)

        assert state.y is not None
        violation = self._smoothed(problem, state).violation(state.mixture.z)
        # Rule (D.3): the dual step may raise the Lagrangian by no more than the curvature of this step did.
        scaled = penalties.row_weights(problem) * violation / self._diameter(problem, state)
        curvature = jnp.sqrt(t + 1) * (2 / (t + 1)) ** 2
        gamma = jnp.minimum(divide(curvature, inner(scaled, scaled)), 1)
        y = state.y + gamma * self._first_penalty(problem, state) * violation
        if self.dual_bound is not None:
            is_allowed = jnp.linalg.norm(y) <= jnp.maximum(self.dual_bound, jnp.linalg.norm(state.y))
            y = jnp.where(is_allowed, y, state.y)
        return state._replace(y=y)

    def _smoothed(self, problem: Problem, state: State) -> penalties.Augmented:
        assert state.y is not None
        penalty = self._first_penalty(problem, state) * jnp.sqrt(state.age.astype(problem.real) + 2)
        return penalties.Augmented(problem.target, state.y, penalty)

    def _multipliers(self, problem: Problem, state: State) -> Array:
        # The paper adds β (z − b), whose fluctuations loosen the bound.
        assert state.y is not None
        return state.y + problem.target.gradient(state.mixture.z)

    def _first_penalty(self, problem: Problem, state: State) -> Array:
        """β₀, in the problem's units."""
        assert state.scales is not None
        factor = state.scales.balance if self.penalty is None else self.penalty
        return factor * penalties.typical_penalty(problem, state.scales, self._diameter(problem, state))

    def _diameter(self, problem: Problem, state: State) -> Array:
        """α‖A‖: how far an atom can move the weighted measurements."""
        assert state.scales is not None
        return problem.matrices.reach(problem.target) * state.scales.gain

    def _sample_counts(self, problem: Problem) -> tuple[int, int]:
        return int(self.rank == 0) if self.samples is None else self.samples, 0

    def _check(self, problem: Problem) -> None:
        if not problem.target.has_constraint:
            raise ValueError(
                "SketchyCGAL is for constraints; for a loss use LowRank, FrankWolfe or ConicDescent"
            )
        base.require_radius(self, problem)
