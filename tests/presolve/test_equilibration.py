"""No answer may depend on the units of a constraint, a variable or the objective."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jaxsdp
from jaxsdp import Status
from jaxsdp.presolve import congruence, equilibration
from jaxsdp.solvers.interior_point import schur, standard_form
from tests import planted


def in_other_units(instance, rng):
    """The data with every scale between 1e-8 and 1e8, those of the rows of X, and that of the objective."""
    rows, sides, cost = (
        10.0 ** rng.uniform(-8, 8, size) for size in (planted.CONSTRAINTS, planted.ORDER, ())
    )
    outer = np.outer(sides, sides)
    return (
        (cost * outer * instance.C, rows[:, None, None] * outer * instance.A, rows * instance.b),
        sides,
        cost,
    )


@pytest.mark.parametrize("family", ["plain", "degenerate", "redundant", "unbounded"])
def test_units_change_neither_the_status_nor_the_value(family):
    rng = np.random.default_rng(0)
    for seed in range(15):
        instance = planted.instance(family, seed)
        (C, A, b), sides, cost = in_other_units(instance, rng)
        solution = jaxsdp.solve(jaxsdp.sdp(C, A, b), tol=1e-7, atol=None if instance.value else 1e-7 * cost)
        assert solution.status == (Status.UNBOUNDED if family == "unbounded" else Status.SOLVED)
        if family == "unbounded":
            continue
        X, y = np.asarray(solution.matrix()), np.asarray(solution.y)
        values = np.array([solution.objective, np.sum(C * X), b @ y]) / cost
        np.testing.assert_allclose(values, instance.value, rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(
            np.tensordot(instance.A, X * np.outer(sides, sides), 2), instance.b, atol=1e-4
        )
        slack = (C - np.tensordot(y, A, 1)) / np.outer(sides, sides) / cost
        assert np.linalg.eigvalsh(slack)[0] > -1e-6


def test_a_first_order_solver_gains_too_and_goes_on_from_its_checkpoint(tmp_path):
    instance = planted.instance("plain", 0)
    data, _, cost = in_other_units(instance, np.random.default_rng(1))
    problem, path = jaxsdp.sdp(*data), tmp_path / "run"
    early = jaxsdp.solve(problem, jaxsdp.LowRank(), max_steps=30, checkpoint=path)
    solution = jaxsdp.solve(problem, jaxsdp.LowRank(), checkpoint=path)
    assert early.status == Status.MAX_STEPS and solution.solved
    assert float(solution.objective) == pytest.approx(cost * instance.value, rel=1e-3)


def cascade(gain, n=6):
    """The least tr P with Aᵀ P + P A = −I for a stable A. P has entries up to gain¹⁰."""
    A, (i, j) = gain * np.eye(n, k=1) - np.eye(n), np.triu_indices(n)
    units = np.eye(n)[i, :, None] * np.eye(n)[j, None, :]
    units = (units + units.mT) / 2
    value = np.trace(scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(n)))
    return jaxsdp.sdp(np.eye(n), A @ units + units @ A.T, -1.0 * (i == j)), value


def test_a_huge_solution_is_not_taken_for_none(x32):
    for gain in (1, 2, 5, 10, 30):
        problem, value = cascade(gain)
        solution = jaxsdp.solve(problem)
        assert solution.status in ((Status.SOLVED,) if gain <= 2 else (Status.SOLVED, Status.STALLED))
        assert not solution.solved or float(solution.objective) == pytest.approx(value, rel=1e-3)


@pytest.mark.inner
def test_well_scaled_data_are_left_alone_even_with_rounding_noise_for_zeros():
    instance = planted.instance("plain", 0)
    assert equilibration.on_host(jaxsdp.sdp(instance.C, instance.A, instance.b)) is None
    noisy = np.where((instance.A == 0) & (np.arange(8)[:, None] * np.arange(8) == 0), 1e-17, instance.A)
    assert equilibration.on_host(jaxsdp.sdp(instance.C, noisy, instance.b)) is None


@pytest.mark.inner
def test_traced_sparse_data_get_the_scaling_of_concrete_ones():
    rng, n, m = np.random.default_rng(0), 150, 300
    sides = 2.0 ** rng.integers(-20, 20, n)
    halves = [
        scipy.sparse.coo_array((rng.uniform(1, 2, 3), rng.integers(n, size=(2, 3))), (n, n)) for _ in range(m)
    ]
    A = np.stack([(half + half.T).toarray() for half in halves]) * np.outer(sides, sides)
    C = (np.eye(n) + np.eye(n, k=1) + np.eye(n, k=-1)) * np.outer(sides, sides)
    problem = jaxsdp.sdp(
        scipy.sparse.csr_array(C), list(map(scipy.sparse.csr_array, A)), rng.uniform(1, 2, m)
    )
    assert congruence.applies(problem.domain)
    traced = equilibration.traced(problem)
    found = np.asarray(traced.sides)
    assert np.ptp(np.log2(found * sides)) <= 4
    assert np.abs(np.log2(found / np.asarray(equilibration.on_host(problem).sides))).max() <= 1

    @jax.jit
    def products(problem, y):
        form, identity = standard_form.of(standard_form.prepared(problem)), jax.numpy.eye(n)
        matrix = schur.complement(form, schur.Scaling(*[identity.ravel()] * 4))
        operator = problem.domain.operator
        return (
            matrix,
            form.adjoint(y).reshape(n, n),
            operator.adjoint(y)(identity),
            form.norms,
            problem.cost @ identity,
        )

    A, y = A * np.outer(found, found), rng.normal(size=m)
    rows, adjoint = A.reshape(m, -1), np.tensordot(y, A, 1)
    expected = rows @ rows.T, adjoint, adjoint, np.linalg.norm(rows, axis=1), C * np.outer(found, found)
    for ours, theirs in zip(products(traced.problem, y), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12 * np.abs(theirs).max())
