import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsdp.cvxpy import layer
from tests import cvxpy_layers


def quadratic_program():
    """With parameters everywhere, and its multipliers among the results."""
    Q, q, A, b, G, h = map(cp.Parameter, [(5, 5), 5, (2, 5), 2, (6, 5), 6])
    x = cp.Variable(5)
    rules = [A @ x == b, G @ x <= h]
    model = cp.Problem(cp.Minimize(cp.sum_squares(Q @ x) / 2 + q @ x), rules)

    def draw(rng):
        return *(rng.normal(size=each.shape) for each in (Q, q, A, b, G)), rng.uniform(3, 4, 6)

    return model, [Q, q, A, b, G, h], [x, *(rule.dual_variables[0] for rule in rules)], draw


@pytest.mark.parametrize(
    "make", [cvxpy_layers.lqr, cvxpy_layers.ground_state, cvxpy_layers.robust_fit, quadratic_program]
)
def test_values_and_gradients_are_those_of_another_solver(make, x32):
    model, parameters, variables, draw = make()
    rng = np.random.default_rng(0)
    function = layer(model, parameters, variables)
    weights = [rng.normal(size=each.shape) for each in variables]
    data, other = draw(rng), draw(rng)

    def loss(results):
        return sum((W * (x.real + x.imag)).sum() for W, x in zip(weights, results, strict=True))

    def reference(t):
        for parameter, here, there in zip(parameters, data, other, strict=True):
            parameter.value = here + t * there
        model.solve(solver="SCS", eps=1e-11)
        return [np.array(each.value) for each in variables]

    def with_results(*values):
        return loss(results := function(*values)), results

    gradient, results = jax.jit(jax.grad(with_results, range(len(data)), has_aux=True))(*data)
    for found, right in zip(results, reference(0), strict=True):
        np.testing.assert_allclose(found, right, atol=1e-4 * (1 + np.abs(right).max()))
    slope = sum(np.sum(np.asarray(g) * way).real for g, way in zip(gradient, other, strict=True))
    assert slope == pytest.approx((loss(reference(1e-5)) - loss(reference(-1e-5))) / 2e-5, rel=1e-3)


def test_a_batch_may_have_members_with_no_solution():
    y, total, x = cp.Parameter(3), cp.Parameter(), cp.Variable(3, nonneg=True)
    project = layer(cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.sum(x) == total]), [y, total], [x])

    def loss(totals):
        (points,) = project(np.array([1.0, 0.5, -2.0]), totals, solver_args={"eps": 1e-8})
        return jnp.nansum(points[:, 0]), points

    gradient, points = jax.grad(loss, has_aux=True)(jnp.array([1.0, -1.0, jnp.nan]))
    np.testing.assert_allclose(points[0], [0.75, 0.25, 0], atol=1e-7)
    assert np.isnan(points[1:]).all()
    np.testing.assert_allclose(gradient, [0.5, 0, 0], atol=1e-6)


def test_equations_that_are_dropped_as_redundant_must_still_hold():
    A, b, x = cp.Parameter((3, 2)), cp.Parameter(3), cp.Variable(2)
    solve = layer(cp.Problem(cp.Minimize(0), [A @ x == b]), [A, b], [x])
    matrix = np.array([[1.0, 2], [3, 4], [5, 7]])
    (points,) = solve(matrix, np.array([matrix @ [1.0, -1.0], [1.0, 0, 0]]))
    np.testing.assert_allclose(points[0], [1, -1])
    assert np.isnan(points[1]).all()


def test_errors_name_their_cause():
    a, x = cp.Parameter(2, name="a"), cp.Variable(2)

    def of(objective, parameters=(a,), variables=(x,)):
        return layer(cp.Problem(cp.Minimize(objective)), parameters, variables)

    function = of(cp.sum_squares(x - a))
    for call, message in [
        (lambda: of(cp.sum_squares(x - cp.multiply(a, a))), "not DPP"),
        (lambda: of(cp.sum(cp.exp(x - a))), "exponential cone"),
        (lambda: of(cp.sum_squares(x - a), parameters=[]), "It has: a"),
        (lambda: of(cp.sum_squares(x - a), variables=[cp.Variable(name="z")]), "z is no variable"),
        (lambda: function(np.ones(3)), r"parameter a must have shape \(2,\)"),
        (lambda: function(), "a value for each"),
        (lambda: function(np.ones(2, complex)), "must be real"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.parametrize(("size", "weight"), [(1, 0.1), (1e4, 1e7), (3e-3, 1e-6)])
def test_a_parameter_may_weight_a_square_at_any_scale(size, weight, x32):
    A, b, ridge, x = cp.Parameter((3, 2)), cp.Parameter(3), cp.Parameter(nonneg=True), cp.Variable(2)
    fit = layer(
        cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + ridge * cp.sum_squares(x))), [A, b, ridge], [x]
    )
    matrix, right = size * np.array([[1.0, 2], [3, -1], [0, 1]]), size * np.array([3.0, 2, 1])
    value, slope = jax.jit(jax.value_and_grad(lambda weight: fit(matrix, right, weight)[0][0]))(weight)
    inverse = np.linalg.inv(matrix.T @ matrix + weight * np.eye(2))
    solution = inverse @ matrix.T @ right
    assert [value, slope] == pytest.approx([solution[0], -(inverse @ solution)[0]], rel=1e-3)
