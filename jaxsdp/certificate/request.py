"""What the driver asks of one check: how much work it may take, and how much of the risk."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.linalg.eigenvalue_bounds import LanczosBudget
from jaxsdp.model.problem import Problem
from jaxsdp.model.status import Status

# The chance that any bound of one solve is false.
RISK = 1e-9
# No proof is worth more products than this: the tolerance is then beyond what Lanczos can resolve.
MAX_PROOF_STEPS = 1_000_000
# The last check of a solve gets this many Lanczos steps for each step of the solver, and this many more.
_FINAL_STEPS_PER_STEP = 4
_FINAL_STEPS = 64
# A step on a loss may cost no more than one Lanczos step, so its checks get this many times fewer.
_LOSS_DISCOUNT = 8
# Searches fold labels into the solve's key. They start far from the small ones that a solver might use.
_FIRST_LABEL = np.uint32(2**31)
_LABELS_PER_STEP = np.uint32(4099)


class Request(NamedTuple):
    """Its fields are scalars of NumPy or of JAX."""

    lanczos: LanczosBudget
    number: Any  # of the search within its solve, which selects a fresh key
    risk: Any  # the chance that this check's bound may be false
    ending: Any  # RUNNING, or the status to end with unless the check does better

    def key_for(self, key: Array, steps: Array) -> Array:
        """A key that the solver's point does not depend on, and that no other search has used."""
        label = _FIRST_LABEL + jnp.uint32(steps) * _LABELS_PER_STEP + jnp.uint32(self.number)
        return jax.random.fold_in(key, label)

    def after(self, problem: Problem, steps: Array) -> "Request":
        """With as many Lanczos steps as suit the solver's `steps`."""
        final_steps = _FINAL_STEPS_PER_STEP * steps + _FINAL_STEPS
        least = jnp.where(self.lanczos.patient, final_steps, self.lanczos.min_steps)
        if problem.target.has_loss:
            least //= _LOSS_DISCOUNT
        return self._replace(lanczos=self.lanczos._replace(min_steps=least))


def final_request() -> Request:
    lanczos = LanczosBudget(
        min_steps=jnp.int32(0), max_steps=jnp.int32(MAX_PROOF_STEPS), patient=jnp.bool_(True)
    )
    return Request(lanczos=lanczos, number=0, risk=RISK, ending=Status.MAX_STEPS.value)
