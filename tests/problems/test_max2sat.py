import itertools
import json

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import jaxsdp
from jaxsdp import Status, io, problems
from jaxsdp.problems._max2sat import relaxation

EVERY = np.array(list(itertools.product([False, True], repeat=8)))


def holding(clauses, assignments):
    values = np.atleast_2d(assignments)[:, np.abs(clauses) - 1] == (clauses > 0)
    return (values & (clauses != 0)).any(axis=2)


def formula(rng, count):
    """With unit clauses and tautologies among them."""
    return rng.integers(1, 9, (count, 2)) * rng.choice([-1, 1], (count, 2))


@pytest.mark.parametrize("hard", [0, 12])
def test_brute_force_lies_between_the_answer_and_the_bound(hard):
    outcomes = set()
    for seed in range(12):
        rng = np.random.default_rng(seed)
        clauses, weights = formula(rng, 40), rng.integers(-2, 9, 40).astype(float)
        clauses[-1], weights[:hard] = 0, np.inf
        problem = problems.max2sat(clauses, weights, variables=8)
        solution = jaxsdp.solve(problem)
        found = problems.round_formula(problem, solution)
        table, ours = holding(clauses, EVERY), holding(clauses, found.assignment)[0]
        values = table[table[:, :hard].all(axis=1), hard:] @ weights[hard:]
        assert solution.solved and found.satisfied == ours[hard:] @ weights[hard:]
        assert int(found.broken) == np.sum(~ours[:hard]) and (found.broken == 0) == bool(values.size)
        if values.size:
            assert found.rounded_satisfied <= found.satisfied == values.max() <= solution.bound
        outcomes.add(bool(values.size))
    assert outcomes == ({True, False} if hard else {True})


@pytest.mark.parametrize("wide_level", [1, 4, 256])
def test_the_witness_does_not_depend_on_how_components_are_numbered(wide_level, monkeypatch):
    rng = np.random.default_rng(0)

    def shuffled(graph, connection):
        count, labels = connected_components(graph, connection=connection)
        return count, rng.permutation(count)[labels]

    monkeypatch.setattr(relaxation, "connected_components", shuffled)
    monkeypatch.setattr(relaxation, "_WIDE_LEVEL", wide_level)
    outcomes = set()
    for _ in range(150):
        clauses = formula(rng, rng.integers(0, 20))
        signs = relaxation._witness(8, clauses)
        satisfiable = holding(clauses, EVERY).all(axis=1).any()
        assert signs[0] == 1 and holding(clauses, signs[1:] > 0).all() == satisfiable
        outcomes.add(satisfiable)
    assert outcomes == {True, False}

    # Variable 1 is true, and each variable implies the next.
    variables = np.arange(1, 1000)
    chain = np.vstack([[1, 1], np.column_stack([-variables, variables + 1])])
    assert np.all(relaxation._witness(1000, chain) == 1)


def test_every_assignment_has_its_own_weight_as_objective():
    rng = np.random.default_rng(0)
    clauses, weights = formula(rng, 60), rng.normal(size=60)
    problem, signs = problems.max2sat(clauses, weights), np.hstack([np.ones((256, 1)), 2.0 * EVERY - 1])
    values = np.sum(signs @ problem.cost.to_scipy().toarray() * signs, axis=1) + problem.offset
    np.testing.assert_allclose(values, holding(clauses, EVERY) @ weights, atol=1e-12)


def test_the_gap_relaxation_refutes_only_what_cannot_be_satisfied():
    clauses = np.array([[1, 2], [-1, 2], [1, -2], [3, -3], [3, 3]])
    assert jaxsdp.solve(problems.gap_relaxation(clauses)).solved
    clauses[3] = -1, -2
    assert jaxsdp.solve(problems.gap_relaxation(clauses)).status == Status.INFEASIBLE


def test_a_hidden_stable_set_is_nearly_found(data):
    problem = problems.max2sat(io.read_formula(data / "cnf" / "frb20-11-1.wcnf"))
    solution = jaxsdp.solve(problem, tol=1e-2)
    assert 1245134 - 3 <= problems.round_formula(problem, solution).satisfied <= 1245134 <= solution.bound


def test_the_command_reports_hard_clauses(python, tmp_path):
    (tmp_path / "f.wcnf").write_text("h 1 2 0\nh 2 3 0\nh 3 4 0\n4 -2 0\n3 -3 0\n2 -1 0\n15 -4 0\n")
    run = python("-m", "jaxsdp", "maxsat", "f.wcnf", "--json", "--out", "r.npz", cwd=tmp_path)
    printed = json.loads(run.stdout)
    assert (run.returncode, printed["satisfied"], printed["broken"]) == (0, 19, 0) and printed["bound"] >= 19
    assert np.load(tmp_path / "r.npz")["assignment"].tolist() == [True, False, True, False]

    (tmp_path / "f.wcnf").write_text("h 1 0\nh -1 2 0\nh -1 -2 0\n4 -2 0\n3 -3 0\n2 -1 0\n15 -4 0\n")
    run = python("-m", "jaxsdp", "maxsat", "f.wcnf", cwd=tmp_path)
    assert run.returncode == 1 and "1 of 3 BROKEN" in run.stdout and "No assignment honours" in run.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 2, 3]],), "shape"),
        (([[1, 0]],), "literal 0"),
        (([[1, 2]], [np.nan]), "weights"),
        (([[1], [1, 2]],), "twice"),
    ],
)
def test_bad_formulas_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        problems.max2sat(*arguments)
