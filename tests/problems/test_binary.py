"""QUBOs and Ising models, against brute force."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxsdp
from jaxsdp import problems

N = 7
BITS = np.array(list(itertools.product((0, 1), repeat=N)))


def answer(problem):
    solution = jaxsdp.solve(problem)
    return solution, problems.round_binary(problem, solution)


def check(solution, found, points, values, sign):
    best = sign * np.max(sign * values)
    assert solution.solved and sign * solution.bound >= sign * best
    assert float(found.value) == pytest.approx(best, abs=1e-5)
    for point, value in ((found.assignment, found.value), (found.rounded_assignment, found.rounded_value)):
        assert values[(points == np.asarray(point)).all(axis=1)] == pytest.approx([float(value)], abs=1e-5)


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("form", [np.asarray, np.triu, scipy.sparse.coo_array, np.abs, np.zeros_like])
def test_the_optimum_is_found_and_bounded(form, maximize, x32):
    rng = np.random.default_rng(0)
    matrix, h = form(rng.normal(size=(N, N))), rng.normal(size=N)
    sign = 1 if maximize else -1
    check(*answer(problems.qubo(matrix, maximize=maximize)), BITS, np.sum(BITS @ matrix * BITS, axis=1), sign)
    spins = 2 * BITS - 1
    energies = np.sum(spins @ matrix * spins, axis=1)
    check(*answer(problems.ising(matrix, h, maximize=maximize)), spins, energies + spins @ h, sign)
    check(*answer(problems.ising(matrix, maximize=maximize)), spins, energies, sign)


def test_a_batch_with_penalties_is_solved_and_has_gradients(x32):
    rng = np.random.default_rng(1)
    batch = rng.normal(size=(4, N, N)) + 20 * (1 - 2 * np.eye(N))  # the penalty on not having one bit set
    indices = jnp.asarray(np.argwhere(np.ones((N, N))))

    def bound(Q):
        solution, found = answer(problems.qubo(BCOO((Q.ravel(), indices), shape=(N, N))))
        return solution.bound, (solution, found, problems.qubo(Q))

    gradients, (solutions, found, dense) = jax.jit(jax.vmap(jax.grad(bound, has_aux=True)))(batch)
    for k, Q in enumerate(batch):
        solution, best, problem = jax.tree.map(lambda leaf, k=k: leaf[k], (solutions, found, dense))
        check(solution, best, BITS, np.sum(BITS @ Q * BITS, axis=1), -1)
        assert float(jaxsdp.solve(problem).objective) == pytest.approx(float(solution.objective), rel=3e-4)
        # The value is homogeneous in Q.
        assert np.vdot(gradients[k], Q) == pytest.approx(float(solution.objective), rel=1e-3)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="square"):
        problems.qubo(np.ones((2, 3)))
    with pytest.raises(ValueError, match="NaN"):
        problems.qubo(scipy.sparse.csr_array([[1, np.nan], [0, 1]]))
    with pytest.raises(ValueError, match=r"h must be real, with shape \(2,\)"):
        problems.ising(np.ones((2, 2)), np.ones(3))
    with pytest.raises(TypeError, match="from qubo or ising"):
        problems.round_binary(problems.maxcut(1 - np.eye(2)), None)
