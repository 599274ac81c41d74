import itertools
import json

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.linalg

import jaxsdp
from jaxsdp import problems
from jaxsdp.driver import choice
from jaxsdp.problems._qap import bounds, local_search
from tests.cases import best


def instance(n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.integers(1, 9, (n, n)).astype(float), rng.integers(1, 9, (n, n)) * (rng.random((n, n)) < 0.3)


def cost(A, B, p):
    return np.sum(A * B[np.ix_(p, p)])


def least_cost(A, B):
    return min(cost(A, B, p) for p in itertools.permutations(range(len(A))))


@pytest.mark.inner
@pytest.mark.parametrize("swapped", [False, True])
def test_the_operator_is_the_dense_one_and_every_permutation_is_feasible_at_its_cost(swapped):
    A, B = instance(4)[:: -1 if swapped else 1]
    problem, rng = problems.qap(A, B, relaxation="sparse"), np.random.default_rng(0)
    atom, operator, (lower, upper) = (
        jax.jit(type(problem.domain).atom),
        problem.domain.operator,
        problem.target.endpoints(),
    )
    for p in itertools.permutations(range(4)):
        value, z, trace, _ = atom(problem.domain, np.append(1, np.eye(4)[list(p)])[:, None])
        assert value + problem.offset == pytest.approx(cost(A, B, p)) and trace == 5
        assert np.all((lower - 1e-12 <= z) & (z <= upper + 1e-12))

    sums = np.vstack([np.kron(np.eye(4), np.ones(4)), np.kron(np.ones(4), np.eye(4))])
    face, U = scipy.linalg.null_space(np.hstack([-np.ones((8, 1)), sums])), rng.normal(size=(17, 3))
    X = face @ face.T @ U @ U.T @ face @ face.T
    p, Y, sparser = X[0, 1:], X[1:, 1:].reshape(4, 4, 4, 4), instance(4)[1]
    blocks = [
        (Y[i, :, j] if swapped else Y[:, i, :, j]) for i, j in np.argwhere(np.triu(sparser + sparser.T))
    ]
    parts = (
        X[0, 0],
        sums @ p,
        np.einsum("iaja->ij", Y),
        np.einsum("iaib->ab", Y),
        X.diagonal()[1:] - p,
        p,
        blocks,
    )
    z = np.concatenate([np.ravel(part) for part in parts])
    value, found, *_ = atom(problem.domain, U)
    np.testing.assert_allclose(found, z, atol=1e-12)
    assert value == pytest.approx(np.vdot(np.kron(A - A.mean(), B - B.mean()), X[1:, 1:]))
    y, V = rng.normal(size=z.size), rng.normal(size=U.shape)
    assert 4 * np.vdot(V, operator.adjoint(y)(U)) == pytest.approx(
        y @ (operator.measure(U + V) - operator.measure(U - V))
    )


def test_the_value_agrees_with_cvxpy_and_no_bound_on_the_way_is_above_the_optimum():
    solver, tol = jaxsdp.SketchyCGAL(), 1e-2
    A, B = instance(5)
    X = cp.Variable((26, 26), PSD=True)
    Y, P, signed = X[1:, 1:], cp.reshape(X[0, 1:], (5, 5), order="C"), np.kron(np.ones((5, 5)), B + B.T) != 0
    limits = [X[0, 0] == 1, cp.diag(Y) == X[0, 1:], P >= 0, Y[signed] >= 0, cp.trace(Y) == 5]
    limits += [
        limit
        for axis in (0, 1)
        for limit in (cp.sum(P, axis) == 1, cp.partial_trace(Y, (5, 5), axis) == np.eye(5))
    ]
    value, problem, reports = -best(-cp.sum(cp.multiply(np.kron(A, B), Y)), limits), problems.qap(A, B), []
    solution = jaxsdp.solve(problem, solver, tol=tol, progress=reports.append)
    assert solution.solved and solution.objective == pytest.approx(value, rel=3 * tol + 1e-4)
    assert max(report.bound for report in reports) <= least_cost(A, B)
    found = problems.round_permutation(problem, solution)
    assert found.cost == cost(A, B, found.permutation) == least_cost(A, B)
    assert found.rounded_cost == cost(A, B, found.rounded_permutation)


def test_the_doubly_nonnegative_bound_is_true_at_every_check_and_can_prove_a_permutation(command, tmp_path):
    for seed in range(4):
        A, B = instance(5, seed)
        text = "\n".join(" ".join(f"{entry:.0f}" for entry in row) for row in np.vstack([A, B]))
        (tmp_path / "five.dat").write_text(f"5\n{text}\n")
        run = command("qap", "five.dat", "--json", "--tol", "1e-12")
        printed = json.loads(run.stdout)
        assert (run.returncode, printed["status"], printed["gap"]) == (
            0,
            "solved",
            0,
        ) and "ADMM" in run.stderr
        assert printed["sdp_bound"] <= printed["bound"] == printed["cost"] == least_cost(A, B)


def test_a_checkpoint_of_the_sparse_relaxation_is_continued_as_one(tmp_path):
    A, B = instance(5)
    path = tmp_path / "state.npz"
    sparse = problems.qap(A, B, relaxation="sparse")
    first = jaxsdp.solve(sparse, jaxsdp.SketchyCGAL(), max_steps=10, checkpoint=path)
    later = jaxsdp.solve(problems.qap(A, B), jaxsdp.SketchyCGAL(), max_steps=10, checkpoint=path)
    assert later.steps == 20 and later.y.shape == first.y.shape
    assert choice.relaxation(problems.qap(A, B), None, first.y.size).domain.m == first.y.size


@pytest.mark.parametrize("seed", range(20))
def test_the_gilmore_lawler_bound_and_the_granularity_hold(seed):
    rng = np.random.default_rng(seed)
    A, B = rng.integers(-3, 9, (2, 5, 5)) * np.array([3, 1])[:, None, None]
    if seed % 2:
        A, B = (A + A.T) * (1 - np.eye(5)), B + B.T
    costs = np.array([cost(A, B, p) for p in itertools.permutations(range(5))])
    assert bounds.gilmore_lawler(A / 7, B, np.dtype("float32")) <= costs.min() / 7
    assert not np.any(costs % bounds.granularity(A, B)) and bounds.granularity(A, B) >= (6 if seed % 2 else 3)
    assert bounds.granularity(A / 7, B) == 0
    # It is exact where every row of B is constant off the diagonal.
    flat = rng.integers(0, 9, (5, 1)) * (1 - np.eye(5))
    assert bounds.gilmore_lawler(A, flat, np.dtype(float)) == least_cost(A, flat)


@pytest.mark.inner
@pytest.mark.parametrize("is_tour", [False, True])
def test_the_table_of_moves_is_right_for_asymmetric_data_and_kicks_permute(is_tour):
    rng, places = np.random.default_rng(0), jax.numpy.arange(7)
    A, B = np.roll(np.eye(7), 1, axis=1) if is_tour else rng.normal(size=(7, 7)), rng.normal(size=(7, 7))
    two_opt = local_search._two_opt_changes, local_search._two_opt, local_search._double_bridge
    swap = local_search._swap_changes, local_search._swap, local_search._random_cycle
    changes, moved, kicked = map(jax.jit, two_opt if is_tour else swap)
    for i, j in itertools.combinations(range(7), 2):
        assert changes(A, B)[i, j] == pytest.approx(
            cost(A, B, moved(places, i, j)) - np.sum(A * B), abs=1e-12
        )
        assert sorted(kicked(places, rng.random(10))) == list(range(7))


@pytest.mark.inner
def test_matching_under_jit_agrees_with_scipy():
    scores = np.random.default_rng(0).normal(size=(5, 9, 9))
    np.testing.assert_array_equal(
        jax.jit(local_search.best_matchings)(scores), local_search.best_matchings(scores)
    )


def test_the_command_finds_and_draws_a_tour(python, tmp_path):
    angles = 2 * np.pi * np.array([0, 3, 6, 1, 4, 7, 2, 5]) / 8
    cities = "".join(f"{i + 1} {100 * np.cos(a):.0f} {100 * np.sin(a):.0f}\n" for i, a in enumerate(angles))
    (tmp_path / "ring.tsp").write_text(
        f"TYPE: TSP\nDIMENSION: 8\nEDGE_WEIGHT_TYPE: EUC_2D\nNODE_COORD_SECTION\n{cities}EOF\n"
    )
    words = "qap ring.tsp --json --max-steps 50 --solver low-rank --out r.npz --plot r.png"
    run = python("-m", "jaxsdp", *words.split(), cwd=tmp_path)
    printed, tour = json.loads(run.stdout), np.load(tmp_path / "r.npz")["permutation"]
    assert printed["bound"] <= printed["cost"] == 8 * 77 <= printed["rounded_cost"]
    assert set(np.diff(tour) % 8) in ({3}, {5}) and (tmp_path / "r.png").stat().st_size > 10_000
