import jax
import numpy as np
import pytest
import scipy.sparse

import jaxsdp
from jaxsdp.model.blockwise import groups, layout
from jaxsdp.model.matrices import ConstantPlus
from jaxsdp.solvers.interior_point import schur, standard_form
from tests import cases

pytestmark = pytest.mark.inner


@pytest.mark.parametrize(("field", "sparse"), [("real", True), ("complex", True), ("complex", False)])
def test_the_schur_complement_matches_numpy(field, sparse, monkeypatch):
    monkeypatch.setattr(layout, "_WORTH_COMPILING", -1e5 if sparse else 1e30)
    rng, n, m = np.random.default_rng(0), 37, 60
    labels = rng.permutation(np.repeat([0, 1, 2], [13, 12, 12]))
    A = np.zeros((m, n, n), complex if field == "complex" else float)
    for matrix, width in zip(A, rng.choice([1, 2, 2, 3, 5, 12], m), strict=True):
        for block in rng.choice(3, rng.integers(1, 3), replace=False):
            rows = rng.choice(np.flatnonzero(labels == block), width, replace=False)
            matrix[np.ix_(rows, rows)] = cases.hermitian(rng, (width, width), field)
    problem = jaxsdp.sdp(None, list(map(scipy.sparse.csr_array, A)), np.ones(m))
    (group,) = problem.domain.layout.groups
    assert group.members.shape == (3, 13) and isinstance(group, groups.SparseGroup) == sparse
    assert not sparse or {bucket.sampled for bucket in group.buckets} == {True, False}

    roots = np.tril(cases.gaussian(rng, (2, 3, 13, 13), field))
    X, inverse = roots[0] @ roots[0].conj().mT, roots[1].conj().mT @ roots[1]
    members, y = np.asarray(group.members), rng.normal(size=m)
    cut = np.pad(A, ((0, 0), (0, 1), (0, 1)))[:, members[:, :, None], members[:, None]]

    @jax.jit
    def ours(problem, point, y):
        form = standard_form.of(standard_form.prepared(problem))
        point = jax.tree.map(jax.numpy.ravel, point)
        return (
            schur.complement(form, point),
            form.measure(point.primal),
            form.stacks.split(form.adjoint(y))[0],
        )

    complement = np.einsum("ikab,jkba->ij", cut @ X, cut @ inverse).real
    expected = complement, np.einsum("ikab,kba->i", cut, X).real, np.tensordot(y, cut, 1)
    for found, wanted in zip(
        ours(problem, schur.Scaling(X, roots[0], inverse, roots[1]), y), expected, strict=True
    ):
        assert np.allclose(found, wanted, atol=1e-9)


def test_a_constant_is_taken_out_of_c_and_a():
    rng, n = np.random.default_rng(0), 200
    few = scipy.sparse.random_array((n, n), density=0.005, rng=rng).toarray()
    C, A = 3 + few + few.T, np.stack([np.ones((n, n)) + np.eye(n), few + few.T])
    problem = jaxsdp.sdp(C, list(map(scipy.sparse.csr_array, A)), np.ones(2))
    cost, operator, U = problem.cost, problem.domain.operator, rng.normal(size=(n, 96))
    assert isinstance(cost, ConstantPlus)
    assert max(leaf.size for leaf in jax.tree.leaves((cost, operator))) < n * n / 10

    @jax.jit
    def products(cost, operator, U):
        return cost @ U, operator.measure(U), operator.adjoint(np.array([2.0, -1]))(U)

    for found, wanted in zip(
        products(cost, operator, U), (C @ U, cases.measure(A, U @ U.T), (2 * A[0] - A[1]) @ U), strict=True
    ):
        assert np.allclose(found, wanted)
    assert np.allclose(cost.to_scipy().toarray(), C)
    which, rows, columns, values = operator.coordinates()
    assert np.array_equal(A[which, rows, columns], values) and values.size == np.count_nonzero(np.triu(A))
