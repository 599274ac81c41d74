"""Operators made from other things: a stack of operators, and a JAX function."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import STATIC, is_traced, matmul, pytree
from jaxsdp.linalg.lanczos import Product
from jaxsdp.model import functions
from jaxsdp.model.inputs import call
from jaxsdp.model.operators.base import Coordinates, Operator

# The number of random pairs of vectors from which `estimate_norms` estimates the Frobenius norms.
_NORM_PROBES = 32
# A function is tested on a factor and on its product with this matrix, which is twice a rotation. The first
# row is also multiplied by a number of modulus one.
_TEST_ROTATION = ((1.2, 1.6), (-1.6, 1.2))
_TEST_PHASE = 0.6 + 0.8j


@pytree
class Stack(Operator):
    """The measurements of several operators, one after the other."""

    parts: tuple[Operator, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return sum(part.shape[0] for part in self.parts), self.parts[0].shape[1]

    @property
    def is_complex(self) -> bool:
        return any(part.is_complex for part in self.parts)

    @property
    def rounding_chain(self) -> int:
        return max(part.rounding_chain for part in self.parts) + len(self.parts)

    def _measure(self, factor: Array) -> Array:
        return jnp.concatenate([part.measure(factor) for part in self.parts])

    def _adjoint(self, y: Array) -> Product:
        products = [part.adjoint(y[span]) for part, span in self._spans()]
        return lambda block: sum((product(block) for product in products[1:]), products[0](block))

    def adjoint_of_identity(self, y: Array, identity: Array) -> Array:
        images = [part.adjoint_of_identity(y[span], identity) for part, span in self._spans()]
        return sum(images[1:], images[0])

    def frobenius_norms(self) -> Array:
        norms = [jnp.broadcast_to(part.frobenius_norms(), part.shape[:1]) for part in self.parts]
        return jnp.concatenate(norms)

    def adjoint_sizes(self, y: Array) -> Array:
        return sum((part.adjoint_sizes(y[span]) for part, span in self._spans()), jnp.zeros((), y.dtype))

    def diagonal_preimage(self, weights: Array) -> tuple[Array, Array] | None:
        for part, span in self._spans():
            # Other parts may need the rows where the cost is zero, so every row gets a weight.
            found = part.diagonal_preimage(jnp.ones_like(weights))
            if found is not None:
                diagonal, multipliers = found
                return diagonal, jnp.zeros(self.shape[0], weights.dtype).at[span].set(multipliers)
        return None

    @property
    def has_entries(self) -> bool:
        return all(part.has_entries for part in self.parts)

    def coordinates(self) -> Coordinates:
        lists = ((part.coordinates(), span.start) for part, span in self._spans())
        return Coordinates.joined(entries._replace(which=entries.which + start) for entries, start in lists)

    def for_problem(self, dtype: jnp.dtype) -> "Stack":
        return Stack(tuple(part.for_problem(dtype) for part in self.parts))

    @property
    def has_function(self) -> bool:
        return any(part.has_function for part in self.parts)

    def _spans(self) -> Iterator[tuple[Operator, slice]]:
        start = 0
        for part in self.parts:
            stop = start + part.shape[0]
            yield part, slice(start, stop)
            start = stop


@pytree
class Function(Operator):
    """A(U U*) = function(U, params). The adjoint comes from the gradient of y · A(U U*), 2 A*(y) U."""

    function: Callable[..., Array] = field(metadata=STATIC)
    params: Any
    norms: Array
    n: int = field(metadata=STATIC)
    complex: bool = field(metadata=STATIC)
    by_columns: bool = field(default=False, metadata=STATIC)  # whether the function takes only one at a time

    has_function = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.norms.shape[-1], self.n

    @property
    def is_complex(self) -> bool:
        return self.complex

    def call(self, factor: Array) -> Array:
        if not self.by_columns or factor.shape[1] == 1:
            return call(self.function, factor, self.params)
        return jax.vmap(lambda column: call(self.function, column[:, None], self.params), 1)(factor).sum(
            axis=0
        )

    def _measure(self, factor: Array) -> Array:
        return self.call(factor).real.astype(factor.real.dtype)

    def _adjoint(self, y: Array) -> Product:
        def product(block: Array) -> Array:
            _, pull_back = jax.vjp(self.measure, block.reshape(self.n, -1))
            (gradient,) = pull_back(y)
            return gradient.conj().reshape(block.shape) / 2

        return product

    def frobenius_norms(self) -> Array:
        return self.norms

    def for_problem(self, dtype: jnp.dtype) -> "Function":
        self._check_linearity(dtype)
        return self.frozen(dtype).with_norms(dtype)

    def frozen(self, dtype: jnp.dtype, columns: int = 1) -> "Function":
        """A solver's factor has any number of columns, and A(U U*) is the sum over them."""
        factor = jax.ShapeDtypeStruct((self.n, columns), dtype)

        def measure(factor: Array, params: list[Any]) -> Array:
            return dataclasses.replace(self, params=params[0]).call(factor)

        function, params = functions.frozen(measure, factor, [self.params])
        return dataclasses.replace(self, function=function, params=params, by_columns=columns == 1)

    def with_norms(self, dtype: jnp.dtype) -> "Function":
        return dataclasses.replace(self, norms=estimate_norms(lax.stop_gradient(self), dtype))

    def _check_linearity(self, dtype: jnp.dtype) -> None:
        errors = _linearity_errors(self.frozen(dtype), self.frozen(dtype, columns=2), dtype)
        if is_traced(errors):
            return
        if not np.isfinite(errors).all():
            raise ValueError("function returned a NaN or an infinity for a random factor")
        if max(errors) > jnp.finfo(dtype).eps ** 0.5:
            raise ValueError(
                f"function(U) must be a linear function of U @ U.conj().T for every {np.dtype(dtype)} U of "
                f"shape ({self.n}, r), but it fails that test by a relative {max(errors):.1e}"
            )


