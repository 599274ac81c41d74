"""Frank-Wolfe steps on a smooth loss over a compact domain, with the iterate kept as a sketch or samples.

These are Algorithms 2 and 4 of Shinde, Narayanan and Saunderson, "Memory-efficient structured convex
optimization via extreme point sampling". Their γ is the step size, β the penalty and M the sharpness.
"""

import dataclasses

import jax.numpy as jnp

from jaxsdp.linalg.arrays import check_count
from jaxsdp.model import penalties
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.problem import Problem
from jaxsdp.model.targets import Target
from jaxsdp.solvers.conditional_gradient import base
from jaxsdp.solvers.conditional_gradient.base import ConditionalGradient, State
from jaxsdp.solvers.settings import check_choice, check_positive

# For MaxCut this starts the penalty's weight near the paper's 4 tr C.
_FIRST_WEIGHT = 4


@dataclasses.dataclass(frozen=True, kw_only=True)
class FrankWolfe(ConditionalGradient):
    """The solver for a smooth loss over a bounded domain, in O(m + n · (rank + samples)) memory.

    Equalities and intervals become a log-sum-exp penalty, which suits only loose tolerances.

    Args:
        rank: the size of the sketch of a matrix, by default 10. With 0 there is no sketch, and no factor.
        samples: how many samples to carry; by default one if there is no sketch.
        sampling: for matrices, "gaussian" samples v ~ N(0, X), or "extreme" ones with E[v v*] = X.
            Other domains always give extreme points.
        line_search: "exact", or None for steps of 2 / (t + 2).
        penalty: the weight of the largest violation, for Aᵢ of norm one. By default it grows with the steps.
        sharpness: how closely the penalty follows that violation. By default it grows too.
        eigensolver: "lanczos", or "power", which is slower and keeps 16 vectors fewer.
        correct_trace: whether to stretch the sketch's factor so that it has the trace of X.

    Example:
        >>> import jaxsdp, numpy as np
        >>> complete = jaxsdp.problems.maxcut(1 - np.eye(12))
        >>> bool(jaxsdp.solve(complete, jaxsdp.FrankWolfe(), max_steps=10).bound >= 36)
        True
    """

    samples: int | None = None
    sampling: str = "gaussian"
    line_search: str | None = "exact"
    penalty: float | None = None
    sharpness: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("samples", self.samples, 0, optional=True)
        check_choice("sampling", self.sampling, "gaussian", "extreme")
        check_choice("line_search", self.line_search, "exact", None)
        check_positive("penalty", self.penalty)
        check_positive("sharpness", self.sharpness)

    def step(self, problem: Problem, state: State) -> State:
        """A step towards the oracle's atom."""
        return self._frank_wolfe_step(problem, state, exact=self.line_search is not None)

    def _smoothed(self, problem: Problem, state: State) -> Target:
        if state.scales is None:
            return problem.target
        # The penalty is exact once it exceeds ‖y‖₁. Near feasibility it is a quadratic one, which
        # these rates keep at SketchyCGAL's strength.
        t = state.age.astype(problem.real) + 1
        root_m = problem.domain.m**0.5
        diameter = problem.matrices.reach(problem.target) * state.scales.gain
        growth = t**0.25 * jnp.sqrt(state.scales.balance)
        weight = _FIRST_WEIGHT * root_m * state.scales.cost / state.scales.gain * growth
        sharpness = root_m / diameter / _FIRST_WEIGHT * growth
        return penalties.LogSumExp(
            problem.target,
            weight if self.penalty is None else jnp.full_like(t, self.penalty),
            sharpness if self.sharpness is None else jnp.full_like(t, self.sharpness),
            penalties.row_weights(problem),
        )

    def _carries_multipliers(self, problem: Problem) -> bool:
        return False

    def _sample_counts(self, problem: Problem) -> tuple[int, int]:
        count = int(self.start_rank(problem) == 0) if self.samples is None else self.samples
        gaussian = self.sampling == "gaussian" and isinstance(problem.domain, Semidefinite)
        return (count, 0) if gaussian else (0, count)

    def _check(self, problem: Problem) -> None:
        base.require_radius(self, problem)
        if not problem.target.is_separable:
            raise ValueError("FrankWolfe has no penalty for a Ball; use SketchyCGAL")
