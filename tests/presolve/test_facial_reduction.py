import numpy as np
import pytest
import scipy.sparse

import jaxsdp
from jaxsdp.presolve import facial_reduction, stored
from tests import planted
from tests.cases import gaussian, hermitian, measure

pytestmark = pytest.mark.inner


def matrices_of(problem):
    """The Aᵢ, and then C."""
    data = stored.data_of(problem)
    return np.stack([data.combination(weights).toarray() for weights in np.eye(data.m + 1)])


def test_problems_with_no_interior_are_solved_and_their_multipliers_can_be_checked():
    solved = 0
    for seed in range(40):
        instance = planted.instance("no_interior", seed)
        if np.linalg.matrix_rank(instance.A[1]) > 1:
            continue  # the others share one compiled solve
        solution = jaxsdp.solve(jaxsdp.sdp(instance.C, instance.A, instance.b), tol=1e-7)
        X, y = np.asarray(solution.matrix()), np.asarray(solution.y)
        assert solution.solved and solution.bound <= instance.value
        np.testing.assert_allclose([np.sum(instance.C * X), instance.b @ y], instance.value, 1e-6, 1e-6)
        np.testing.assert_allclose(measure(instance.A, X), instance.b, atol=1e-5)
        assert np.linalg.eigvalsh(instance.C - np.tensordot(y, instance.A, 1))[0] > -1e-5
        solved += 1
    assert solved > 10


@pytest.mark.parametrize("field", ["real", "complex"])
@pytest.mark.parametrize("trace", [None, 2.0])
def test_the_reduced_matrices_are_those_of_the_face(field, trace):
    rng = np.random.default_rng(0)
    C, A, range_ = (
        hermitian(rng, (7, 7), field),
        hermitian(rng, (4, 7, 7), field),
        gaussian(rng, (7, 2), field),
    )
    A[2] = -1e-9 * range_ @ range_.conj().T
    target = jaxsdp.Interval([1, -1, 0, 2], [1, 1, np.inf, 3])
    reduction = facial_reduction.reduce_once(jaxsdp.sdp(C, A, target, trace=trace))
    V = reduction.face.basis.toarray()
    assert V.shape == (7, 5) and np.abs(range_.conj().T @ V).max() < 1e-13
    assert trace is None or np.allclose(V.conj().T @ V, np.eye(5))
    np.testing.assert_allclose(
        matrices_of(reduction.problem), V.conj().T @ np.vstack([A, C[None]]) @ V, atol=1e-13
    )
    assert facial_reduction.reduce_once(reduction.problem) is None


@pytest.mark.parametrize("change", [1e-9, -1e-9])
def test_a_matrix_that_is_only_nearly_singular_or_semidefinite_exposes_nothing(change):
    A = np.stack([np.ones((4, 4)) + change * np.eye(4), np.eye(4)])
    assert facial_reduction.reduce_once(jaxsdp.sdp(np.eye(4), A, np.array([0.0, 1]))) is None


def test_one_face_may_expose_the_next_and_blocks_may_vanish():
    # X₀₀ + s₀ + s₁ = 0 removes the scalars and a row. Then X₀₂ + X₁₁ = 0 removes another.
    A = np.zeros((3, 3, 3))
    A[0, 0, 0] = A[1, 0, 2] = A[1, 2, 0] = A[1, 1, 1] = A[2, 2, 2] = 1
    scalars = np.array([[1.0, 1], [0, 0], [0, 0]])
    problem = jaxsdp.sdp((np.ones((3, 3)), np.ones(2)), (A, scalars), np.array([0.0, 0, 1]))
    first = facial_reduction.reduce_once(problem)
    second = facial_reduction.reduce_once(first.problem)
    assert (first.problem.blocks, second.problem.blocks) == ((2,), (1,))


def test_a_null_vector_that_all_matrices_share_costs_a_row():
    rng = np.random.default_rng(0)
    centring = np.eye(6) - 1 / 6
    C, *A = centring @ hermitian(rng, (5, 6, 6), "real") @ centring
    A = [scipy.sparse.csr_array(matrix + matrix.T) for matrix in A]
    assert facial_reduction.reduce_once(jaxsdp.sdp(C + C.T, A, np.ones(4))).problem.n == 5
    assert facial_reduction.reduce_once(jaxsdp.sdp(C + C.T + 1e-9, A, np.ones(4))) is None