@jax.jit(static_argnums=1)
def estimate_norms(operator: Operator, dtype: jnp.dtype) -> Array:
    """For independent Gaussian u and v, the mean square of u* Aᵢ v is the squared Frobenius norm of Aᵢ."""

    def add(index: Array, total: Array) -> Array:
        key = random.fold_in(jax.random.key(0), index)
        first, second = random.normal(key, (2, operator.shape[1], 1), dtype)
        return jnp.hypot(total, operator.measure_pair(operator.lift(first), operator.lift(second)))

    root_sum_of_squares = lax.fori_loop(
        0, _NORM_PROBES, add, operator.zero_measurements(jnp.finfo(dtype).dtype)
    )
    # Only the real part of u* Aᵢ v is measured, and for complex vectors it has half of the mean square.
    correction = 2 if jnp.issubdtype(dtype, jnp.complexfloating) else 1
    return root_sum_of_squares * (correction / _NORM_PROBES) ** 0.5


@jax.jit(static_argnums=2)
def _linearity_errors(operator: Function, of_pairs: Function, dtype: jnp.dtype) -> Array:
    """How far the function is from adding up over columns, and from depending only on U U*."""
    block = random.normal(jax.random.key(0), (operator.n, 2), dtype)
    phase = _TEST_PHASE if jnp.iscomplexobj(block) else -1
    top_row, bottom_row = _TEST_ROTATION
    rotation = jnp.asarray([[entry * phase for entry in top_row], bottom_row], dtype)
    first = operator.measure(block[:, :1])
    second = operator.measure(block[:, 1:])
    both, rotated = lax.map(of_pairs.measure, jnp.stack([block, matmul(block, rotation)]))
    # Both rows should equal first + second. Doubling the factor multiplied the measurements by 2².
    candidates = jnp.stack([both, rotated / 2**2])
    size = jnp.max(jnp.abs(first) + jnp.abs(second)) + jnp.finfo(dtype).tiny
    return jnp.max(jnp.abs(candidates - first - second), axis=1) / size
