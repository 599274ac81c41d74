import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsdp
from jaxsdp import operators
from jaxsdp.linalg.promotion import standard_promotion
from tests.cases import gaussian, make_operator, measure


@jax.jit
def everything(operator, factor, other, y):
    with standard_promotion():  # these methods are not public
        lifted = operator.lift(factor)
        cross = operator.measure_pair(lifted, operator.lift(other))
        lowered, sizes = operator.adjoint_of_lifted(y, lifted), operator.adjoint_sizes(y)
    product = operator.adjoint(y)
    return (operator.measure(factor), cross), (product(factor), lowered, product(factor[:, 0])), sizes


@pytest.mark.parametrize("field", ["real", "complex"])
@pytest.mark.parametrize("kind", ["dense", "sparse", "diagonal", "low rank", "function", "stacked"])
def test_each_operator_matches_its_dense_matrices(kind, field):
    rng = np.random.default_rng(0)
    operator, matrices = make_operator(kind, rng, field, n=21)
    factor, other = gaussian(rng, (2, 21, 3), field)
    y = rng.normal(size=len(matrices))
    (z, cross), (product, lowered, single), sizes = jax.device_get(everything(operator, factor, other, y))

    adjoint = np.tensordot(y, matrices, 1)
    assert operator.shape == matrices.shape[:2]
    np.testing.assert_allclose(z, measure(matrices, factor @ factor.conj().T), atol=1e-10)
    np.testing.assert_allclose(cross, measure(matrices, factor @ other.conj().T), atol=1e-10)
    np.testing.assert_allclose([product, lowered], [adjoint @ factor] * 2, atol=1e-10)
    np.testing.assert_allclose(single, product[:, 0], atol=1e-10)
    assert all(np.linalg.eigvalsh(sizes * np.eye(21) + sign * adjoint)[0] > -1e-9 for sign in (1, -1))
    np.testing.assert_allclose(operator.frobenius_norms(), np.linalg.norm(matrices, axis=(1, 2)), rtol=0.5)


def test_entries_come_from_either_triangle_and_may_repeat():
    factor = gaussian(np.random.default_rng(0), (5, 2), "complex")
    rows, columns = [0, 3, 2, 3, 1], [3, 0, 2, 0, 4]
    wanted = (factor @ factor.conj().T)[rows, columns]
    z = operators.entries(5, rows, columns, imaginary=True).measure(factor)
    np.testing.assert_allclose(z, np.append(wanted.real, wanted.imag), atol=1e-12)
    with pytest.raises(ValueError, match=r"shape \(5, r\)"):
        operators.entries(5, rows, columns).measure(factor[:3])


@pytest.mark.parametrize(
    "function",
    [
        lambda U: jnp.linalg.norm(U, axis=1),
        lambda U: jnp.abs(U[:, 0]) ** 2,
        lambda U: jnp.abs(U.sum(axis=1)) ** 2,
        lambda U: jnp.sum(U * U, axis=1).real,
    ],
)
def test_a_function_that_is_not_linear_in_the_matrix_is_refused(function):
    with pytest.raises(ValueError, match="linear function"):
        jaxsdp.sdp(None, operators.from_function(function, 4, complex=True), 1.0)
