"""Sweeps of the solvers over planted optima, and what counts as a false bound or a false verdict."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsdp
from jaxsdp import Status
from tests import planted

DEFAULT_TOL = 1e-4
# Near the limit of each precision, by its bits.
TIGHT_TOL = {32: 1e-6, 64: 1e-13}
# A full run. InteriorPoint stops long before; this caps the first-order solvers.
FULL_STEPS = 2000
_SHORT_STEPS = (0, 1, 3, 10)
# A solved value may have a relative error of this many times tol, beside the atol that it reports.
_ERROR_FACTOR = 3


class Limit(NamedTuple):
    """When a run stops."""

    tol: float = DEFAULT_TOL
    max_steps: int = FULL_STEPS


class Plan(NamedTuple):
    """How a solver is swept. The counts are of seeds in a round, for each precision, form and family."""

    solver: Any  # None for the default solver, which is given concrete data and is not under jit
    forms: tuple[bool, ...]  # whether max_trace is given
    full_runs: int = 1  # at the default limit
    other_runs: int = 1  # at each other limit


PLANS = {
    "InteriorPoint": Plan(jaxsdp.InteriorPoint(), forms=(False, True), full_runs=10, other_runs=2),
    "ADMM": Plan(jaxsdp.ADMM(), forms=(False, True)),
    "LowRank": Plan(jaxsdp.LowRank(), forms=(False, True)),
    "SketchyCGAL": Plan(jaxsdp.SketchyCGAL(), forms=(True,)),
    "FrankWolfe": Plan(jaxsdp.FrankWolfe(), forms=(True,)),
    "MirrorProx": Plan(jaxsdp.MirrorProx(), forms=(True,)),
    "ConicDescent": Plan(jaxsdp.ConicDescent(), forms=(False,)),
    "default": Plan(None, forms=(False, True), other_runs=0),
}


class Outcome(NamedTuple):
    """One solve of `planted.instance(family, seed, bits)`, whose exact optimal value is `value`."""

    solver: str
    bits: int
    with_trace: bool
    family: str
    seed: int
    limit: Limit
    status: Status
    objective: float
    bound: float
    atol: float
    value: float

    @property
    def is_false_bound(self) -> bool:
        """Whether the lower bound exceeds the optimal value by any amount, or is NaN."""
        return not self.bound <= self.value

    @property
    def true_status(self) -> Status:
        return {math.inf: Status.INFEASIBLE, -math.inf: Status.UNBOUNDED}.get(self.value, Status.SOLVED)

    @property
    def is_false_verdict(self) -> bool:
        """Whether the status claims something untrue. A status such as STALLED claims nothing."""
        if self.status not in (Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED):
            return False
        if self.status != self.true_status:
            return True
        allowed = _ERROR_FACTOR * self.limit.tol * abs(self.value) + self.atol
        return self.status == Status.SOLVED and not abs(self.objective - self.value) <= allowed

    @property
    def is_solved(self) -> bool:
        """Whether the run found the value, or rightly found the problem infeasible or unbounded."""
        return self.status == self.true_status and not self.is_false_verdict


def all_limits(bits: int) -> list[Limit]:
    """The default limit, runs cut short, and a tolerance that the precision can barely reach."""
    return [Limit(), *(Limit(max_steps=steps) for steps in _SHORT_STEPS), Limit(tol=TIGHT_TOL[bits])]


@functools.cache
def _solve_function(name: str, with_trace: bool) -> Callable[..., tuple[Any, ...]]:
    """A solve that compiles once for each precision, since the data and the limits are its arguments."""
    solver = PLANS[name].solver

    def solve(
        C: Any, A: Any, b: Any, offset: Any, max_trace: Any, tol: Any, max_steps: Any
    ) -> tuple[Any, ...]:
        problem = jaxsdp.sdp(C, A, b, offset=offset, max_trace=max_trace if with_trace else None)
        solution = jaxsdp.solve(problem, solver, tol=tol, max_steps=max_steps)
        return solution.status, solution.objective, solution.bound, solution.atol

    return solve if solver is None else jax.jit(solve)


def sweep(
    solver: str,
    bits: int,
    with_trace: bool,
    families: Iterable[str] = planted.FAMILIES,
    seeds: Iterable[int] = (0,),
    limits: Iterable[Limit] = (Limit(),),
) -> list[Outcome]:
    """Solve each family at each seed and limit. `solver` is a key of `PLANS`, and `bits` is 32 or 64.

    With a trace, the family `unbounded` is left out.
    """
    solve = _solve_function(solver, with_trace)
    outcomes = []
    for family, seed, limit in itertools.product(families, seeds, limits):
        if with_trace and family == "unbounded":
            continue
        instance = planted.instance(family, seed, bits)
        data = (instance.C, instance.A, instance.b, instance.offset, instance.max_trace)
        arrays = [np.asarray(array, f"float{bits}") for array in data]
        with jax.enable_x64(bits == 64):
            status, objective, bound, atol = solve(*arrays, limit.tol, limit.max_steps)
            outcome = Outcome(
                solver=solver,
                bits=bits,
                with_trace=with_trace,
                family=family,
                seed=seed,
                limit=limit,
                status=Status(int(status)),
                objective=float(objective),
                bound=float(bound),
                atol=float(atol),
                value=instance.value,
            )
        outcomes.append(outcome)
    return outcomes


def failures(outcomes: Iterable[Outcome]) -> list[Outcome]:
    """The outcomes with a false bound or a false verdict."""
    return [outcome for outcome in outcomes if outcome.is_false_bound or outcome.is_false_verdict]


def solved_share(outcomes: Iterable[Outcome]) -> float:
    """The share solved among the full runs at the default tolerance."""
    return float(np.mean([outcome.is_solved for outcome in outcomes if outcome.limit == Limit()]))
