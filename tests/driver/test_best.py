"""A hand-over loses neither the better point nor the better bound."""

import numpy as np
import pytest

import jaxsdp
from jaxsdp import Status, io
from jaxsdp.driver import choice
from tests import reference

THETA = 29**0.5


@pytest.fixture
def problem(monkeypatch):
    """LowRank hands it to InteriorPoint after 24 steps."""
    monkeypatch.setattr(choice, "_CHEAP", 0)
    monkeypatch.setattr(choice, "_STEP_BUDGET", 5)
    return jaxsdp.problems.lovasz_theta(reference.paley(29))


def test_in_the_result_in_the_checkpoint_and_after_going_on(problem, tmp_path):
    path, reports = tmp_path / "run", []
    first = jaxsdp.solve(problem, tol=1e-8, max_steps=25, checkpoint=path, progress=reports.append)
    trial = [report for report in reports if report.solver == "LowRank"][-1]
    assert reports[-1].solver == "InteriorPoint" and (first.status, first.steps) == (Status.MAX_STEPS, 25)

    stored = io.read_result(path).solution
    resumed = jaxsdp.solve(problem, tol=1e-8, max_steps=1, checkpoint=path)
    continued = jaxsdp.solve(problem, tol=1e-8, max_steps=1, init=first)
    assert resumed.steps == continued.steps == 26
    for each in (first, stored, resumed, continued):
        assert each.objective == trial.objective and THETA <= each.bound <= trial.bound
        assert np.sum(each.matrix()) == pytest.approx(trial.objective)
    assert jaxsdp.solve(problem, tol=1e-8, checkpoint=path).objective == pytest.approx(THETA, rel=1e-8)


def test_the_bound_of_other_data_is_not_taken_over():
    graph = reference.signed(12, np.random.default_rng(0))
    lighter = jaxsdp.solve(jaxsdp.problems.maxcut(graph / 2))
    heavier = jaxsdp.solve(jaxsdp.problems.maxcut(graph), init=lighter, max_steps=0)
    reference.check_solution(reference.cost(graph), heavier)
