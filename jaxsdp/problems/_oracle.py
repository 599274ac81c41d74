"""A smooth loss over a set or a cone given by its linear minimisation oracle; nonnegative least squares."""

from collections.abc import Callable
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.linalg.arrays import STATIC, divide, matmul, pytree
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import functions, inputs
from jaxsdp.model.domains.oracle import OracleDomain
from jaxsdp.model.losses import Smooth
from jaxsdp.model.problem import Problem
from jaxsdp.problems._returns import have_equal_shapes, is_real_vector


@pytree
class _UserDomain(OracleDomain):
    """The domain of `from_oracle`. `function` is its `measure`, and `point` its `start`."""

    oracle: Callable[..., Any] = field(metadata=STATIC)
    function: Callable[..., Array] = field(metadata=STATIC)
    point: Any
    oracle_data: Any
    data: Any
    cone: bool = field(metadata=STATIC)

    @property
    def n(self) -> int:
        return max(sum(leaf.size for leaf in jax.tree.leaves(self.point)), 1)

    @property
    def is_cone(self) -> bool:
        return self.cone

    def extreme(self, gradient: Array) -> Any:
        point = inputs.call(self.oracle, gradient, self.oracle_data)
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), point, self.point)

    def measure(self, point: Any) -> Array:
        return inputs.call(self.function, point, self.data)

    def draw(self, key: Array) -> Any:
        return self.point


@standard_promotion()
def from_oracle(
    oracle: Callable[..., Any],
    measure: Callable[..., Array],
    loss: Smooth,
    start: Any,
    data: Any = None,
    *,
    cone: bool = False,
) -> Problem:
    """Minimise loss(z), where z is linear in a point of a compact convex set or of a convex cone.

    The bound is true only if the oracle is exact.

    Args:
        oracle: `oracle(gradient, data)` returns an extreme point whose z makes gradient · z least. In a
            cone it chooses among the points of norm up to one, in any norm.
        measure: `measure(point, data)` returns z, a real vector.
        loss: a `Loss` or `LeastSquares`.
        start: an extreme point, or a point of the cone of norm one, at which the loss is finite. In a set
            a point may be any pytree that describes it, such as an index. In a cone points are added up.
        data: a pytree for the arrays that the two functions need. Without it they take one argument.
        cone: whether the domain is a cone, for `ConicDescent`, or compact, for `FrankWolfe`.

    Example:
        The point of the simplex in R³ that is nearest to b. An extreme point is described by its index.

        >>> import jax.numpy as jnp
        >>> from jaxsdp import LeastSquares
        >>> from jaxsdp.problems import from_oracle
        >>> b = jnp.array([0.5, 0.3, 0.4])
        >>> problem = from_oracle(jnp.argmin, lambda index: jnp.eye(3)[index], LeastSquares(b), start=0)
        >>> problem.n  # the size of a point's description
        1
    """
    if not (callable(oracle) and callable(measure)):
        raise TypeError("oracle and measure must be functions")
    if isinstance(start, list):
        start = np.array(start)
    start, data = functions.copied((start, data))
    if cone:
        start = jax.tree.map(lambda leaf: leaf.astype(jnp.result_type(leaf, 1.0)), start)
    z = jnp.asarray(inputs.call(measure, start, data))
    if not is_real_vector(z):
        raise ValueError(f"measure must return a real vector, not {z.dtype} of shape {z.shape}")
    z = z.astype(jnp.result_type(z, 1.0, jnp.float32))
    oracle, oracle_data = functions.frozen(oracle, z, data)
    best = jax.eval_shape(oracle, z, oracle_data)
    if not have_equal_shapes(best, start):
        found = jax.tree.map(np.shape, best)
        wanted = jax.tree.map(np.shape, start)
        raise ValueError(f"oracle must return a point shaped like start, {wanted}, not {found}")
    # Storing the oracle's points in a narrower type would change them.
    start = jax.tree.map(
        lambda leaf, other: leaf.astype(jnp.promote_types(leaf.dtype, other.dtype)), start, best
    )
    measure, data = functions.frozen(measure, start, data)
    domain = _UserDomain(
        first=z,
        oracle=oracle,
        function=measure,
        point=start,
        oracle_data=oracle_data,
        data=data,
        cone=bool(cone),
    )
    return over(domain, loss)


def over(domain: OracleDomain, loss: Any, maximize: bool = False) -> Problem:
    """The problem of optimising a loss over a domain that has no linear cost."""
    if not isinstance(loss, Smooth):
        raise TypeError(f"loss must be a jaxsdp.Loss or jaxsdp.LeastSquares, not a {type(loss).__name__}")
    target = loss.checked_for(domain.m, domain.dtype)
    return Problem(domain=domain, target=target, offset=jnp.zeros((), domain.dtype), maximize=maximize)


@standard_promotion()
def nonnegative(A: Any, loss: Smooth) -> Problem:
    """Minimise loss(A x) over x ≥ 0, for a real matrix A (m, n). `ConicDescent` returns x as `solution.x`.

    Example:
        >>> import numpy as np
        >>> from jaxsdp import LeastSquares
        >>> from jaxsdp.problems import nonnegative
        >>> nonnegative(np.ones((2, 3)), LeastSquares(np.array([1.0, 2.0]))).n
        3
    """
    matrix = inputs.as_array("A", A)
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(f"A must be a matrix, but its shape is {matrix.shape}")
    real = inputs.real_type(A, loss)
    n = matrix.shape[1]
    matrix = inputs.as_real("A", matrix, matrix.shape, real)
    start = np.full(n, n**-0.5, real)
    return from_oracle(_steepest, _multiply, loss, start, matrix, cone=True)


def _steepest(gradient: Array, matrix: Array) -> Array:
    """The oracle: max(−Aᵀ gradient, 0), normalised. Dividing by its largest entry first avoids overflow."""
    direction = jnp.maximum(-matmul(gradient, matrix), 0)
    direction *= divide(1, jnp.max(direction))
    return direction * divide(1, jnp.linalg.norm(direction))


def _multiply(x: Array, matrix: Array) -> Array:
    return matmul(matrix, x)
