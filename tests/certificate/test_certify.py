"""The certificate and the driver on problems with closed forms, through a solver written here."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsdp
from jaxsdp import Status
from jaxsdp.certificate.iterate import Iterate
from jaxsdp.model.costs import from_dense
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.losses import Loss
from jaxsdp.model.operators.explicit import Diagonal
from jaxsdp.model.problem import Problem
from jaxsdp.model.targets import Ball, Equality, Interval
from jaxsdp.solvers.base import Solver


class Guess(NamedTuple):
    factor: jax.Array
    y: jax.Array
    steps: jax.Array
    key: jax.Array


@dataclasses.dataclass(frozen=True)
class Halving(Solver):
    """Halves its distance to a given diagonal X and given multipliers at each step."""

    diagonal: tuple
    y: tuple

    def init(self, problem, key):
        return Guess(jnp.eye(problem.n), jnp.zeros(problem.n), jnp.int32(0), key)

    def step(self, problem, state):
        goal = jnp.diag(jnp.sqrt(jnp.array(self.diagonal, float)))
        return Guess((state.factor + goal) / 2, (state.y + jnp.array(self.y)) / 2, state.steps + 1, state.key)

    def iterate(self, problem, state):
        value = jnp.vdot(state.factor, problem.cost @ state.factor)
        z = problem.domain.operator.measure(state.factor)
        return Iterate(value, z, state.y, z.sum(), state.factor)


def squares(z, centre):
    return jnp.sum((z - centre) ** 2) / 2


def pair(a, b):
    return jnp.array([a, b], float)


# All maximise 3 X₁₁ − 4 X₂₂. Each is (target, trace, whether that is a bound, diag X, y, optimal value).
CASES = {
    "equality": (Equality(pair(2, 5)), None, False, (2, 5), (3, -4), -14),
    "interval": (Interval(pair(-np.inf, 1), pair(2, np.inf)), 10, True, (2, 1), (3, -4), 2),
    "interval and fixed trace": (Interval(pair(-np.inf, 1), pair(2, np.inf)), 10, False, (2, 8), (7, 0), -26),
    "ball": (Ball(pair(2, 2), jnp.array(1.0)), 10, True, (2.6, 1.2), (3, -4), 3),
    "loss": (Loss(squares, pair(1, 6)), 10, True, (4, 2), (3, -4), -8.5),
    "loss and active trace": (Loss(squares, pair(1, 6)), 4, True, (3, 1), (2, -5), -9.5),
}


def build(target, trace, trace_is_bound, sign):
    cost = from_dense(sign * pair(3, -4), jnp.zeros((2, 2)))
    return Problem(
        Semidefinite(cost, Diagonal(2), trace, trace_is_bound), target, sign * 100.0, maximize=sign > 0
    )


@pytest.mark.parametrize(
    ("case", "sign"),
    [
        ("equality", 1),
        ("interval", 1),
        ("interval and fixed trace", -1),
        ("ball", -1),
        ("loss", 1),
        ("loss and active trace", -1),
    ],
)
def test_the_bound_is_tight_at_the_optimum_and_true_everywhere(case, sign):
    target, trace, trace_is_bound, diagonal, y, value = CASES[case]
    problem, solver = (
        build(target, trace, trace_is_bound, sign),
        Halving(diagonal, tuple(sign * v for v in y)),
    )
    solution = jaxsdp.solve(problem, solver, tol=1e-10)
    assert solution.solved
    assert solution.bound == pytest.approx(sign * (value + 100), rel=1e-9)
    np.testing.assert_allclose(solution.y, sign * np.array(y), atol=1e-8)

    rng = np.random.default_rng(0)
    for _ in range(30):
        guess = solution.state._replace(factor=rng.normal(size=(2, 2)), y=4 * rng.normal(size=2))
        judged = solver.solution(problem, guess)
        assert not judged.solved
        assert value + 100 <= sign * judged.bound < np.inf


def test_derivatives_with_respect_to_a_loss_an_interval_and_the_trace():
    def derivatives(case):
        target, trace, trace_is_bound, diagonal, y, _ = CASES[case]
        problem = build(target, float(trace), trace_is_bound, 1)
        gradient = jax.grad(lambda p: jaxsdp.solve(p, Halving(diagonal, y), tol=1e-10).objective)
        return jax.jit(gradient)(problem)

    # With X₁₁ ≤ u and trace t, the value is 3u − 4(t − u).
    interval = derivatives("interval and fixed trace")
    np.testing.assert_allclose([*interval.target.upper, interval.domain.trace], [7, 0, -4], atol=1e-7)
    loss = derivatives("loss and active trace")
    np.testing.assert_allclose(
        [*loss.target.data, loss.domain.trace, *loss.cost.diagonal], [2, -5, 1, 3, 1], atol=1e-7
    )


def test_an_infeasible_point_with_the_right_value_is_not_solved():
    problem = build(Equality(pair(2, 5)), None, False, 1)
    solution = jaxsdp.solve(problem, Halving((6, 8), (3, -4)))
    assert solution.gap < 1e-12
    assert solution.status == Status.STALLED
    assert solution.infeasibility == pytest.approx(5 / 29**0.5)


def test_with_no_trace_bound_the_residuals_decide_and_nothing_is_proved():
    problem = build(Loss(squares, pair(1, 6)), None, False, 1)
    solution = jax.jit(lambda p: jaxsdp.solve(p, Halving((4, 2), (0, 0)), tol=1e-8))(problem)
    assert solution.solved
    assert (solution.bound, solution.objective) == (np.inf, pytest.approx(91.5))
    # At X₂₂ = 0 the gradient in the factor vanishes, but X is not optimal.
    stuck = jaxsdp.solve(problem, Halving((4, 0), (0, 0)))
    assert not stuck.solved
    assert stuck.residuals.dual > 0.1
