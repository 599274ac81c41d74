"""What a solver hands to the certificate."""

from dataclasses import field
from typing import Any

from jax import Array

from jaxsdp.certificate.verifiers import MatrixFree, Verifier
from jaxsdp.linalg.arrays import pytree
from jaxsdp.model.status import RUNNING


@pytree
class Iterate:
    """A point X of the domain and multipliers for it, in the problem's units and sign.

    The bound holds for any y. The objective and the infeasibility rest on `cost_value` and `z`, which must
    both belong to one X ⪰ 0 that has any trace that the problem gives.
    """

    cost_value: Array  # <C, X>
    z: Array  # A(X), shape (m,)
    y: Array | None  # shape (m,); with None the only bound is that of y = 0
    size: Array  # tr X

    # What the solution shows of X.
    factor: Array | None = None  # (n, r), with X equal or close to factor · factor*
    sketch_errors: Array | None = None
    samples: Any = None
    x: Any = None  # the point itself, in a domain of vectors

    # Hints for the eigenvalue search. They change its cost, and never its validity.
    cost_product: Array | None = None  # C · factor, or its first columns, if X is exactly factor · factor*
    warm: Array | None = None  # (n, k), near the slack's top eigenvectors

    # About the gap that X would have if the value had no constant part. The steps go on until it is within
    # tol, or until they end for another reason.
    roughness: Array | None = None

    verifier: Verifier = field(default_factory=MatrixFree)
    # RUNNING, or the status with which the solver gives up unless the certificate settles a better one.
    ending: Array | int = RUNNING
