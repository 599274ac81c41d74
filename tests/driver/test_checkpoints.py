import shutil

import jax
import numpy as np
import pytest

import jaxsdp
from jaxsdp import Status, io, problems
from jaxsdp.driver.checkpoints import Checkpoint
from tests import cases, reference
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


def planted_blocks(orders, scalars=0, spread=1.0):
    """The blocks of C and A, and A(X), y and the value at an optimum X. Rows differ in size by `spread`."""
    rng, y = np.random.default_rng(0), np.array([-1.0, 2.0, 0.0, -0.5, 0.0, 1.0])
    C, A, z = [], [], 0
    for order in orders:
        matrices = cases.hermitian(rng, (len(y), order, order), "real")
        matrices[0] += 2 * order * np.eye(order)  # so that the dual has an interior
        v = rng.normal(size=order)
        X = np.outer(v, v) / (v @ v)
        sides = np.geomspace(1, spread, order)
        units = np.outer(sides, sides)
        C.append(units * (np.eye(order) - X + np.tensordot(y, matrices, 1)))
        A.append(units * matrices)
        z += cases.measure(matrices, X)
    if scalars:
        columns, x = rng.uniform(0.5, 2, (len(y), scalars)), 1.0 * (np.arange(scalars) == 0)
        C.append(1 - x + y @ columns)
        A.append(columns)
        z += columns @ x
    return tuple(C), tuple(A), z, y, y @ z


def cut():
    return problems.maxcut(GRAPH), cases.maxcut_value(GRAPH)


def one_block():
    (C,), (A,), z, _, value = planted_blocks([6])
    return jaxsdp.sdp(C, A, z), value


def two_stacks(**keywords):
    """The scalars are too many to be padded to the order of the matrices."""
    C, A, z, y, value = planted_blocks([12, 5], scalars=18, spread=30.0)
    lower, upper = np.where(y > 0, z, z - 1), np.where(y < 0, z, z + 1)
    lower[2], upper[1], upper[5] = -np.inf, np.inf, z[5]
    return jaxsdp.sdp(C, A, jaxsdp.Interval(lower, upper), **keywords), value


# What release 8996e36 wrote with max_steps=3 and tol=1e-9. Each name starts with the solver's. With it go
# the problem and its value, and a tolerance that suits the solver.
RELEASED = {
    "ADMM": (cut, 1e-4),
    "LowRank": (cut, 1e-4),
    "FrankWolfe": (cut, 1e-2),
    "ConicDescent": (cut, 1e-2),
    "MirrorProx": (cut, 1e-2),
    "SketchyCGAL": (cut, 1e-2),
    "InteriorPoint-dense": (one_block, 1e-6),
    "InteriorPoint-stacks": (lambda: two_stacks(max_trace=10.0), 1e-6),
    "InteriorPoint-equilibrated": (two_stacks, 1e-6),  # a problem with a max_trace never is
    "InteriorPoint-float32": (one_block, 1e-4),
}


@pytest.fixture(params=RELEASED)
def released(request, tmp_path):
    """A copy of the file, its solver, problem and value, and the tolerance; all in the file's precision."""
    name = request.param
    build, tol = RELEASED[name]
    path = tmp_path / "run.npz"
    shutil.copy(STORED / f"checkpoint-1-8996e36-{name}.npz", path)
    with jax.enable_x64(not name.endswith("float32")):
        yield path, getattr(jaxsdp, name.split("-")[0])(), *build(), tol


@pytest.mark.inner
def test_the_state_in_a_released_checkpoint_is_read_whole(released):
    """A state that does not fit is passed over in silence, and the factor alone gives the same objective."""
    path, solver, problem, _, _ = released
    assert Checkpoint(path, problem).load([solver]).state is not None


def test_a_released_checkpoint_resumes_where_it_stopped(released):
    path, solver, problem, _, _ = released
    stored = io.read_result(path).solution
    resumed = jaxsdp.solve(problem, solver, max_steps=0, tol=1e-9, checkpoint=path)
    assert resumed.steps == stored.steps == 3
    assert resumed.y.dtype == stored.y.dtype
    noise = 1000 * float(np.finfo(stored.y.dtype).eps)
    assert float(resumed.objective) == pytest.approx(float(stored.objective), rel=noise)


def test_a_released_checkpoint_goes_on_to_the_right_value(released):
    path, solver, problem, value, tol = released
    finished = jaxsdp.solve(problem, solver, tol=tol, checkpoint=path)
    assert finished.solved and finished.steps > 3
    assert float(finished.objective) == pytest.approx(value, rel=3 * tol)


def test_a_checkpoint_that_cannot_be_saved_is_one_warning(tmp_path):
    folder = tmp_path / "gone"
    folder.mkdir()
    problem = jaxsdp.problems.maxcut(1 - np.eye(3))
    with pytest.warns(RuntimeWarning, match="cannot be written") as caught:
        solution = jaxsdp.solve(
            problem, checkpoint=folder / "run.npz", stop=lambda: folder.exists() and folder.rmdir()
        )
    assert solution.solved and len(caught) == 1
