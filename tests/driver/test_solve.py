import dataclasses
import itertools

import jax
import numpy as np
import pytest

import jaxsdp
from jaxsdp import LowRank, Status, problems
from jaxsdp.driver import host
from jaxsdp.model.graph import random_graph
from tests import reference
from tests.reference import check_solution, cost

ADJACENCY = reference.signed(400, np.random.default_rng(0))


@pytest.fixture(scope="module")
def problem():
    return problems.maxcut(ADJACENCY)


def test_progress_brackets_the_optimum_at_every_report(problem):
    reports = []
    solution = jaxsdp.solve(problem, tol=1e-9, progress=reports.append)
    check_solution(cost(ADJACENCY), solution, 1e-9)
    assert len(reports) > 2
    for report in reports:
        assert report.objective <= solution.bound
        assert solution.objective <= report.bound < np.inf
    for before, after in itertools.pairwise(reports):
        assert before.steps < after.steps
        assert before.bound >= after.bound
    assert (reports[-1].steps, reports[-1].gap) == (solution.steps, solution.gap)


def test_progress_true_prints_a_table_on_standard_error(problem, capsys):
    solution = jaxsdp.solve(problem, progress=True)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert printed.err.splitlines()[-1].split()[0] == str(solution.steps)


@pytest.mark.parametrize("steps", [0, 7, 24, 31])
def test_max_steps_is_kept_exactly(problem, steps):
    solution = jaxsdp.solve(problem, tol=1e-9, max_steps=steps)
    assert (solution.status, solution.steps) == (Status.MAX_STEPS, steps)
    assert np.isfinite(solution.bound)
    assert "max_steps" in repr(solution)


def test_a_batch_prints_a_tally_and_what_to_try(problem):
    pair = jaxsdp.solve(problem), jaxsdp.solve(problem, max_steps=3)
    batch = jax.tree.map(lambda *leaves: jax.numpy.stack(leaves), *pair)
    for text in (repr(batch), batch._repr_html_()):
        assert "1 solved + 1 max_steps" in text and f"3 to {pair[0].steps}" in text
    assert Status.MAX_STEPS.message in batch._repr_html_()


def test_a_loose_tolerance_still_gets_a_useful_bound(problem):
    assert jaxsdp.solve(problem, tol=100).gap < 0.25


def test_a_time_limit_ends_with_a_true_bound(problem, monkeypatch):
    reports = []
    monkeypatch.setattr(host.Clock, "elapsed", lambda _: 100.0 * len(reports))
    for limit, steps in ((50, 36), (0, 0)):
        reports.clear()
        solution = jaxsdp.solve(problem, tol=1e-9, time_limit=limit, progress=reports.append)
        assert (solution.status, solution.steps) == (Status.TIME_LIMIT, steps)
        check_solution(cost(ADJACENCY), solution)


def test_init_resumes_and_counts_the_earlier_steps(problem):
    rough = jaxsdp.solve(problem, max_steps=10)
    assert jaxsdp.solve(problem, init=rough, max_steps=5).steps == 15
    fine = jaxsdp.solve(problem, init=rough, tol=1e-7)
    check_solution(cost(ADJACENCY), fine, 1e-7)
    assert jaxsdp.solve(problem, init=fine).steps == fine.steps


def test_init_from_another_graph_brings_none_of_its_bound(problem):
    other = 5.0 * (ADJACENCY != 0)  # on the same edges, so that the compiled code is the same
    check_solution(cost(other), jaxsdp.solve(problems.maxcut(other), init=jaxsdp.solve(problem)), 1e-4)


def test_a_key_decides_the_answer_however_it_is_spelled(problem):
    keys = (3, jax.random.key(3), jax.random.PRNGKey(3), np.int64(3))
    factors = [jaxsdp.solve(problem, key=key).factor for key in keys]
    assert all(np.array_equal(factor, factors[0]) for factor in factors)
    assert not np.array_equal(jaxsdp.solve(problem, key=4).factor, factors[0])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("tol", 0),
        ("tol", np.nan),
        ("tol", "1e-4"),
        ("tol", [1e-4]),
        ("max_steps", -1),
        ("max_steps", 2.5),
        ("time_limit", -1),
        ("key", 1.5),
        ("init", np.eye(400)),
        ("solver", LowRank),
        ("problem", ADJACENCY),
    ],
)
def test_bad_arguments_are_named(problem, name, value):
    with pytest.raises((TypeError, ValueError), match=f"^{name} must"):
        jaxsdp.solve(**{"problem": problem, name: value})


def test_init_of_another_size_is_refused(problem):
    with pytest.raises(ValueError, match="order 5"):
        jaxsdp.solve(problems.maxcut(reference.cycle(5)), init=jaxsdp.solve(problem))


@pytest.mark.parametrize("sizes", [(70, 75, 80), (1160, 1200, 1183)])
def test_a_graph_of_similar_size_compiles_nothing_and_comes_back_at_its_own_size(sizes, caplog):
    for n in sizes:
        adjacency = random_graph(n, 5 * n, n).adjacency.toarray()
        caplog.clear()
        with jax.log_compiles():
            problem, seen = problems.maxcut(adjacency), []
            solution = jaxsdp.solve(problem, callback=seen.append)
            cut = problems.round_cut(problem, solution)
        assert ("Compiling" in caplog.text) == (n == sizes[0])
        assert {check.y.shape for check in seen} == {(n,)}
        check_solution(cost(adjacency), solution, 1e-4)
        sides = np.asarray(cut.assignment, float)
        assert cut.value == sides @ cost(adjacency) @ sides
    assert LowRank().solution(problem, solution.state, tol=2e-4).solved


def test_blocks_come_back_as_tuples():
    adjacency = np.zeros((7, 7))
    adjacency[:5, :5] = reference.cycle(5)
    whole = problems.maxcut(adjacency)
    solution = jaxsdp.solve(dataclasses.replace(whole, blocks=(5, -2)))
    assert [part.shape[0] for part in solution.factor] == [5, 2]
    block, scalars = solution.matrix()
    (unsplit,) = jaxsdp.solve(dataclasses.replace(whole, blocks=(7,))).matrix()  # the same start
    np.testing.assert_allclose(block, unsplit[:5, :5], atol=1e-12)
    np.testing.assert_allclose(scalars, [1, 1])


def test_every_status_says_what_to_do():
    assert len({status.message for status in Status}) == len(Status)
