"""The one problem that every solver takes."""

import math
from dataclasses import field

from jax import Array

from jaxsdp.linalg.arrays import STATIC, pytree
from jaxsdp.model.matrices import Matrix
from jaxsdp.model.operators import Operator
from jaxsdp.model.targets import Target


@pytree
class Problem:
    """Minimise <C, X> + offset + h(A(X)), or maximise <C, X> + offset − h(A(X)), over Hermitian X ⪰ 0.

    A problem is a pytree, made by a builder in `jaxsdp.problems`. Its fields are not public.
    """

    cost: Matrix  # C, complex if X is
    operator: Operator  # A
    target: Target  # h
    offset: Array | float = 0.0
    # tr X = trace, or tr X ≤ trace if `trace_is_bound`. None if it is free or left to the constraints.
    trace: Array | None = None
    trace_is_bound: bool = field(default=False, metadata=STATIC)
    maximize: bool = field(default=False, metadata=STATIC)
    # Orders of the diagonal blocks of X; −k stands for k scalars. C and A never read the rest of X, so
    # a solver may treat X as one matrix.
    blocks: tuple[int, ...] | None = field(default=None, metadata=STATIC)
    # The floor under the gap's denominator goes by the size of C. A builder that knows the optimal value
    # to be far smaller than that, because C holds penalties, caps the size here.
    size_cap: Array | float = math.inf

    @property
    def n(self) -> int:
        """The order of X."""
        return self.cost.n

    @property
    def sign(self) -> int:
        """The factor that turns the objective into one to maximise."""
        return 1 if self.maximize else -1

    def objective(self, cost_value: Array, z: Array) -> Array:
        """The objective at a point with <C, X> = `cost_value` and A(X) = `z`."""
        return cost_value + self.offset - self.sign * self.target.loss(z)


@pytree
class Iterate:
    """What a solver knows of its current X, in the user's own units and sign."""

    cost_value: Array  # <C, X>
    z: Array  # A(X), shape (m,)
    y: Array  # the solver's estimate of the multipliers, shape (m,)
    factor: Array | None = None  # (n, r), with X equal or close to factor · factor*
    cost_product: Array | None = None  # C · factor, if at hand: it gives a cheap forecast of the gap
    samples: Array | None = None
