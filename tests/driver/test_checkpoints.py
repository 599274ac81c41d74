import shutil

import numpy as np
import pytest

import jaxsdp
from jaxsdp import Status, io, problems
from tests import reference
from tests.conftest import ROOT

GRAPH = reference.signed(12, np.random.default_rng(0))
STORED = ROOT / "tests" / "stored"


@pytest.mark.parametrize(
    "name", ["LowRank", "InteriorPoint", "SketchyCGAL", "FrankWolfe", "ConicDescent", "MirrorProx"]
)
def test_every_solver_goes_on_from_its_checkpoint(name, tmp_path):
    problem, solver, path = problems.maxcut(GRAPH), getattr(jaxsdp, name)(), tmp_path / "run"
    first = jaxsdp.solve(problem, solver, max_steps=3, tol=1e-9, checkpoint=path)
    assert io.read_result(path).solution.objective == first.objective
    second = jaxsdp.solve(problem, solver, max_steps=2, tol=1e-9, checkpoint=path)
    kept = jaxsdp.solve(problem, solver, max_steps=2, tol=1e-9, init=first)
    assert second.steps == 5 and second.objective == pytest.approx(float(kept.objective), rel=1e-12)


def test_another_problem_or_a_damaged_file_is_refused_and_left_alone(tmp_path):
    path, problem, other = tmp_path / "run", problems.maxcut(GRAPH), GRAPH.copy()
    solution = jaxsdp.solve(problem, checkpoint=path)
    good, (i, j) = path.read_bytes(), np.argwhere(GRAPH)[0]
    other[i, j] = other[j, i] = GRAPH[i, j] * (1 + 1e-6)
    with pytest.raises(ValueError, match="another problem"):
        jaxsdp.solve(problems.maxcut(other), checkpoint=path)
    assert path.read_bytes() == good

    at = good.index(np.asarray(solution.y).tobytes())
    for damaged in (b"", good[:-30], good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            jaxsdp.solve(problem, checkpoint=path)
        assert path.read_bytes() == damaged
    io.write_result(path, solution)
    with pytest.raises(ValueError, match="not a checkpoint"):
        jaxsdp.solve(problem, checkpoint=path)


def test_stop_ends_a_solve_with_a_true_bound():
    seen = []
    solution = jaxsdp.solve(
        problems.maxcut(GRAPH), jaxsdp.SketchyCGAL(), tol=1e-9, callback=seen.append, stop=lambda: seen
    )
    assert [item.status for item in seen] == [Status.INTERRUPTED] * 2 and seen[-1] is solution
    assert solution.bound >= reference.brute_force_cut(GRAPH)


# These files never change. Every later release has to open them.


def test_the_stored_result_of_format_1_opens():
    result = io.read_result(STORED / "result-1.npz")
    assert result.solution.status == Status.SOLVED and result.arrays["cut"] == 4
    assert reference.cut_weight(reference.cycle(5), result.arrays["assignment"]) == 4
    reference.check_solution(reference.cost(reference.cycle(5)), result.solution, 1e-4)
    assert jaxsdp.solve(problems.maxcut(reference.cycle(5)), init=result.solution, max_steps=0).solved


def test_the_stored_checkpoint_of_format_1_resumes(tmp_path):
    path = shutil.copy(STORED / "checkpoint-1.npz", tmp_path)
    problem, stored = problems.maxcut(reference.cycle(5)), io.read_result(path).solution
    resumed = jaxsdp.solve(problem, checkpoint=path, max_steps=0)
    assert resumed.steps == stored.steps == 2 and resumed.objective == pytest.approx(stored.objective)
    reference.check_solution(reference.cost(reference.cycle(5)), jaxsdp.solve(problem, checkpoint=path), 1e-4)


# Each was stopped after three steps. The value is what its own release reached in two more.
STORED_RUNS = {
    "InteriorPoint": 4.494261806740325,
    "MirrorProx": 3.889503935405756,
    "SketchyCGAL": 4.44360221288914,
}


@pytest.mark.parametrize("name", STORED_RUNS)
def test_the_stored_states_of_format_1_are_taken_up_whole(name, tmp_path):
    path = shutil.copy(STORED / f"checkpoint-1-{name}.npz", tmp_path)
    problem = problems.maxcut(reference.cycle(5))
    resumed = jaxsdp.solve(problem, getattr(jaxsdp, name)(), max_steps=2, tol=1e-9, checkpoint=path)
    assert resumed.steps == 5 and float(resumed.objective) == pytest.approx(STORED_RUNS[name], rel=1e-9)


def test_a_checkpoint_that_cannot_be_saved_is_one_warning(tmp_path):
    folder = tmp_path / "gone"
    folder.mkdir()
    problem = jaxsdp.problems.maxcut(1 - np.eye(3))
    with pytest.warns(RuntimeWarning, match="cannot be written") as caught:
        solution = jaxsdp.solve(
            problem, checkpoint=folder / "run.npz", stop=lambda: folder.exists() and folder.rmdir()
        )
    assert solution.solved and len(caught) == 1
