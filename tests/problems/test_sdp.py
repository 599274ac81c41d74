import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxsdp
from jaxsdp import Ball, Interval, Loss, operators, problems, sdp
from jaxsdp.driver import choice

EYE, ONE, SKEW = np.eye(3), np.eye(3)[None], np.triu(np.ones((3, 3)))


def test_only_a_true_unit_diagonal_takes_the_fast_path():
    units = [scipy.sparse.diags_array(row) for row in EYE]
    assert choice.default(sdp(EYE, units, np.ones(3), max_trace=3)).solvers == [jaxsdp.LowRank()]
    for other in (
        sdp(EYE, operators.diagonal(3), 2.0),
        sdp(EYE, units, np.ones(3), max_trace=2),
        sdp(EYE, [2 * unit for unit in units], np.ones(3)),
    ):
        assert choice.default(other).solvers == [jaxsdp.InteriorPoint()]


@pytest.mark.parametrize(
    ("diagonals", "b", "most"),
    [
        ([[2, 2, 2], [1, 0, 0]], [6, 1], 3),
        ([[1, 1, 0], [0, 0, -4]], [2, -4], 3),
        ([[1, 2, 4]], Interval(upper=8.0), 8),
        ([[-1, -1, -1]], Interval(lower=-5.0), 5),
        ([[1, 1, 1]], Interval(lower=1.0), None),
        ([[1, 1, 0]], [1], None),
        ([[1, 1, -1]], [1], None),
    ],
)
def test_the_trace_that_constraints_imply_is_found(diagonals, b, most):
    problem = sdp(np.ones((3, 3)), np.array(diagonals)[:, None] * EYE, b)
    assert problem.domain.radius(problem.target) == most


@pytest.mark.parametrize(
    ("solver", "tol"), [(jaxsdp.LowRank(), 1e-6), (jaxsdp.SketchyCGAL(), 1e-2)], ids=["low", "cgal"]
)
def test_an_implied_weighted_trace_proves_a_bound(solver, tol):
    weights, C = np.array([1.0, 2, 4]), np.ones((3, 3))
    solution = jaxsdp.solve(
        sdp(C, np.diag(weights)[None], Interval(upper=8.0), maximize=True), solver, tol=tol
    )
    assert solution.solved and 14 <= solution.bound <= 14 * (1 + 3 * tol)
    assert solution.bound == pytest.approx(8 * solution.y[0])
    assert np.linalg.eigvalsh(solution.y[0] * np.diag(weights) - C)[0] >= 0


def test_bad_traced_data_end_with_a_status():
    def solve(lower, trace):
        return jaxsdp.solve(sdp(EYE, ONE, Interval(lower, 1.0), max_trace=trace), tol=1e-2).status

    statuses = jax.jit(jax.vmap(solve))(jnp.array([0.5, 2, 0.5]), jnp.array([1.0, 1, -1]))
    assert statuses.tolist() == [jaxsdp.Status.SOLVED, jaxsdp.Status.NOT_FINITE, jaxsdp.Status.NOT_FINITE]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sdp(SKEW, ONE, [1]), "C must be symmetric"),
        (lambda: sdp(scipy.sparse.csr_array(1j * EYE), ONE, [1]), "C must be Hermitian"),
        (lambda: sdp(EYE, [EYE, SKEW], [1, 1]), r"A\[1\] must be symmetric"),
        (
            lambda: sdp(EYE, [scipy.sparse.csr_array(part) for part in (EYE, SKEW)], [1, 1]),
            r"A\[1\] must be sym",
        ),
        (
            lambda: sdp(EYE, [scipy.sparse.eye_array(3), scipy.sparse.eye_array(2)], [1, 1]),
            r"A\[1\] must have",
        ),
        (lambda: sdp(EYE, EYE, [1]), r"A must have shape \(m, n, n\)"),
        (lambda: sdp(np.eye(2), ONE, [1]), "C has shape"),
        (lambda: sdp(np.ones((2, 3)), ONE, [1]), "C must be square"),
        (lambda: sdp(EYE * np.nan, ONE, [1]), "C has an entry that is NaN"),
        (lambda: sdp("C", ONE, [1]), "C must be an array of numbers"),
        (lambda: sdp(EYE, ONE, [1, 2]), r"b must have shape \(1,\)"),
        (lambda: sdp(EYE, ONE, [1j]), "b must be real"),
        (lambda: sdp((EYE, np.ones(2)), ONE, [1]), "a tuple with one part for each"),
        (lambda: sdp((EYE, np.ones(2)), (ONE, np.ones((1, 3))), [1]), r"A\[1\] must have shape \(m, 2\)"),
        (lambda: sdp((EYE, np.ones(2)), (ONE, np.ones((2, 2))), [1]), "the same number of constraints"),
        (lambda: sdp(EYE, ONE, None), "A and b together"),
        (lambda: sdp(EYE, jnp.sum, [1]), "from_function"),
        (lambda: sdp(EYE, ONE, Interval(2, 1)), "empty"),
        (lambda: sdp(EYE, ONE, Ball(0, -1)), "radius"),
        (lambda: sdp(EYE, ONE, Ball(0, 1, 3)), "norm"),
        (lambda: sdp(EYE, ONE, Loss(jnp.abs)), "one real number"),
        (lambda: sdp(EYE, ONE, [1], trace=1, max_trace=1), "not both"),
        (lambda: sdp(EYE, ONE, [1], trace=0), "trace must be a positive"),
        (lambda: sdp(EYE, ONE, [1], max_eigenvalue=1), "needs a trace"),
        (lambda: sdp(EYE, ONE, [1], max_eigenvalue=1, trace=4), "no matrix"),
        (lambda: sdp(EYE, ONE, [1], pattern=np.eye(2)), "pattern must have shape"),
        (lambda: sdp(EYE, operators.low_rank(EYE), 1, pattern=EYE), "pattern needs"),
        (lambda: problems.matrix_completion(3, [0], [3], [1.0]), "columns holds 3"),
        (lambda: problems.matrix_completion(3, [0], [1], [1.0, 2]), "values must have shape"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
