"""A problem is what it was when it was built."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsdp
from jaxsdp import operators, problems, sdp


def aligned(values):
    """JAX shares the memory of an array that is aligned to 64 bytes."""
    space = np.zeros(values.size + 8)
    start = -space.ctypes.data % 64 // 8
    array = space[start : start + values.size].reshape(values.shape)
    array[:] = values
    return array


BUILDERS = {
    "low_rank": lambda a: sdp(np.eye(4), operators.low_rank(a), np.ones(4)),
    "dense": lambda a: sdp(a, a[None], a[0, :1]),
    "params": lambda a: sdp(None, operators.from_function(lambda U, a: a @ (U**2).sum(1), 4, a), 1.0),
    "closure": lambda a: sdp(None, operators.from_function(lambda U: a @ (U**2).sum(1), 4), 1.0),
    "loss": lambda a: sdp(None, operators.diagonal(4), jaxsdp.Loss(lambda z: jnp.sum((a @ z) ** 2))),
    "oracle": lambda a: problems.nonnegative(a, jaxsdp.LeastSquares(a[0])),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_an_array_may_be_reused(name):
    array = aligned(np.eye(4) + 1)
    problem = BUILDERS[name](array)
    before = [np.array(leaf) for leaf in jax.tree.leaves(problem)]
    array *= 2
    assert all(map(np.array_equal, before, jax.tree.leaves(problem)))
    assert not all(map(np.array_equal, before, jax.tree.leaves(BUILDERS[name](array))))


def test_a_function_reads_its_variables_when_each_problem_is_built():
    def weighted_trace(U):
        return scale * jnp.sum(weights[:, None] * U**2)[None]

    built = []
    for scale, weights in ((1.0, np.arange(1.0, 4)), (1.0, np.arange(2.0, 5)), (2.0, np.arange(2.0, 5))):  # noqa: B007
        built.append(sdp(-np.eye(3), operators.from_function(weighted_trace, 3), np.ones(1)))
    assert [float(jaxsdp.solve(each).objective) for each in built] == pytest.approx([-1, -0.5, -0.25], 1e-3)
    first, second, _ = map(jax.tree.structure, built)
    assert first == second  # so they share compiled code
