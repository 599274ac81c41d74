import numpy as np
import pytest

import jaxsdp
from jaxsdp import LowRank, Status
from jaxsdp.driver import choice
from tests import cases, reference


@pytest.mark.parametrize(
    "kind",
    [
        ("sparse", "interval", "bounded", "complex", True),
        ("dense", "equality", "free", "real", False, 1e8),
        ("low rank", "ball 2", "fixed", "real", False, 1e-8),
    ],
    ids=str,
)
def test_low_rank_agrees_with_clarabel(kind):
    case = cases.case(*kind)
    case.check(jaxsdp.solve(case.problem, LowRank(), tol=1e-6), 1e-6)


def test_the_rank_grows_and_a_failed_trial_is_followed_by_the_interior_point_method(monkeypatch):
    problem = jaxsdp.problems.lovasz_theta(reference.paley(29))
    grown = jaxsdp.solve(problem, LowRank(rank=8), tol=1e-6)
    assert grown.solved and grown.factor.shape[1] > 8
    assert grown.objective == pytest.approx(29**0.5, rel=3e-6) and grown.bound >= 29**0.5

    monkeypatch.setattr(choice, "_CHEAP", 0)
    monkeypatch.setattr(choice, "_STEP_BUDGET", 5)
    assert choice.default(problem)[:2] == (jaxsdp.InteriorPoint(), LowRank())
    reports = []
    both = jaxsdp.solve(problem, tol=1e-8, progress=reports.append)
    assert both.solved and 24 < both.steps < 50 and both.objective == pytest.approx(29**0.5, rel=1e-8)
    assert reports[-1].solver == "InteriorPoint" and "LowRank had reached only" in reports[-1].reason
    cut_short = jaxsdp.solve(problem, tol=1e-8, max_steps=25)
    assert (cut_short.status, cut_short.steps) == (Status.MAX_STEPS, 25) and cut_short.bound >= 29**0.5


def test_a_trace_lets_low_rank_prove_infeasibility():
    case = cases.case("dense", "equality", "fixed", "real")
    b = 100 * np.abs(case.matrices).sum(axis=(1, 2))
    solution = jaxsdp.solve(jaxsdp.sdp(case.cost, case.matrices, b, trace=3), LowRank())
    assert solution.status == Status.INFEASIBLE
    assert b @ solution.y > 3 * np.linalg.eigvalsh(np.tensordot(solution.y, case.matrices, 1))[-1]
