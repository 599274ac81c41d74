"""New columns for a factor: directions in which the slack is positive, and so the objective can rise."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.certificate.iterate import Iterate
from jaxsdp.linalg import factorisations
from jaxsdp.linalg.arrays import divide, matmul, scale_rows
from jaxsdp.linalg.blocks import dagger
from jaxsdp.linalg.lanczos import Product, largest_eigenpair
from jaxsdp.model.problem import Problem

# The Lanczos steps that find one column. It only has to be an ascent direction.
_LANCZOS_STEPS = 100
# Several columns come from this many rounds of a Chebyshev filter of this degree. A higher degree would make
# the columns dependent within a round.
_ROUNDS = 10
_DEGREE = 12
# The filter damps the spectrum down to this multiple of the estimate of its lower end.
_LOWER_MARGIN = 1.05


def top_eigenvector(problem: Problem, point: Iterate, start: Array) -> Array:
    """Of D⁻¹S."""
    product, unscale = _hermitian_slack(problem, point)
    _, vector = largest_eigenpair(product, start, _LANCZOS_STEPS, store_basis=False)
    return scale_rows(unscale, vector)


def top_eigenvectors(problem: Problem, point: Iterate, start: Array) -> tuple[Array, Array]:
    """Descending Ritz values of D⁻¹S above its mean under X, and their vectors, by subspace iteration."""
    assert point.factor is not None
    product, unscale = _hermitian_slack(problem, point)
    factor = scale_rows(divide(1, unscale), point.factor)
    mean = jnp.vdot(factor, product(factor)).real / jnp.vdot(factor, factor).real
    depth, _ = largest_eigenpair(
        lambda v: mean * v - product(v), start[:, 0], _LANCZOS_STEPS, store_basis=False
    )
    radius = _LOWER_MARGIN * depth / 2
    span = factorisations.orthonormal(factor)

    def outside_span(block: Array) -> Array:
        return block - matmul(span, matmul(dagger(span), block))

    def mapped(block: Array) -> Array:
        """The spectrum below the mean goes to [−1, 1]."""
        return (product(block) - mean * block) * divide(1, radius) + block

    def filtered(_: Array, block: Array) -> Array:
        pair = lax.fori_loop(
            1, _DEGREE, lambda _, pair: (pair[1], 2 * mapped(pair[1]) - pair[0]), (block, mapped(block))
        )
        return factorisations.orthonormal(outside_span(pair[1]))

    basis = lax.fori_loop(0, _ROUNDS, filtered, start)
    values, axes = factorisations.eigh(matmul(dagger(basis), product(basis)))
    return values[::-1] - mean, scale_rows(unscale, matmul(basis, axes[:, ::-1]))


def _hermitian_slack(problem: Problem, point: Iterate) -> tuple[Product, Array]:
    """The product with D^(−1/2) S D^(−1/2) over its norm, and the diagonal of D^(−1/2)."""
    assert point.y is not None
    slack = problem.matrices.slack(problem.target, problem.sign, problem.sign * point.y, point.z)
    root = jnp.sqrt(slack.weights)

    def product(block: Array) -> Array:
        return scale_rows(root, slack.product(scale_rows(divide(1, root * slack.norm), block)))

    return product, divide(1, root)
