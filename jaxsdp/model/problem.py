"""The one problem that every solver takes."""

from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import STATIC, pytree
from jaxsdp.model.application import Application
from jaxsdp.model.domains.base import Domain
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.matrices import Matrix
from jaxsdp.model.targets import Target


@pytree
class Problem:
    """Minimise <C, X> + offset + h(A(X)), or maximise <C, X> + offset − h(A(X)), over Hermitian X ⪰ 0.

    A problem is a pytree, made by `jaxsdp.sdp` or a builder in `jaxsdp.problems`. Its fields are not public.
    """

    domain: Domain  # where X lies, with C and A
    target: Target  # h
    offset: Array | float = 0.0
    maximize: bool = field(default=False, metadata=STATIC)
    # Orders of the diagonal blocks of X; −k stands for k scalars. C and A never read the rest of X, so
    # a solver may treat X as one matrix.
    blocks: tuple[int, ...] | None = field(default=None, metadata=STATIC)
    # From a builder that knows the scale of its objective: the default atol is tol times this.
    negligible: Array | None = None
    atol: Array | None = None  # the user's, which the driver puts here for the solver and the certificate
    application: Application | None = None  # from a builder that brings its own plan
    source: Any = None  # what a builder keeps for its rounding
    # A relaxation of the same question for solvers that keep no dense X, if the user left the choice open.
    alternative: "Problem | None" = None
    # The relative rounding error that the data bring along, if they were given in a narrower type.
    data_error: Array | None = None
    # From a builder that knows that the value is often far below its terms.
    cancels: bool = field(default=False, metadata=STATIC)
    # Whether the user asked for the dual of this problem, a matrix inequality in a free x.
    answers_dual: bool = field(default=False, metadata=STATIC)

    @property
    def n(self) -> int:
        """The order of X."""
        return self.domain.n

    @property
    def sign(self) -> int:
        """The factor that turns the objective into one to maximise."""
        return 1 if self.maximize else -1

    @property
    def real(self) -> jnp.dtype:
        """The type of the objective and of the measurements."""
        return jnp.finfo(self.domain.dtype).dtype

    @property
    def is_bounded(self) -> bool:
        """Whether the domain is compact, or the constraints are known to make it so."""
        return jax.eval_shape(_radius, self) is not None

    @property
    def matrices(self) -> Semidefinite:
        """The domain, for code that works only on matrices."""
        if not isinstance(self.domain, Semidefinite):
            raise ValueError("this needs a problem over matrices; leave the solver out, and one is chosen")
        return self.domain

    @property
    def cost(self) -> Matrix:
        return self.matrices.cost

    def objective(self, cost_value: Array, z: Array) -> Array:
        """The objective at a point with <C, X> = `cost_value` and A(X) = `z`."""
        return cost_value + self.offset - self.sign * self.target.loss_at(z)


def _radius(problem: Problem) -> Array | None:
    return problem.domain.radius(problem.target)
