"""Compiling takes about 10 ms for each kernel on a CPU. These limits hold today's counts, with some room."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxsdp
from jaxsdp.linalg import platforms
from jaxsdp.model.blockwise import linear_map
from jaxsdp.model.blockwise.factors import stacks_of


def kernels(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().as_text().count(" fusion(")


@pytest.mark.skipif(not platforms.FEW_CORES, reason="a larger machine takes the members of a batch at once")
@pytest.mark.parametrize(("order", "dtype"), [(10, np.float64), (20, np.float32)])
def test_a_batch_of_layers_with_their_gradients(order, dtype):
    def loss(C, A, b, weights):
        return jnp.vdot(weights, jaxsdp.solve(jaxsdp.sdp(C, A, b)).matrix())

    shapes = (jax.ShapeDtypeStruct((128, *[order] * rank), dtype) for rank in (2, 3, 1, 2))
    assert kernels(jax.vmap(jax.value_and_grad(loss, (0, 1, 2))), *shapes) <= 540


@pytest.mark.inner
def test_the_constraints_take_as_many_kernels_for_three_stacks_as_for_one():
    counts = []
    for orders in ([60, 60], [90, 50, 30, 1]):
        C = tuple(np.ones((order, order)) for order in orders)
        problem = jaxsdp.sdp(C, tuple([scipy.sparse.csr_array(each)] * 2 for each in C), np.ones(2))
        stacks = stacks_of(problem)
        assert len(stacks.members) == (1 if len(orders) == 2 else 3)
        constraints = linear_map.on_stacks(problem.domain.operator, stacks, np.float64)
        counts.append(kernels(lambda each, y: each.measure(each.adjoint(y)), constraints, np.ones(2)))
    assert counts[0] == counts[1]
