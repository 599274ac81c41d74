"""Constraints that a factor keeps exactly, on problems whose optimum is planted."""

import numpy as np
import pytest
import scipy.sparse

import jaxsdp
from jaxsdp import Status, operators
from jaxsdp.driver import choice
from jaxsdp.solvers.low_rank.structured.recognition import structure_of
from jaxsdp.solvers.low_rank.structured.solver import StructuredLowRank
from tests.planted_manifolds import KINDS, ORDER, instance


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_recognised_and_solved_and_no_bound_on_the_way_is_false(kind):
    C, A, b, trace, value = planted = instance(kind)
    problem = planted.problem()
    structure = structure_of(problem)
    assert structure.manifold.block_size == (3 if kind in ("blocks", "free rows") else 1)
    assert (structure.semidefinite is not None, structure.others is not None) == (
        kind == "semidefinite",
        kind == "others",
    )
    assert (structure.manifold.trace is not None) == ("trace" in kind)
    for steps in (0, 1, 3, 10, None):
        solution = jaxsdp.solve(problem, StructuredLowRank(), max_steps=steps)
        assert solution.bound <= value * (1 + 1e-9)
        if np.isfinite(solution.bound) and trace is None:
            y = np.asarray(solution.y)
            assert np.linalg.eigvalsh(C - np.tensordot(y, A, 1))[0] >= -1e-12
            assert float(solution.bound) == pytest.approx(y @ b, rel=1e-6)
    assert solution.solved and solution.gap <= 1e-4
    assert float(solution.objective) == pytest.approx(value, rel=3e-4)
    np.testing.assert_allclose(np.einsum("kij,ij->k", A, solution.matrix()), b, atol=1e-2)
    assert trace is None or np.trace(solution.matrix()) == pytest.approx(trace)


def test_free_rows_along_which_the_cost_falls_get_no_bound():
    planted = instance("free rows")
    planted.C[0, 0] = -0.1
    solution = jaxsdp.solve(planted.problem(), StructuredLowRank(), max_steps=30)
    assert not solution.solved and solution.bound == -np.inf


def test_a_solve_goes_on_from_its_checkpoint(tmp_path):
    planted = instance("others")
    problem, path = planted.problem(), tmp_path / "run.npz"
    assert jaxsdp.solve(problem, StructuredLowRank(), max_steps=8, checkpoint=path).status == Status.MAX_STEPS
    solution = jaxsdp.solve(problem, StructuredLowRank(), checkpoint=path)
    assert solution.solved and float(solution.objective) == pytest.approx(planted.value, rel=3e-4)


def test_the_plan_sends_a_completion_there_first_and_its_rank_grows(x32):
    n, rng = 1500, np.random.default_rng(0)
    U = rng.normal(size=(n, 9))
    i, j = np.nonzero(np.triu(rng.random((n, n)) < 0.08) | np.eye(n, dtype=bool))
    problem = jaxsdp.sdp(scipy.sparse.eye_array(n), operators.entries(n, i, j), np.sum(U[i] * U[j], axis=1))
    assert choice.named(problem, jaxsdp.LowRank(rank=2)).trial == StructuredLowRank(rank=2)
    reports = []
    solution = jaxsdp.solve(problem, progress=reports.append)
    assert solution.solved and {(each.solver, each.rank) for each in reports} == {
        ("StructuredLowRank", 8),
        ("StructuredLowRank", 24),
    }
    np.testing.assert_allclose(solution.matrix(), U @ U.T, atol=1e-2)


def test_a_table_of_constraints_is_the_list_of_its_rows():
    A = instance("others").A
    U = np.random.default_rng(0).normal(size=(ORDER, 2))
    table = scipy.sparse.csr_array(A.reshape(len(A), -1))
    np.testing.assert_allclose(operators.sparse(table).measure(U), np.einsum("kij,ij->k", A, U @ U.T))
    for wrong, cause in (
        (table[:, 1:], r"\(m, n²\)"),
        (scipy.sparse.csr_array(np.eye(1, 4, 1)), "symmetric|Hermitian"),
    ):
        with pytest.raises(ValueError, match=cause):
            operators.sparse(wrong)
