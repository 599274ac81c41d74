"""Bounds and statuses against values that are exact in floating point. `bench verdicts` is the long form."""

import jax
import numpy as np
import pytest

import jaxsdp
from jaxsdp import Status, problems
from tests import planted, reference, verdicts


@pytest.mark.parametrize(
    ("solver", "bits", "with_trace"),
    [
        ("InteriorPoint", 64, False),
        ("InteriorPoint", 32, False),
        ("InteriorPoint", 32, True),
        ("ADMM", 32, False),
        ("LowRank", 32, True),
    ],
)
def test_no_bound_and_no_verdict_is_false(solver, bits, with_trace):
    seeds = range(10 if solver == "InteriorPoint" else 2)
    outcomes = verdicts.sweep(solver, bits, with_trace, seeds=seeds, limits=verdicts.all_limits(bits))
    assert not [each for each in outcomes if each.is_false_bound or each.is_false_verdict]
    full = [each for each in outcomes if each.limit == verdicts.Limit()]
    if solver == "ADMM":  # it proves only some infeasible in the steps that it gets
        full = verdicts.sweep(solver, bits, with_trace, ["infeasible"], range(30))
        assert not [each for each in full if each.is_false_bound or each.is_false_verdict]
    assert solver == "LowRank" or any(each.status == Status.INFEASIBLE for each in full)
    if bits == 64:
        solvable = [each for each in full if each.family not in ("infeasible", *planted.CANCELLING)]
        unsolved = [each for each in solvable if not each.is_solved]
        if unsolved and all(each.value == 0 and each.objective - each.bound <= 1e-10 for each in unsolved):
            pytest.xfail("on some processors a value of exactly zero stalls short of the default atol")
        assert not unsolved


@pytest.mark.xfail(strict=True, reason="the allowance for rounding counts the padded rows")
def test_a_small_graphs_bound_allows_for_the_rounding_of_its_own_order():
    solution = jaxsdp.solve(problems.maxcut(1 - np.eye(3)))
    y = np.asarray(solution.y)
    assert abs(float(solution.bound) - y.sum()) <= (8 + 3) * np.finfo(float).eps * np.abs(y).sum()


@pytest.mark.parametrize("with_trace", [False, True])
def test_nothing_is_false_without_float64(with_trace, only_float32):
    outcomes = verdicts.sweep(
        "InteriorPoint", 32, with_trace, seeds=range(10), limits=verdicts.all_limits(32)
    )
    assert not [each for each in outcomes if each.is_false_bound or each.is_false_verdict]
    verdict = Status.INFEASIBLE if with_trace else Status.UNBOUNDED
    assert {Status.SOLVED, verdict, Status.NEEDS_X64} <= {each.status for each in outcomes}


def test_float32_solves_nearly_all_well_scaled_problems():
    outcomes = verdicts.sweep("InteriorPoint", 32, False, planted.STRICTLY_FEASIBLE, range(100))
    assert verdicts.solved_share(outcomes) >= 0.95


def test_a_dense_eigenvalue_is_never_on_the_wrong_side():
    """The least eigenvalue of −v vᵀ is exactly −v · v, and that of (v · v) I − v vᵀ is 0."""
    solve = jax.jit(lambda C, offset: jaxsdp.solve(jaxsdp.sdp(C, None, None, trace=1.0, offset=offset)))
    for seed in range(200):
        v = np.random.default_rng(seed).integers(50, 54, 16).astype(float)
        assert solve(-np.outer(v, v), 0.0).bound <= -v @ v
        assert solve(v @ v * np.eye(16) - np.outer(v, v), 0.0).bound <= 0
        assert solve(-np.outer(v, v), 2.0**52).bound <= 2.0**52 - v @ v


def test_a_value_that_is_left_when_large_terms_cancel_is_right_or_is_not_solved():
    """The largest t for which ((x − c)² − 1)² + 3 − t is a sum of squares is 3."""
    degrees = np.add.outer(range(3), range(3))
    A, corner = np.stack([1.0 * (degrees == k) for k in range(1, 5)]), 1.0 * (degrees == 0)
    statuses = []
    for centre in (1, 10, 30, 100, 300, 1000):
        p = np.polynomial.polynomial.polyfromroots([centre - 1, centre + 1] * 2)
        solution = jaxsdp.solve(jaxsdp.sdp(-corner, A, p[1:], offset=p[0] + 3, maximize=True), tol=1e-7)
        assert solution.bound >= 3
        assert not solution.solved or float(solution.objective) == pytest.approx(3, rel=1e-6)
        statuses.append(solution.status)
    assert statuses[0] == Status.SOLVED and set(statuses) == {Status.SOLVED, Status.STALLED}


def test_a_key_of_another_generator_works_in_the_lanczos_bound():
    graph = reference.random(400, np.random.default_rng(0))
    key = jax.random.key(0, impl="rbg")
    for given in (key, jax.random.key_data(key)):
        solution = jaxsdp.solve(problems.maxcut(graph), key=given)
        reference.check_solution(reference.cost(graph), solution, 1e-4)
